//! Lock sessions: they outlast leaders, expire when silent, and are fenced before their locks go.

use std::time::Duration;

use gfs_client::{Client, ErrorKind, File, FileId, Lock, LockMode, SessionId};
use gfs_control::Timers;
use gfs_tests::sim::{Cluster, Layout, events, eventually};

use crate::rig::*;

pub const WHOLE: Lock = Lock::new(1, LockMode::Exclusive).flock(true);

fn layout() -> Layout {
    let (session, trash) = (Duration::from_secs(5), Duration::from_secs(1));
    // Leases outlast the scripts, so only a fence ends one.
    let lease = Duration::from_secs(600);
    Layout {
        masters: 3,
        timers: Timers { session, trash, lease, ..Layout::default().timers },
        ..Layout::default()
    }
}

pub async fn in_session(cluster: &Cluster<'_>, admin: &Client) -> (Client, SessionId) {
    let session = admin.begin_session().await.unwrap();
    (
        cluster.client_with(cluster.client_config().with_user(0, [0]).with_session(session)).await,
        session,
    )
}

async fn renew_for(seconds: u64, client: &Client, session: SessionId, open: &[FileId]) {
    for _ in 0..seconds {
        client.renew_session(session, open.to_vec()).await.unwrap();
        idle(1).await;
    }
}

#[test]
fn a_silent_holder_is_fenced_before_its_lock_goes_to_another() {
    for (seed, length) in (0..).zip([10, SMALL, CHUNK + SMALL]) {
        play(seed, &layout(), async |cluster, admin| {
            let ((old, _), bytes) =
                (in_session(cluster, admin).await, put(admin, "/f", length).await);
            let (file, id) = (old.open("/f").await.unwrap(), admin.stat("/f").await.unwrap().id);
            old.lock(id, WHOLE).await.unwrap();
            let (new, session) = in_session(cluster, admin).await;
            // It keeps its lease busy, and never learns that it is late.
            let writes = async {
                loop {
                    file.write_at(0, b"old").await.unwrap();
                    if let Err(error) = file.flush().await {
                        return error.cause_kind();
                    }
                    gfs_host::sleep(Duration::from_millis(100)).await;
                }
            };
            let takes_over = async {
                assert_eq!(new.lock(id, WHOLE).await.unwrap_err().kind(), ErrorKind::Locked);
                eventually("the lock is free", async || {
                    admin.renew_session(session, Vec::new()).await.unwrap();
                    new.lock(id, WHOLE).await.ok()
                })
                .await;
                write(&new, "/f", 0, b"new").await.unwrap();
            };
            assert_eq!(futures::join!(writes, takes_over).0, ErrorKind::SessionEnded);
            let late = old.open("/f").await.unwrap();
            let refusals =
                [late.set_len(0).await, late.append(b"x").await.map(drop), old.remove("/f").await];
            assert_eq!(
                refusals.map(|it| it.unwrap_err().cause_kind()),
                [ErrorKind::SessionEnded; 3]
            );
            assert_holds(admin, "/f", &patched(&bytes, 0, b"new")).await;
        });
    }
}

#[test]
fn a_session_that_is_renewed_keeps_its_locks_and_its_removed_files_through_a_failover() {
    play(0, &layout(), async |cluster, admin| {
        let ((holder, session), bytes) =
            (in_session(cluster, admin).await, put(admin, "/f", SMALL).await);
        let id = admin.stat("/f").await.unwrap().id;
        holder.lock(id, WHOLE).await.unwrap();
        admin.remove("/f").await.unwrap();
        renew_for(30, admin, session, &[id]).await;
        cluster.leader().await.process().unwrap().kill();
        renew_for(30, admin, session, &[id]).await;
        assert_eq!(
            admin.test_lock(id, WHOLE).await.unwrap(),
            Some(Lock::new(0, WHOLE.mode).flock(true))
        );
        assert!(holder.open_id(id).read_bytes_at(0, CHUNK).await.unwrap().concat() == bytes);
        renew_for(30, admin, session, &[]).await;
        assert_eq!(admin.stat_id(id).await.unwrap_err().kind(), ErrorKind::NotFound);
    });
}

