//! The library in which a thread sleeps, and which keeps its timers and watches its descriptors:
//! monoio, or with the cargo feature of that name, glommio. A thread that must run tokio's tasks too sleeps in tokio.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use monoio::time::TimeDriver;
use monoio::{FusionRuntime, IoUringDriver, LegacyDriver, RuntimeBuilder};

const SOCKET_RING_ENTRIES: u32 = 256;

#[cfg(feature = "glommio")]
thread_local! {
    static ON_GLOMMIO: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

#[cfg(feature = "on-tokio")]
thread_local! {
    static ON_TOKIO: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

pub enum Runtime {
    #[cfg(feature = "on-tokio")]
    Tokio(tokio::runtime::Runtime),
    Monoio(Box<FusionRuntime<TimeDriver<IoUringDriver>, TimeDriver<LegacyDriver>>>),
    #[cfg(feature = "glommio")]
    Glommio(glommio::LocalExecutor),
}

impl Runtime {
    pub fn on_io_uring() -> io::Result<Self> {
        let build = |setup| {
            let builder = RuntimeBuilder::<IoUringDriver>::new().with_entries(SOCKET_RING_ENTRIES);
            builder.uring_builder(setup).enable_timer().build()
        };
        // Without this, each packet interrupts a busy thread to say that its socket is ready. The
        // thread enters the kernel after every turn anyway. Linux has it from 5.19.
        let plain = io_uring_of_monoio::IoUring::builder();
        let runtime =
            build(plain.clone().setup_coop_taskrun().clone()).or_else(|_| build(plain))?;
        Ok(Self::Monoio(Box::new(runtime.into())))
    }

    pub fn on_epoll() -> io::Result<Self> {
        let runtime = RuntimeBuilder::<LegacyDriver>::new().enable_timer().build()?;
        Ok(Self::Monoio(Box::new(runtime.into())))
    }

    #[cfg(feature = "glommio")]
    pub fn on_glommio() -> io::Result<Self> {
        // Files go through our own ring and buffers, so it gets the least memory for them.
        let builder = glommio::LocalExecutorBuilder::default().io_memory(64 << 10);
        Ok(Self::Glommio(builder.ring_depth(SOCKET_RING_ENTRIES as usize).make()?))
    }

    pub fn block_on<F: Future>(self, main: F) -> F::Output {
        match self {
            Self::Monoio(mut runtime) => runtime.block_on(main),
            #[cfg(feature = "on-tokio")]
            Self::Tokio(runtime) => {
                ON_TOKIO.set(true);
                // The executor ends its own turns, so it needs no budget of tokio's.
                runtime.block_on(tokio::task::unconstrained(main))
            }
            #[cfg(feature = "glommio")]
            Self::Glommio(executor) => {
                ON_GLOMMIO.set(true);
                let output = executor.run(main);
                ON_GLOMMIO.set(false);
                output
            }
        }
    }
}

pub async fn sleep(span: Duration) {
    #[cfg(feature = "glommio")]
    if ON_GLOMMIO.get() {
        return glommio::timer::sleep(span).await;
    }
    #[cfg(feature = "on-tokio")]
    if ON_TOKIO.get() {
        return tokio::time::sleep(span).await;
    }
    monoio::time::sleep(span).await;
}

/// A descriptor that this thread's runtime watches.
pub enum Watched {
    /// monoio has no type for a bare descriptor, but this one assumes nothing about its own.
    Monoio(monoio::net::UnixStream),
    /// Each wait uses up an event, so the caller must then read or write until the descriptor has no more.
    #[cfg(feature = "on-tokio")]
    Tokio(tokio::io::unix::AsyncFd<OwnedFd>),
    #[cfg(feature = "glommio")]
    Glommio(glommio::io::PollableFd<OwnedFd>),
}

impl Watched {
    pub fn new(descriptor: OwnedFd) -> io::Result<Self> {
        #[cfg(feature = "glommio")]
        if ON_GLOMMIO.get() {
            return Ok(Self::Glommio(glommio::io::PollableFd::new(descriptor)?));
        }
        #[cfg(feature = "on-tokio")]
        if ON_TOKIO.get() {
            // SAFETY: an `OwnedFd` keeps one descriptor open for as long as it lives.
            return Ok(Self::Tokio(unsafe { tokio::io::unix::AsyncFd::register(descriptor) }?));
        }
        monoio::net::UnixStream::from_std(descriptor.into()).map(Self::Monoio)
    }

    pub async fn readable(&self) -> io::Result<()> {
        match self {
            Self::Monoio(stream) => stream.readable(false).await,
            #[cfg(feature = "on-tokio")]
            Self::Tokio(descriptor) => descriptor.readable().await.map(|mut it| it.clear_ready()),
            #[cfg(feature = "glommio")]
            Self::Glommio(descriptor) => Ok(descriptor.readable().await?),
        }
    }

    pub async fn writable(&self) -> io::Result<()> {
        match self {
            Self::Monoio(stream) => stream.writable(false).await,
            #[cfg(feature = "on-tokio")]
            Self::Tokio(descriptor) => descriptor.writable().await.map(|mut it| it.clear_ready()),
            #[cfg(feature = "glommio")]
            Self::Glommio(descriptor) => Ok(descriptor.writable().await?),
        }
    }
}

impl AsFd for Watched {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            // SAFETY: the stream owns the descriptor, and keeps it open while it is borrowed.
            Self::Monoio(stream) => unsafe { BorrowedFd::borrow_raw(stream.as_raw_fd()) },
            #[cfg(feature = "on-tokio")]
            Self::Tokio(descriptor) => descriptor.get_ref().as_fd(),
            #[cfg(feature = "glommio")]
            Self::Glommio(descriptor) => descriptor.get_ref().as_fd(),
        }
    }
}
