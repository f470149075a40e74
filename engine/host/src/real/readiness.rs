//! Waiting, through monoio, until a descriptor is ready.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

/// A descriptor that this thread's runtime watches. monoio has no type for a bare descriptor, but
/// its Unix stream assumes nothing about the one that it is given.
pub struct Watched(monoio::net::UnixStream);

impl Watched {
    pub fn new(descriptor: OwnedFd) -> io::Result<Self> {
        monoio::net::UnixStream::from_std(descriptor.into()).map(Self)
    }

    pub async fn readable(&self) -> io::Result<()> {
        self.0.readable(false).await
    }

    pub async fn writable(&self) -> io::Result<()> {
        self.0.writable(false).await
    }
}

impl AsFd for Watched {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the stream owns the descriptor, and keeps it open while it is borrowed.
        unsafe { BorrowedFd::borrow_raw(self.0.as_raw_fd()) }
    }
}