/// Takes the lock in a new session, as soon as that is possible.
pub async fn take_over(cluster: &Cluster<'_>, admin: &Client, id: FileId) -> Client {
    let (new, session) = in_session(cluster, admin).await;
    eventually("the lock is free", async || {
        admin.renew_session(session, Vec::new()).await.unwrap();
        new.lock(id, WHOLE).await.ok()
    })
    .await;
    new
}

/// Appends so often that the client never asks the master about its lease, until that fails.
pub async fn append_until_refused(file: &File) -> ErrorKind {
    for _ in 0..3000 {
        if let Err(error) = file.append(b"old").await {
            return error.cause_kind();
        }
        gfs_host::sleep(Duration::from_millis(20)).await;
    }
    panic!("the writer was never fenced");
}

/// Shows that the file has stopped growing.
pub async fn assert_still(client: &Client, path: &str) {
    let bytes = get(client, path).await.unwrap();
    idle(5).await;
    assert_holds(client, path, &bytes).await;
}

#[test]
fn a_silent_holder_is_fenced_in_files_that_it_has_not_locked() {
    for fails_over in [false, true] {
        scenario(layout(), async |cluster, admin| {
            let (old, _) = in_session(cluster, admin).await;
            put(admin, "/database", SMALL).await;
            let id = admin.stat("/database").await.unwrap().id;
            old.lock(id, WHOLE).await.unwrap();
            let journal = old.create("/journal").await.unwrap();
            journal.append(b"first").await.unwrap();
            if fails_over {
                cluster.leader().await.kill();
            }
            let takes_over = async {
                assert_still(&take_over(cluster, admin, id).await, "/journal").await;
            };
            let refusal = futures::join!(append_until_refused(&journal), takes_over).0;
            assert_eq!(refusal, ErrorKind::SessionEnded);
        });
    }
}

#[test]
fn the_end_of_a_session_closes_no_chunk_without_need() {
    for holds_a_lock in [false, true] {
        play(0, &layout(), async |cluster, admin| {
            let (old, session) = in_session(cluster, admin).await;
            let (own, other) = (old.create("/own").await, admin.create("/other").await);
            let (own, other) = (own.unwrap(), other.unwrap());
            for file in [&own, &other] {
                file.append(b"x").await.unwrap();
            }
            if holds_a_lock {
                put(admin, "/lock", 1).await;
                old.lock(admin.stat("/lock").await.unwrap().id, WHOLE).await.unwrap();
            }
            admin.end_session(session).await.unwrap();
            await_event("session_fenced", 1).await;
            assert_eq!(first_chunk(admin, "/own").await.chunk.closed, holds_a_lock);
            assert!(!first_chunk(admin, "/other").await.chunk.closed);
            assert_eq!(events::count("session_not_fenced"), 0);
        });
    }
}

#[test]
fn a_chunk_out_of_the_masters_reach_keeps_only_the_locks_on_its_file_and_is_shown_to_nobody() {
    scenario(Layout { servers: 4, ..layout() }, async |cluster, admin| {
        let (old, _) = in_session(cluster, admin).await;
        put(admin, "/free", 1).await;
        let mut files = Vec::new();
        for path in ["/kept", "/journal"] {
            put_with_goal(admin, path, 0, 1).await;
            files.push(old.open(path).await.unwrap());
            files.last().unwrap().append(b"first").await.unwrap();
        }
        let id = async |path| admin.stat(path).await.unwrap().id;
        let (free, kept) = (id("/free").await, id("/kept").await);
        for file in [free, kept] {
            old.lock(file, WHOLE).await.unwrap();
        }
        // The holder still reaches these servers, and can write to them.
        for path in ["/kept", "/journal"] {
            let (server, _) = cluster.find(first_chunk(admin, path).await.replicas[0].disk);
            cluster.masters().iter().for_each(|it| it.machine.partition_from(&server.machine));
        }

        take_over(cluster, admin, free).await;
        for _ in 0..2 {
            assert_eq!(first_chunk(admin, "/journal").await.replicas, []);
            assert!(admin.test_lock(kept, WHOLE).await.unwrap().is_some());
            let leader = cluster.leader().await;
            leader.kill();
            cluster.leader().await;
            leader.start();
        }

        cluster.masters().iter().for_each(|master| master.machine.rejoin());
        take_over(cluster, admin, kept).await;
        assert_holds(admin, "/journal", b"first").await;
        assert_eq!(append_until_refused(&files[1]).await, ErrorKind::SessionEnded);
    });
}
