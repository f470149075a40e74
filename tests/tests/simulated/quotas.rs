//! Limits on a directory's bytes and files.

use std::time::Duration;

use futures::future::join_all;
use gfs_client::{Client, ErrorKind, Quota};
use gfs_tests::sim::{Layout, events};

use crate::rig::*;

async fn limit(client: &Client, bytes: usize, files: u64) {
    client.create_dir_all("/q").await.unwrap();
    client.set_quota("/q", Quota::new().bytes(bytes as u64).files(files)).await.unwrap();
}

#[track_caller]
fn assert_refused<T>(outcome: gfs_client::Result<T>) {
    assert_eq!(outcome.err().map(|error| error.kind()), Some(ErrorKind::QuotaExceeded));
}

#[test]
fn concurrent_appenders_fill_a_quota_to_the_last_record_and_no_further() {
    const RECORD: usize = 3000;
    for seed in 0..4 {
        play(seed, &Layout::default(), async |cluster, client| {
            limit(client, 2 * CHUNK, 0).await;
            let appenders = (0..6).map(async |appender| {
                let path = format!("/q/{}", appender / 2);
                let options = gfs_client::OpenOptions::new().create(true);
                let file = client.open_with(&path, options).await.unwrap();
                for count in 0.. {
                    if (appender, count, seed % 2) == (0, 10, 1) {
                        cluster.master.restart();
                    }
                    if let Err(error) = file.append(&[appender; RECORD]).await {
                        assert_eq!(error.kind(), ErrorKind::QuotaExceeded, "{error}");
                        return count;
                    }
                }
                unreachable!("the quota ends it")
            });
            let counts: Vec<usize> = join_all(appenders).await;
            assert_eq!(counts.iter().sum::<usize>(), 2 * CHUNK / RECORD);
            for (appender, count) in (0..).zip(counts) {
                let bytes = get(client, &format!("/q/{}", appender / 2)).await.unwrap();
                assert_eq!(bytes.iter().filter(|&&byte| byte == appender).count(), count * RECORD);
            }
        });
    }
}

#[test]
fn room_that_an_idle_writer_reserves_is_taken_back_at_once() {
    let mut layout = Layout::default();
    layout.timers.lease = Duration::from_secs(600);
    scenario(layout, async |cluster, client| {
        limit(client, 4000, 0).await;
        let idler = client.create("/q/idle").await.unwrap();
        idler.append(&[1; 10]).await.unwrap();
        let impatient = impatient_client(cluster, Duration::from_secs(2)).await;
        impatient.put("/q/tiny", &[2; 3980]).await.unwrap();
        assert!(events::count("reservations_freed") > 0);
        idler.append(&[1; 10]).await.unwrap();
        assert_refused(idler.append(&[1]).await);
        assert_holds(client, "/q/idle", &[1; 20]).await;
    });
}

#[test]
fn full_directory_refuses_every_way_in_and_still_takes_overwrites() {
    scenario(Layout::default(), async |_, client| {
        limit(client, CHUNK + SMALL, 0).await;
        let bytes = put(client, "/q/f", CHUNK + SMALL).await;
        client.put("/outside", b"x").await.unwrap();
        assert_refused(write(client, "/q/f", bytes.len(), b"x").await);
        assert_refused(client.open("/q/f").await.unwrap().set_len(bytes.len() as u64 + 1).await);
        assert_refused(client.put("/q/tiny", b"x").await);
        assert_refused(client.put("/q/large", &bytes).await);
        assert_refused(client.rename("/outside", "/q/moved").await);
        assert_refused(client.snapshot("/outside", "/q/copy").await);
        write(client, "/q/f", CHUNK, b"own").await.unwrap();
        client.snapshot("/q", "/copy").await.unwrap();
        write(client, "/q/f", CHUNK + 3, b"shared").await.unwrap();
        assert_holds(client, "/q/f", &patched(&bytes, CHUNK, b"ownshared")).await;
        assert_eq!(client.usage("/q").await.unwrap().0.bytes, bytes.len() as u64);

        limit(client, 0, 2).await;
        client.rename("/outside", "/q/moved").await.unwrap();
        assert_refused(client.create("/q/third").await);
        assert_refused(client.create_dir("/q/third").await);
        client.remove("/q/f").await.unwrap();
        client.create_dir("/q/third").await.unwrap();
        assert_refused(client.undelete("/q/f").await);
    });
}

#[test]
fn writers_far_apart_in_one_chunk_both_fit_when_its_span_is_cut() {
    scenario(Layout::default(), async |_, client| {
        client.create_dir("/q").await.unwrap();
        let bytes = put(client, "/q/f", SMALL).await;
        limit(client, CHUNK / 2, 0).await;
        let (near, far) =
            (write(client, "/q/f", 0, b"near"), write(client, "/q/f", CHUNK / 4, b"far"));
        futures::try_join!(near, far).unwrap();
        assert_holds(client, "/q/f", &patched(&patched(&bytes, 0, b"near"), CHUNK / 4, b"far"))
            .await;
    });
}

#[test]
fn busy_appenders_keep_out_nothing_that_fits() {
    scenario(Layout::default(), async |cluster, client| {
        limit(client, CHUNK / 2, 0).await;
        put(client, "/large", CHUNK / 2 - 8 * KIB).await;
        let is_done = std::cell::Cell::new(false);
        let appenders = ["/outside", "/q/0", "/q/1", "/q/2", "/q/3"].map(async |path| {
            let file = client.create(path).await.unwrap();
            while !is_done.get() {
                file.append(b".").await.unwrap();
                gfs_host::sleep(Duration::from_millis(5)).await;
            }
        });
        let mover = async {
            let impatient = impatient_client(cluster, Duration::from_secs(1)).await;
            idle(1).await;
            impatient.rename("/outside", "/q/live").await.unwrap();
            impatient.rename("/large", "/q/large").await.unwrap();
            is_done.set(true);
        };
        futures::join!(join_all(appenders), mover);
    });
}
