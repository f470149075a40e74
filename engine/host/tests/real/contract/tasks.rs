//! Tasks, timers and threads.

use std::cell::{Cell, RefCell};
use std::future::pending;
use std::os::unix::process::ExitStatusExt;
use std::rc::Rc;
use std::time::Duration;

use futures::channel::{mpsc, oneshot};
use futures::{SinkExt, StreamExt};
use gfs_host::{TimedOut, now, sleep, spawn, spawn_thread, timeout, yield_now};
use rustix::thread::sched_getaffinity;

use crate::child::{self, isolated, open_descriptors};
use crate::{on_host, until};

const MOMENT: Duration = Duration::from_millis(5);

#[test]
fn a_sleep_never_ends_early_however_long_it_is() {
    on_host(async {
        let start = now();
        assert_eq!(timeout(MOMENT, sleep(Duration::MAX)).await, Err(TimedOut));
        assert!(start.elapsed() >= MOMENT);
    });
}

#[test]
fn timers_fire_while_another_task_is_always_ready() {
    on_host(async {
        let turns = Rc::new(Cell::new(0));
        let counter = turns.clone();
        spawn(async move {
            loop {
                counter.set(counter.get() + 1);
                yield_now().await;
            }
        });
        sleep(MOMENT).await;
        until(|| turns.get() > 1000).await;
    });
}

#[test]
fn yielding_lets_the_ready_tasks_run_first_in_order() {
    on_host(async {
        let order = Rc::new(RefCell::new(Vec::new()));
        for (i, order) in vec![order.clone(); 3].into_iter().enumerate() {
            spawn(async move { order.borrow_mut().push(i) });
        }
        yield_now().await;
        assert_eq!(*order.borrow(), [0, 1, 2]);
    });
}

#[test]
fn no_wake_between_threads_is_lost() {
    on_host(async {
        let (mut ask, questions) = mpsc::channel(0);
        let (answer, mut answers) = mpsc::channel(0);
        let echo = || async { questions.map(Ok).forward(answer).await.unwrap() };
        spawn_thread("echo", None, echo).unwrap();
        for i in 0..2000 {
            ask.send(i).await.unwrap();
            assert_eq!(answers.next().await, Some(i));
        }
    });
}

#[test]
fn a_task_lives_until_its_host_ends_and_then_leaves_nothing_open() {
    isolated("", || {
        let (idle, held) = (open_descriptors(), Rc::new(()));
        on_host(async {
            let kept = (held.clone(), gfs_host::net::listen("127.0.0.1:0").unwrap());
            spawn(async move {
                let _kept = kept;
                pending().await
            });
            sleep(MOMENT).await;
            assert_eq!(Rc::strong_count(&held), 2);
        });
        assert_eq!(Rc::strong_count(&held), 1);
        // glommio does not join its blocking thread, which holds an eventfd until it has ended.
        let began = std::time::Instant::now();
        while open_descriptors() != idle {
            assert!(began.elapsed() < Duration::from_secs(60), "a descriptor stays open");
            std::thread::yield_now();
        }
    });
}

#[test]
fn a_thread_is_pinned_only_if_that_is_asked_for() {
    let cores = || sched_getaffinity(None).unwrap();
    on_host(async {
        let (report, reported) = oneshot::channel();
        let outer = move || async move {
            let pinned = cores();
            let inner = move || async move { report.send((pinned, cores())).unwrap() };
            spawn_thread("free", None, inner).unwrap();
        };
        spawn_thread("pinned", Some(1001), outer).unwrap();
        let (pinned, free) = reported.await.unwrap();
        assert_eq!((pinned.count(), free), (1, cores()));
    });
}

fn assert_aborts(body: impl FnOnce()) {
    if let Some(output) = child::rerun(child::command("ulimit -c 0"), body) {
        assert_eq!(output.status.signal(), Some(libc::SIGABRT));
        assert!(String::from_utf8_lossy(&output.stderr).contains("broken invariant"));
    }
}

#[test]
fn a_panic_in_a_task_ends_the_process() {
    assert_aborts(|| {
        on_host(async {
            spawn(async { panic!("broken invariant") });
            pending().await
        })
    });
}

#[test]
fn a_panic_on_another_thread_ends_the_process() {
    assert_aborts(|| {
        on_host(async {
            spawn_thread("doomed", None, || async { panic!("broken invariant") }).unwrap();
            pending().await
        })
    });
}

#[test]
#[should_panic(expected = "broken invariant")]
fn a_panic_in_main_reaches_the_caller() {
    on_host(async { panic!("broken invariant") })
}
