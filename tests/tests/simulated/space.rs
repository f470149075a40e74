//! What a quota's users can make the disks hold, and garbage on full disks.

use std::time::Duration;

use gfs_client::{Attributes, Client, ErrorKind, Quota, RemoveOptions, Space};
use gfs_tests::sim::{Cluster, Layout, events, pattern};

use crate::rig::*;

const QUOTA: usize = 8 * CHUNK;
const COPIES: usize = 3;

async fn limit(client: &Client) {
    client.create_dir("/q").await.unwrap();
    client.set_quota("/q", Quota::new().bytes(QUOTA as u64)).await.unwrap();
}

/// Waits until the disks hold at most this many bytes of each copy, which takes only the deletions.
async fn await_at_most(client: &Client, bytes: usize) {
    let began = gfs_host::now();
    idle(1).await;
    let holds = |status: &_| Space::of(status).used_bytes <= (COPIES * bytes) as u64;
    await_status(client, &format!("the disks hold {bytes} bytes"), holds).await;
    assert!(began.elapsed() < Duration::from_secs(10));
}

async fn user(cluster: &Cluster<'_>, id: u32) -> Client {
    cluster.client_with(cluster.client_config().with_user(id, vec![id])).await
}

#[test]
fn rewriting_a_file_in_place_keeps_within_twice_the_quota_and_spares_the_trash() {
    scenario(Layout::default(), async |_, client| {
        limit(client).await;
        let removed = put(client, "/q/removed", CHUNK).await;
        client.remove("/q/removed").await.unwrap();
        for _ in 0..12 {
            put(client, "/q/f", QUOTA / 2).await;
        }
        await_at_most(client, 2 * QUOTA).await;
        client.undelete("/q/removed").await.unwrap();
        assert_holds(client, "/q/removed", &removed).await;
    });
}

#[test]
fn the_oldest_trash_of_a_quota_gives_way_first_and_no_other_trash_does() {
    scenario(Layout::default(), async |cluster, client| {
        limit(client).await;
        client.put("/outside", &pattern(0, SMALL)).await.unwrap();
        client.remove("/outside").await.unwrap();
        for version in 0..14 {
            client.put("/q/f", &pattern(version, QUOTA / 4)).await.unwrap();
            if version == 7 {
                cluster.master.restart();
            }
        }
        await_at_most(client, 2 * QUOTA + SMALL).await;
        let kept = client.trash().await.unwrap().len() as u64 - 1;
        assert!((5..=7).contains(&kept), "{kept}");
        for version in (13 - kept..13).rev() {
            client.undelete_to("/q/f", format!("/{version}")).await.unwrap();
            assert_holds(client, &format!("/{version}"), &pattern(version, QUOTA / 4)).await;
        }
        client.undelete("/outside").await.unwrap();
    });
}

#[test]
fn a_file_that_fills_its_quota_can_be_replaced_and_a_hopeless_one_costs_no_trash() {
    scenario(Layout::default(), async |_, client| {
        limit(client).await;
        for version in 0..3 {
            client.put("/q/f", &pattern(version, QUOTA)).await.unwrap();
        }
        let refusal = client.put("/q/other", &pattern(9, QUOTA)).await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::QuotaExceeded);
        client.undelete_to("/q/f", "/back").await.unwrap();
        assert_holds(client, "/back", &pattern(1, QUOTA)).await;
    });
}

#[test]
fn drafts_that_are_never_published_are_bounded_and_can_be_purged() {
    scenario(Layout::default(), async |_, client| {
        limit(client).await;
        let write_draft = async |bytes| {
            let draft = client.draft("/q/f").await.unwrap();
            let written = async {
                draft.write_at(0, &pattern(0, bytes)).await?;
                draft.sync().await
            };
            (written.await.map_err(|error| error.kind()), draft)
        };
        let (refused, too_large) = write_draft(QUOTA + 1).await;
        assert_eq!(refused, Err(ErrorKind::QuotaExceeded));
        too_large.discard().await.unwrap();
        let mut drafts = Vec::new();
        for expected in [Ok(()), Ok(()), Ok(()), Ok(()), Err(ErrorKind::QuotaExceeded)] {
            drafts.push(write_draft(QUOTA / 2).await);
            assert_eq!(drafts.last().unwrap().0, expected);
        }
        await_at_most(client, 2 * QUOTA).await;

        let listed = client.drafts_page(Default::default(), 10).await.unwrap().entries;
        assert_eq!(listed.len(), 5);
        client.purge_trash(&listed[..1]).await.unwrap();
        drafts.push(write_draft(QUOTA / 2).await);
        assert_eq!(drafts[5].0, Ok(()));
        idle(11 * 60).await;
        client.put("/q/f", &pattern(0, QUOTA)).await.unwrap();
    });
}

