//! One thread's host, from its start to its end.

use std::io;
use std::panic::{AssertUnwindSafe, resume_unwind};
use std::rc::Rc;
use std::sync::{LazyLock, mpsc};
use std::time::{Duration, SystemTime};

use futures::FutureExt;
use rustix::rand::{GetRandomFlags, getrandom};

use super::executor::{self, Spawned};
use super::folders::Folders;
use super::probe::{self, Backend};
use super::{process, tcp};
use crate::{Facts, Host, Instant, LocalBoxFuture, ThreadMain, fs, net};

/// This is the size of a main thread's stack, so that code behaves alike on either.
const STACK_BYTES: usize = 8 << 20;
/// monoio's timers reach about two years, so longer sleeps are taken in steps.
const SLEEP_STEP_MAX: Duration = Duration::from_secs(24 * 3600);

static ORIGIN: LazyLock<std::time::Instant> = LazyLock::new(std::time::Instant::now);

struct RealHost {
    backend: &'static str,
    spawned: Rc<Spawned>,
    folders: Folders,
}

pub fn run(backend: Backend, main: LocalBoxFuture<'_, ()>) {
    let Backend { name, runtime, wakeup, ring } = backend;
    let ring = ring.map(Rc::new);
    let spawned = Rc::<Spawned>::default();
    let folders = Folders::new(ring.clone());
    let host = RealHost { backend: name, spawned: spawned.clone(), folders };

    crate::buffer::expect_many_buffers();
    let outer = crate::replace_host(Some(Rc::new(host)));
    let main = AssertUnwindSafe(main).catch_unwind();
    let outcome = runtime.block_on(executor::run(main, &spawned, wakeup, ring.as_deref()));
    crate::replace_host(outer);
    outcome.unwrap_or_else(|panic| resume_unwind(panic))
}

pub fn spawn_thread(name: &str, core: Option<usize>, main: ThreadMain) -> io::Result<()> {
    let start = move || {
        process::pin_thread(core);
        probe::start()
    };
    spawn_thread_with(name, start, main)
}

/// `start` makes the back end, on the new thread.
pub fn spawn_thread_with(
    name: &str,
    start: impl FnOnce() -> io::Result<Backend> + Send + 'static,
    main: ThreadMain,
) -> io::Result<()> {
    let (sender, started) = mpsc::sync_channel(1);
    let report = move |outcome| sender.send(outcome).expect("the starting thread waits for this");
    let body = move || match start() {
        Ok(backend) => {
            report(Ok(()));
            run(backend, Box::pin(async { main().await }));
        }
        Err(error) => report(Err(error)),
    };
    let thread = std::thread::Builder::new().name(name.to_owned()).stack_size(STACK_BYTES);
    thread.spawn(|| process::abort_on_panic(body))?;
    started.recv().expect("a new thread reports how it started")
}

fn now() -> Instant {
    Instant::from_origin(ORIGIN.elapsed())
}

impl Host for RealHost {
    fn now(&self) -> Instant {
        now()
    }

    fn wall_clock(&self) -> SystemTime {
        SystemTime::now()
    }

    fn sleep_until(&self, deadline: Instant) -> LocalBoxFuture<'static, ()> {
        Box::pin(async move {
            // A loop of sleeps that are already due must not hold the thread.
            if deadline <= now() {
                return crate::yield_now().await;
            }
            while now() < deadline {
                super::runtime::sleep((deadline - now()).min(SLEEP_STEP_MAX)).await;
            }
        })
    }

    fn random(&self) -> u64 {
        rand::random()
    }

    fn secret(&self) -> [u8; 32] {
        let mut secret = [0; 32];
        let filled = rustix::io::retry_on_intr(|| getrandom(&mut secret, GetRandomFlags::empty()));
        assert_eq!(filled, Ok(secret.len()), "the kernel gives no random bytes");
        secret
    }

    fn spawn(&self, task: LocalBoxFuture<'static, ()>) {
        self.spawned.borrow_mut().push(task);
    }

    fn spawn_thread(&self, name: &str, core: Option<usize>, main: ThreadMain) -> io::Result<()> {
        spawn_thread(name, core, main)
    }

    fn facts(&self) -> Facts {
        let limits = process::limits();
        Facts {
            cores: limits.cores,
            descriptors: limits.descriptors,
            backend: self.backend,
            fallback: probe::fallback(),
        }
    }

    fn network(&self) -> &dyn net::Network {
        &tcp::Tcp
    }

    fn file_system(&self) -> &dyn fs::FileSystem {
        &self.folders
    }
}
