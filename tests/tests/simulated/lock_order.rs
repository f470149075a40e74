//! Waiters for locks: they are served in order and at once, and a deadlock is broken.

use std::cell::RefCell;
use std::time::Duration;

use futures::future::join_all;
use gfs_client::{Client, ErrorKind, FileId, Lock, LockMode};
use gfs_control::Timers;
use gfs_host::{now, sleep};
use gfs_tests::sim::{Cluster, Layout};

use crate::rig::*;
use crate::sessions::in_session;

const EXCLUSIVE: Lock = Lock::new(1, LockMode::Exclusive);
const SHARED: Lock = EXCLUSIVE.mode(LockMode::Shared);
const UNLOCKED: Lock = EXCLUSIVE.mode(LockMode::None);
const SECOND: Duration = Duration::from_secs(1);

fn layout() -> Layout {
    let timers = Timers { session: 600 * SECOND, ..Layout::default().timers };
    Layout { masters: 3, timers, ..Layout::default() }
}

/// A file, and clients that each have a lock session.
async fn lockers(cluster: &Cluster<'_>, admin: &Client, count: usize) -> (FileId, Vec<Client>) {
    put(admin, "/f", 10).await;
    let clients = join_all((0..count).map(async |_| in_session(cluster, admin).await.0));
    (admin.stat("/f").await.unwrap().id, clients.await)
}

async fn take(client: &Client, file: FileId, lock: Lock) -> Result<(), ErrorKind> {
    loop {
        while !client.await_lock(file, lock, SECOND).await.map_err(|it| it.kind())? {}
        match client.lock(file, lock).await.map_err(|it| it.kind()) {
            Err(ErrorKind::Locked) => {}
            outcome => return outcome,
        }
    }
}

#[test]
fn lockers_in_a_loop_take_turns_without_a_pause_and_go_on_under_a_new_leader() {
    play(0, &layout(), async |cluster, admin| {
        let (file, clients) = lockers(cluster, admin, 3).await;
        let turns = RefCell::new(Vec::new());
        let ten_turns = async |who: usize| {
            for _ in 0..10 {
                take(&clients[who], file, EXCLUSIVE).await.unwrap();
                turns.borrow_mut().push(who);
                sleep(SECOND / 2).await;
                clients[who].lock(file, UNLOCKED).await.unwrap();
            }
        };
        let began = now();
        join_all((0..3).map(&ten_turns)).await;
        let order = turns.take();
        assert_eq!(order, order[..3].repeat(10));
        assert!(now() - began < 20 * SECOND, "a waiter was woken late");

        let fail_over = async {
            sleep(3 * SECOND).await;
            cluster.leader().await.process().unwrap().kill();
        };
        futures::join!(join_all((0..3).map(&ten_turns)), fail_over);
        let order = turns.take();
        assert_eq!(order[18..27], order[18..21].repeat(3));
    });
}

#[test]
fn readers_yield_to_a_waiting_writer_but_not_for_ever_and_never_if_they_hold_a_lock() {
    play(0, &layout(), async |cluster, admin| {
        let (file, clients) = lockers(cluster, admin, 3).await;
        let [holder, writer, reader] = &clients[..] else { unreachable!() };
        holder.lock(file, SHARED).await.unwrap();
        let readers = async {
            sleep(SECOND / 2).await;
            assert!(holder.await_lock(file, EXCLUSIVE, Duration::ZERO).await.unwrap());
            holder.stop_awaiting_lock(file, EXCLUSIVE).await.unwrap();
            assert!(!reader.await_lock(file, SHARED, SECOND).await.unwrap());
            take(reader, file, SHARED).await.unwrap();
            for client in [holder, reader] {
                client.lock(file, UNLOCKED).await.unwrap();
            }
        };
        assert_eq!(futures::join!(take(writer, file, EXCLUSIVE), readers).0, Ok(()));
    });
}

#[test]
fn a_waiter_is_passed_while_it_is_away_or_silent() {
    play(0, &layout(), async |cluster, admin| {
        let (file, clients) = lockers(cluster, admin, 2).await;
        let has_turn =
            async |who: usize| clients[who].await_lock(file, EXCLUSIVE, Duration::ZERO).await;
        assert_eq!([has_turn(0).await.unwrap(), has_turn(1).await.unwrap()], [true, false]);
        clients[0].stop_awaiting_lock(file, EXCLUSIVE).await.unwrap();
        assert!(has_turn(1).await.unwrap());
        // It returns at once, as a call does that a signal has interrupted.
        assert_eq!([has_turn(0).await.unwrap(), has_turn(1).await.unwrap()], [true, false]);
        assert!(clients[1].await_lock(file, EXCLUSIVE, 3 * SECOND / 2).await.unwrap());
    });
}

#[test]
fn only_the_waiter_that_closes_a_circle_hears_of_the_deadlock() {
    play(0, &layout(), async |cluster, admin| {
        let (file, clients) = lockers(cluster, admin, 3).await;
        let byte = |at: usize| EXCLUSIVE.range(at as u64 % 3..=at as u64 % 3);
        for (who, client) in clients.iter().enumerate() {
            client.lock(file, byte(who)).await.unwrap();
        }
        let outcomes = join_all(clients.iter().enumerate().map(async |(who, client)| {
            sleep(who as u32 * 3 * SECOND).await;
            let outcome = take(client, file, byte(who + 1)).await;
            client.lock(file, UNLOCKED).await.unwrap();
            outcome
        }));
        assert_eq!(outcomes.await, [Ok(()), Ok(()), Err(ErrorKind::Deadlock)]);
    });
}