#[test]
fn an_idle_draft_that_a_mount_has_open_never_gives_way() {
    play(0, &Layout::default(), async |_, client| {
        limit(client).await;
        let (directory, bytes) = (client.stat("/q").await.unwrap().id, pattern(0, QUOTA / 2));
        let mut drafts = Vec::new();
        for _ in 0..4 {
            let id = client.make_draft(directory, Attributes::new()).await.unwrap().id;
            let file = client.open_id(id);
            file.write_at(0, &bytes).await.unwrap();
            file.close().await.unwrap();
            drafts.push(id);
        }
        let session = client.begin_session().await.unwrap();
        let mount = async {
            loop {
                let lasts = client.renew_session(session, vec![drafts[0]]).await.unwrap();
                gfs_host::sleep(lasts / 6).await;
            }
        };
        let writer = async {
            idle(11 * 60).await;
            put(client, "/q/f", QUOTA / 2).await;
        };
        futures::future::select(Box::pin(mount), Box::pin(writer)).await;
        assert_eq!(client.stat_id(drafts[1]).await.unwrap_err().kind(), ErrorKind::NotFound);
        client.publish_draft(drafts[0], "/kept").await.unwrap();
        assert_holds(client, "/kept", &bytes).await;
    });
}

#[test]
fn a_removed_file_that_a_mount_has_open_never_gives_way_and_cannot_pass_the_quota() {
    scenario(Layout::default(), async |_, client| {
        limit(client).await;
        let bytes = put(client, "/q/open", QUOTA / 4).await;
        let (file, session) =
            (client.open("/q/open").await.unwrap(), client.begin_session().await.unwrap());
        let is_done = std::cell::Cell::new(false);
        let mount = async {
            // It has not yet said that it has the file open when that is removed.
            let mut open = Vec::new();
            while !is_done.get() {
                let lasts = client.renew_session(session, open).await.unwrap();
                client.check_session(session).await.unwrap();
                gfs_host::sleep(lasts / 6).await;
                open = vec![file.id()];
            }
        };
        let writer = async {
            idle(1).await;
            client.remove("/q/open").await.unwrap();
            for version in 0..12 {
                client.put("/q/f", &pattern(version, QUOTA / 4)).await.unwrap();
            }
            assert!(events::count("entries_evicted") > 0);
            assert!(file.read_bytes_at(0, bytes.len()).await.unwrap().concat() == bytes);
            file.write_at(QUOTA as u64 - 1, b"!").await.unwrap();
            file.sync().await.unwrap();
            assert_eq!(file.append(b"!").await.unwrap_err().kind(), ErrorKind::QuotaExceeded);
            is_done.set(true);
        };
        futures::join!(mount, writer);
        await_at_most(client, 2 * QUOTA).await;
    });
}

#[test]
fn trash_that_was_moved_in_or_made_of_holes_first_is_bounded_too() {
    scenario(Layout::default(), async |_, client| {
        limit(client).await;
        for _ in 0..6 {
            put(client, "/moved", QUOTA / 2).await;
            client.rename("/moved", "/q/f").await.unwrap();
        }
        await_at_most(client, 3 * QUOTA).await;
        for _ in 0..6 {
            client.remove("/q/f").await.unwrap();
            client.create("/q/f").await.unwrap().set_len(QUOTA as u64 / 2).await.unwrap();
            write(client, "/q/f", 0, &pattern(0, QUOTA / 2)).await.unwrap();
        }
        await_at_most(client, 2 * QUOTA).await;
    });
}

#[test]
fn replicas_drop_what_was_cut_off_them_once_no_file_has_it() {
    scenario(Layout::default(), async |cluster, client| {
        let (own, shared) = (put(client, "/own", CHUNK).await, put(client, "/shared", CHUNK).await);
        client.snapshot("/shared", "/copy").await.unwrap();
        client.snapshot("/shared", "/whole").await.unwrap();
        for (path, size) in [("/own", 1), ("/shared", 10), ("/copy", 100)] {
            client.open(path).await.unwrap().set_len(size).await.unwrap();
        }
        cluster.master.restart();
        await_at_most(client, CHUNK + 1).await;
        assert_holds(client, "/whole", &shared).await;
        client.remove_with("/whole", RemoveOptions::new().purge(true)).await.unwrap();
        await_at_most(client, 101).await;
        for (path, bytes) in
            [("/own", &own[..1]), ("/shared", &shared[..10]), ("/copy", &shared[..100])]
        {
            assert_holds(client, path, bytes).await;
            await_whole(client, path).await;
        }
    });
}

