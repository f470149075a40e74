//! A file that is extended by another's chunks.

use std::ops::Range;

use gfs_client::{Client, ErrorKind, Quota, RemoveOptions};
use gfs_tests::sim::{Layout, pattern};

use crate::cuts::{at_every_step, cut_during};
use crate::permissions::users;
use crate::rig::*;

const ALL: Range<u64> = 0..u64::MAX;

async fn share(
    client: &Client,
    from: &str,
    to: &str,
    range: Range<u64>,
) -> gfs_client::Result<usize> {
    let (source, target) = (client.open(from).await?, client.open(to).await?);
    Ok(target.share_from(&source, range).await? as usize)
}

#[test]
fn a_copy_takes_no_space_and_neither_file_sees_the_other_change() {
    scenario(Layout::default(), async |cluster, client| {
        let (source, bytes) = (client.create("/f").await.unwrap(), pattern(1, CHUNK + SMALL));
        source.write_at(CHUNK as u64, &bytes).await.unwrap();
        source.flush().await.unwrap();
        let bytes = patched(&[], CHUNK, &bytes);
        client.create("/copy").await.unwrap();
        assert_eq!(share(client, "/f", "/copy", ALL).await.unwrap(), bytes.len());
        assert_eq!(stored(cluster), 6);

        source.write_at(CHUNK as u64, b"source").await.unwrap();
        source.append(b"more").await.unwrap();
        write(client, "/copy", 2 * CHUNK, b"copy").await.unwrap();
        let changed = [&patched(&bytes, CHUNK, b"source")[..], b"more"].concat();
        assert_holds(client, "/f", &changed).await;
        client.remove_with("/f", RemoveOptions::new().purge(true)).await.unwrap();
        idle(700).await;
        assert_holds(client, "/copy", &patched(&bytes, 2 * CHUNK, b"copy")).await;
        assert_eq!(stored(cluster), 6);
    });
}

#[test]
fn only_whole_chunks_are_shared_and_only_at_the_target_s_end() {
    play(0, &Layout::default(), async |_, client| {
        let (bytes, chunk) = (put(client, "/f", 3 * CHUNK).await, CHUNK as u64);
        let own = put(client, "/copy", CHUNK).await;
        for range in [ALL, 2 * chunk..3 * chunk, chunk..chunk + 1, 9 * chunk..u64::MAX] {
            assert_eq!(share(client, "/f", "/copy", range).await.unwrap(), 0);
        }
        assert_eq!(share(client, "/f", "/copy", chunk..2 * chunk + 1).await.unwrap(), CHUNK);
        write(client, "/copy", 2 * CHUNK, b"x").await.unwrap();
        assert_eq!(share(client, "/f", "/copy", 2 * chunk + 1..u64::MAX).await.unwrap(), 0);
        assert_holds(client, "/copy", &[&own, &bytes[CHUNK..2 * CHUNK], b"x"].concat()).await;
    });
}

#[test]
fn sharing_keeps_to_owners_goals_and_quotas() {
    play(0, &Layout::default(), async |cluster, admin| {
        let (alice, bob) = users(cluster, admin).await;
        put(&alice, "/alice/f", SMALL).await;
        put_with_goal(&bob, "/bob/single", SMALL, 1).await;
        put(&bob, "/bob/f", SMALL).await;
        bob.create("/bob/copy").await.unwrap();
        assert_eq!(share(&bob, "/alice/f", "/bob/copy", ALL).await.unwrap(), 0);
        assert_eq!(share(&bob, "/bob/single", "/bob/copy", ALL).await.unwrap(), 0);
        assert!(!first_chunk(admin, "/alice/f").await.shared);
        admin.set_quota("/bob", Quota::new().bytes(3 * SMALL as u64 - 1)).await.unwrap();
        let refusal = share(&bob, "/bob/f", "/bob/copy", ALL).await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::QuotaExceeded);
        alice.create("/alice/copy").await.unwrap();
        let refusal = share(&bob, "/bob/f", "/alice/copy", ALL).await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::PermissionDenied);
    });
}

#[test]
fn a_chunk_that_is_down_to_one_copy_is_not_shared() {
    play(0, &Layout::default(), async |cluster, client| {
        put(client, "/f", SMALL).await;
        client.create("/copy").await.unwrap();
        cluster.servers()[1..].iter().for_each(|server| server.kill());
        await_status(client, "they are missed", |it| !it.alarms.is_empty()).await;
        idle(5).await;
        assert_eq!(share(client, "/f", "/copy", ALL).await.unwrap(), 0);
    });
}

#[test]
fn power_cut_at_each_step_leaves_the_copy_whole_or_empty() {
    at_every_step(3, async |cluster, client, steps| {
        let (source, bytes) = (client.create("/f").await.unwrap(), pattern(1, CHUNK + SMALL));
        source.write_at(0, &bytes).await.unwrap();
        source.flush().await.unwrap();
        client.create("/copy").await.unwrap();
        let copy =
            async |client: Client| assert!(share(&client, "/f", "/copy", ALL).await.unwrap() > 0);
        let done = cut_during(cluster, (0, steps), &[0, 1, 2, 3], copy).await;
        cluster.nodes().iter().for_each(|node| node.start());
        await_whole(client, "/f").await;
        assert_holds(client, "/f", &bytes).await;
        let found = get(client, "/copy").await.unwrap();
        assert!(found == bytes || (found.is_empty() && !done));
        done
    });
}
