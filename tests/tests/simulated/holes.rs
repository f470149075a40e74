//! Punching holes, finding them, and extending a file that others write.

use std::ops::Range;

use gfs_client::{Attributes, ErrorKind, File, Followed, Quota};
use gfs_schema::limits::PUNCH_CHUNKS_MAX;
use gfs_tests::sim::Layout;

use crate::rig::*;

async fn data_of(file: &File) -> Vec<Range<usize>> {
    let mut all = Vec::<Range<usize>>::new();
    let end_of = |all: &[Range<usize>]| all.last().map_or(0, |last| last.end as u64);
    while let Some(data) = file.next_data(end_of(&all)).await.unwrap() {
        all.push(data.start as usize..data.end as usize);
    }
    all
}

#[test]
fn a_punch_frees_whole_chunks_zeroes_the_rest_and_spares_a_snapshot() {
    scenario(three(), async |cluster, client| {
        let old = put(client, "/f", 4 * CHUNK).await;
        client.snapshot("/f", "/copy").await.unwrap();
        let (file, other) = (client.open("/f").await.unwrap(), cluster.client().await);
        // This writer still has its lease when the chunk goes.
        let writer = other.open("/f").await.unwrap();
        writer.write_at(CHUNK as u64, b"before").await.unwrap();
        writer.flush().await.unwrap();

        file.punch_hole(100..2 * CHUNK as u64 + 7).await.unwrap();
        file.punch_hole(3 * CHUNK as u64..u64::MAX).await.unwrap();
        let mut new = old.clone();
        new[100..2 * CHUNK + 7].fill(0);
        new[3 * CHUNK..].fill(0);
        assert_holds(&other, "/f", &new).await;
        assert_eq!(data_of(&file).await, [0..CHUNK, 2 * CHUNK..3 * CHUNK]);

        writer.write_at(CHUNK as u64 + 1, b"after").await.unwrap();
        assert_eq!(writer.append(b"end").await.unwrap(), 4 * CHUNK as u64);
        cluster.nodes().iter().for_each(|node| node.restart());
        let new = patched(&patched(&new, CHUNK + 1, b"after"), 4 * CHUNK, b"end");
        assert_holds(client, "/f", &new).await;
        assert_holds(client, "/copy", &old).await;
    });
}

#[test]
fn a_punch_of_more_chunks_than_one_step_takes_frees_them_all() {
    play(0, &Layout::default(), async |_, client| {
        let (file, count) = (client.create("/f").await.unwrap(), PUNCH_CHUNKS_MAX + 3);
        for index in 0..count {
            file.write_at((index * CHUNK + SMALL) as u64, b"x").await.unwrap();
        }
        let size = file.size().await.unwrap();
        assert_eq!(data_of(&file).await.len(), count);
        file.punch_hole(0..u64::MAX).await.unwrap();
        let found = client.stat("/f").await.unwrap();
        assert_eq!((found.size, found.chunk_count), (size, 0));
    });
}

#[test]
fn extending_never_cuts_what_the_master_has_not_heard_of() {
    scenario(Layout::default(), async |cluster, client| {
        let log = client.create("/log").await.unwrap();
        let other = cluster.client().await.open("/log").await.unwrap();
        log.append(&[1; 100]).await.unwrap();
        other.extend_to(50).await.unwrap();
        assert_eq!(log.append(&[2; 100]).await.unwrap(), 100);
        other.extend_to(250).await.unwrap();
        assert_eq!(log.append(&[3]).await.unwrap(), 250);
        assert_holds(client, "/log", &[&[1; 100][..], &[2; 100], &[0; 50], &[3]].concat()).await;
    });
}

#[test]
fn a_punch_or_an_extension_needs_the_right_to_write_and_level_2() {
    for (level, kind) in [(1, ErrorKind::InvalidInput), (2, ErrorKind::PermissionDenied)] {
        play(0, &Layout { level, ..Layout::default() }, async |cluster, admin| {
            let bytes = put(admin, "/f", CHUNK).await;
            let user = cluster.client_with(cluster.client_config().with_user(7, [7])).await;
            let file = user.open("/f").await.unwrap();
            assert_eq!(file.punch_hole(0..u64::MAX).await.unwrap_err().kind(), kind);
            assert_eq!(file.extend_to(1 << 30).await.unwrap_err().kind(), kind);
            assert_holds(admin, "/f", &bytes).await;
        });
    }
}

#[test]
fn a_follower_takes_no_punch_for_a_cut() {
    play(0, &Layout::default(), async |_, client| {
        put(client, "/log", 2 * CHUNK).await;
        let (file, writer) =
            (client.open("/log").await.unwrap(), client.open("/log").await.unwrap());
        let mut follower = file.follow(2 * CHUNK as u64).await.unwrap();
        writer.punch_hole(0..u64::MAX).await.unwrap();
        writer.append(b"next").await.unwrap();
        follower.wait().await.unwrap();
        assert_eq!(follower.next().await.unwrap(), Some(Followed::Bytes(vec!["next".into()])));
    });
}

#[test]
fn extensions_keep_within_twice_the_quota_and_the_trash_gives_way_to_them() {
    play(0, &Layout::default(), async |_, client| {
        let quota = 4 * CHUNK as u64;
        client.create_dir("/q").await.unwrap();
        client.set_quota("/q", Quota::new().bytes(quota)).await.unwrap();
        put(client, "/q/old", CHUNK).await;
        client.remove("/q/old").await.unwrap();
        let directory = client.stat("/q").await.unwrap().id;
        for expected in [Ok(()), Ok(()), Err(ErrorKind::QuotaExceeded)] {
            let draft = client.make_draft(directory, Attributes::new()).await.unwrap();
            let extended = client.open_id(draft.id).extend_to(quota).await;
            assert_eq!(extended.map_err(|error| error.kind()), expected);
        }
    });
}