#[test]
fn only_an_administrator_raises_the_copies_that_a_quota_allows() {
    play(0, &Layout::default(), async |cluster, client| {
        limit(client).await;
        client.set_attributes("/q", gfs_client::Attributes::new().owner(7)).await.unwrap();
        let owner = user(cluster, 7).await;
        owner.put("/q/f", b"x").await.unwrap();
        for path in ["/q/f", "/q"] {
            assert_eq!(owner.set_goal(path, 4).await.unwrap_err().kind(), ErrorKind::QuotaExceeded);
            owner.set_goal(path, 1).await.unwrap();
            owner.set_goal(path, 3).await.unwrap();
        }
        client.set_goal("/q", 4).await.unwrap();
        owner.set_goal("/q/f", 4).await.unwrap();
    });
}

#[test]
fn a_user_purges_only_what_that_user_could_bring_back() {
    play(0, &Layout::default(), async |cluster, client| {
        client.set_attributes("/", gfs_client::Attributes::new().mode(0o1777)).await.unwrap();
        let (one, other) = (user(cluster, 7).await, user(cluster, 8).await);
        one.put("/f", &pattern(0, SMALL)).await.unwrap();
        one.remove("/f").await.unwrap();
        let entries = one.trash().await.unwrap();
        assert_eq!((entries[0].owner, entries[0].bytes), (7, SMALL as u64));
        assert_eq!(
            other.purge_trash(&entries).await.unwrap_err().kind(),
            ErrorKind::PermissionDenied
        );
        one.purge_trash(&entries).await.unwrap();
        await_at_most(client, 0).await;
    });
}

#[test]
fn cut_chunks_never_keep_a_writer_from_full_disks_and_the_trash_stays() {
    scenario(Layout { disk_bytes: 10 << 20, ..Layout::default() }, async |_, client| {
        let removed = put(client, "/removed", CHUNK).await;
        client.remove("/removed").await.unwrap();
        for _ in 0..30 {
            put(client, "/f", 4 * CHUNK).await;
        }
        assert!(events::count("cut_chunks_purged") > 0);
        client.undelete("/removed").await.unwrap();
        assert_holds(client, "/removed", &removed).await;
    });
}

#[test]
fn a_writer_on_full_disks_waits_until_a_new_leader_s_deletions_are_reported() {
    let mut layout = Layout { disk_bytes: 10 << 20, ..Layout::default() };
    layout.timers.dead_after = Duration::from_secs(10);
    scenario(layout, async |cluster, client| {
        limit(client).await;
        // The orders to delete, and the reports that they were carried out, are slow to arrive.
        cluster.master.machine.set_network_delay(Duration::from_millis(10));
        let slow = Duration::from_millis(10);
        cluster.drives().iter().for_each(|drive| drive.disk.set_latency(slow..=slow));
        for version in 0..40 {
            if version % 5 == 0 {
                cluster.master.restart();
            }
            client.put("/q/f", &pattern(version, QUOTA / 2)).await.unwrap();
        }
        assert!(events::count("waited_for_deletions") > 0);
    });
}

#[test]
fn every_used_byte_is_counted_under_one_kind() {
    scenario(Layout::default(), async |_, client| {
        for (path, bytes) in [("/kept", 5000), ("/removed", 6000), ("/cut", 7000)] {
            put(client, path, bytes).await;
        }
        client.snapshot("/kept", "/shared").await.unwrap();
        client.remove("/shared").await.unwrap();
        client.remove("/removed").await.unwrap();
        client.create("/cut").await.unwrap();
        let draft = client.draft("/draft").await.unwrap();
        draft.append(&[1; 8000]).await.unwrap();
        let it = client.space_by_kind().await.unwrap();
        assert_eq!(
            [it.files, it.trash, it.cut, it.drafts, it.purged],
            [15_000, 18_000, 21_000, 24_000, 0]
        );
        await_status(client, "the disks say the same", |it| Space::of(it).used_bytes == 78_000)
            .await;
    });
}
