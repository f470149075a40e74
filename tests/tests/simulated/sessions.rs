//! Lock sessions: they outlast leaders, expire when silent, and are fenced before their locks go.

use std::time::Duration;

use gfs_client::{Client, ErrorKind, FileId, Lock, LockMode, SessionId};
use gfs_control::Timers;
use gfs_tests::sim::{Cluster, Layout, eventually};

use crate::rig::*;

const WHOLE: Lock = Lock::new(1, LockMode::Exclusive).flock(true);

fn layout() -> Layout {
    let (session, trash) = (Duration::from_secs(5), Duration::from_secs(1));
    Layout {
        masters: 3,
        timers: Timers { session, trash, ..Layout::default().timers },
        ..Layout::default()
    }
}

async fn in_session(cluster: &Cluster<'_>, admin: &Client) -> (Client, SessionId) {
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
