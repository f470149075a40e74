//! Backups of the metadata, and what a restore does to the chunks that came or changed since.

use std::time::Duration;

use bytes::Bytes;
use gfs_client::cluster::Order;
use gfs_client::{Client, ErrorKind, Quota, RemoveOptions};
use gfs_control::Backup;
use gfs_schema::ErrorCode;
use gfs_tests::sim::{Cluster, Layout, events};

use crate::rig::*;
use crate::sessions::{WHOLE, append_until_refused, assert_still, in_session, take_over};

async fn back_up(cluster: &Cluster<'_>, shadow: bool) -> Bytes {
    let security = Default::default();
    let taking =
        Backup::take(cluster.client_config().masters, shadow, Duration::from_secs(60), &security);
    taking.await.unwrap().bytes().clone()
}

/// Loses every master, and starts the first from the backup.
async fn restore(cluster: &Cluster<'_>, backup: &Bytes, epoch_above: u64) -> (Client, u64) {
    cluster.masters().iter().for_each(|master| master.kill());
    let (master, folder, backup) = (&cluster.master, cluster.master.drive(0).path, backup.clone());
    master.machine.remove_all(&folder);
    let restoring = async move { Backup::parse(backup).await?.restore(&folder, epoch_above).await };
    let epoch = master.machine.process("restore").run(restoring).await.unwrap().unwrap();
    master.machine.cut_power();
    master.start();
    (cluster.client().await, epoch)
}

/// A master that knows of no disk has nobody to wait for before it takes changes.
async fn await_disks_logged() {
    idle(1).await;
}

async fn purge(client: &Client, path: &str) {
    client.remove_with(path, RemoveOptions::new().purge(true)).await.unwrap();
}

#[test]
fn a_restore_takes_writes_and_quarantines_the_chunks_that_it_does_not_know() {
    scenario(three(), async |cluster, client| {
        let kept = put(client, "/kept", CHUNK).await;
        put(client, "/doomed", CHUNK).await;
        let backup = back_up(cluster, false).await;
        put(client, "/lost", CHUNK).await;
        let lost = first_chunk(client, "/lost").await.chunk;
        idle(5).await;

        let (client, _) = restore(cluster, &backup, 0).await;
        assert_eq!(client.stat("/lost").await.unwrap_err().kind(), ErrorKind::NotFound);
        let new = put(&client, "/new", CHUNK).await;
        assert!(first_chunk(&client, "/new").await.chunk.handle.0 > lost.version.0 + (1 << 32));
        purge(&client, "/doomed").await;
        let other = cluster.add_master(true).await;
        client.administer(Order::HandOver(cluster.member_id(&other).await.unwrap())).await.unwrap();
        idle(60).await;
        let status = client.status().await.unwrap();
        assert!(status.writable && status.waiting.iter().any(|it| it.reason.contains("quarantin")));
        assert!(cluster.drives().iter().all(|drive| drive.chunks().contains(&lost.handle)));
        assert_eq!((stored(cluster), events::count("rollback_detected")), (9, 0));

        client.administer(Order::DropQuarantine).await.unwrap();
        until("the quarantine is empty", || stored(cluster) == 6).await;
        assert_holds(&client, "/kept", &kept).await;
        assert_holds(&client, "/new", &new).await;
    });
}

#[test]
fn chunks_that_were_written_after_the_backup_keep_their_latest_bytes() {
    scenario(servers(4), async |cluster, client| {
        let mut closed = put(client, "/closed", 10 * KIB).await;
        let log = client.create("/open").await.unwrap();
        log.append(b"before ").await.unwrap();
        let backup = back_up(cluster, false).await;
        // One copy of each stays as the backup knows it.
        let (away, _) = cluster.find(first_chunk(client, "/closed").await.replicas[0].disk);
        away.kill();
        let file = client.open("/closed").await.unwrap();
        file.write_at(0, b"changed").await.unwrap();
        file.write_at(10 * KIB as u64, b"grown").await.unwrap();
        file.close().await.unwrap();
        closed[..7].copy_from_slice(b"changed");
        closed.extend(b"grown");
        idle(10).await;
        log.append(b"after ").await.unwrap();

        let (client, _) = restore(cluster, &backup, 0).await;
        away.start();
        await_whole(&client, "/closed").await;
        assert_holds(&client, "/closed", &closed).await;
        client.open("/open").await.unwrap().append(b"restored").await.unwrap();
        assert_holds(&client, "/open", b"before after restored").await;
        assert_eq!(events::count("chunk_rolled_forward"), 2);
    });
}

/// Restores a backup of `/f` while the two of four servers that have a later write to it are down. Gives
/// a new client, the bytes of the backup, and those servers.
async fn restore_without_later_copies(
    cluster: &Cluster<'_>,
    client: &Client,
) -> (Client, Vec<u8>, Vec<std::rc::Rc<gfs_tests::sim::Node>>) {
    let bytes = put_with_goal(client, "/f", 10 * KIB, 4).await;
    let (backup, mut old) = (back_up(cluster, false).await, cluster.servers());
    let later = old.split_off(2);
    old.iter().for_each(|server| server.kill());
    write(client, "/f", 0, b"later").await.unwrap();
    later.iter().for_each(|server| server.kill());
    old.iter().for_each(|server| server.start());
    (restore(cluster, &backup, 0).await.0, bytes, later)
}

#[test]
fn a_write_right_after_a_restore_waits_for_the_disks_that_have_later_bytes() {
    scenario(Layout { servers: 4, ..patient() }, async |cluster, client| {
        let (client, bytes, later) = restore_without_later_copies(cluster, client).await;
        let come_back = async {
            idle(5).await;
            later.iter().for_each(|server| server.start());
        };
        futures::join!(write(&client, "/f", 5, b"latest"), come_back).0.unwrap();
        assert_holds(&client, "/f", &patched(&bytes, 0, b"laterlatest")).await;
    });
}

/// Gives `/d/f` more bytes than a backup knows of, and restores that while a chunkserver is late.
/// `early` runs at once.
async fn write_past_backup_and_restore(
    cluster: &Cluster<'_>,
    client: &Client,
    quota: Option<usize>,
    early: impl AsyncFnOnce(&Client),
) -> (Client, Vec<u8>) {
    client.create_dir_all("/d/e").await.unwrap();
    let mut bytes = put(client, "/d/f", 10 * KIB).await;
    let backed_up = async {
        let Some(quota) = quota else { return back_up(cluster, false).await };
        client.set_quota("/d", Quota::new().bytes(quota as u64)).await.unwrap();
        let backup = back_up(cluster, false).await;
        client.set_quota("/d", Quota::new()).await.unwrap();
        backup
    };
    let backup = backed_up.await;
    bytes.extend([7; 100 * KIB]);
    write(client, "/d/f", 10 * KIB, &bytes[10 * KIB..]).await.unwrap();
    let late = &cluster.servers()[0];
    late.kill();
    let (client, _) = restore(cluster, &backup, 0).await;
    let come_back = async {
        idle(5).await;
        late.start();
    };
    futures::join!(early(&client), come_back);
    (client, bytes)
}

fn patient() -> Layout {
    let mut layout = Layout::default();
    layout.timers.dead_after = Duration::from_secs(10);
    layout
}

#[test]
fn an_append_under_a_quota_right_after_a_restore_cuts_nothing() {
    scenario(patient(), async |cluster, client| {
        let append = async |client: &Client| {
            let offset = client.open("/d/f").await.unwrap().append(b"new").await;
            assert_eq!(offset, Ok(110 * KIB as u64));
        };
        let (client, bytes) =
            write_past_backup_and_restore(cluster, client, Some(200 * KIB), append).await;
        assert_holds(&client, "/d/f", &[&bytes[..], b"new"].concat()).await;
    });
}

#[test]
fn a_file_grows_to_its_later_bytes_after_a_restore_whatever_its_quota() {
    for quota in [20 * KIB, 200 * KIB] {
        scenario(patient(), async |cluster, client| {
            let (client, bytes) =
                write_past_backup_and_restore(cluster, client, Some(quota), async |_| {}).await;
            await_whole(&client, "/d/f").await;
            assert_holds(&client, "/d/f", &bytes).await;
            assert_eq!(client.usage("/d").await.unwrap().0.bytes, bytes.len() as u64);
        });
    }
}

#[test]
fn a_snapshot_right_after_a_restore_and_its_source_have_the_later_bytes() {
    scenario(patient(), async |cluster, client| {
        let copy = async |client: &Client| client.snapshot("/d", "/copy").await.unwrap();
        let (client, bytes) = write_past_backup_and_restore(cluster, client, None, copy).await;
        assert_holds(&client, "/copy/f", &bytes).await;
        assert_holds(&client, "/d/f", &bytes).await;
    });
}

#[test]
fn a_truncation_right_after_a_restore_keeps_the_later_bytes_below_it() {
    scenario(patient(), async |cluster, client| {
        let cut = async |client: &Client| {
            client.open("/d/f").await.unwrap().set_len(50 * KIB as u64).await.unwrap();
        };
        let (client, bytes) = write_past_backup_and_restore(cluster, client, None, cut).await;
        assert_holds(&client, "/d/f", &bytes[..50 * KIB]).await;
    });
}

#[test]
fn the_last_master_of_a_group_gives_a_backup_without_a_quorum() {
    scenario(three(), async |cluster, client| {
        let bytes = put(client, "/f", CHUNK).await;
        idle(1).await;
        let (leader, others) = (cluster.leader().await, followers(cluster).await);
        [&leader, &others[0]].iter().for_each(|master| master.kill());
        let (client, _) = restore(cluster, &back_up(cluster, true).await, 0).await;
        assert_holds(&client, "/f", &bytes).await;
    });
}

#[test]
fn the_old_masters_are_held_if_they_come_back_after_a_restore() {
    scenario(Layout::default(), async |cluster, _| {
        await_disks_logged().await;
        let (master, folder) = (&cluster.master, cluster.master.drive(0).path);
        let (backup, old) = (back_up(cluster, false).await, master.machine.copy_out(&folder));
        put(&restore(cluster, &backup, 0).await.0, "/new", CHUNK).await;
        master.kill();
        master.machine.copy_in(&folder, &old);
        master.start();
        let refusal = try_put(&cluster.client().await, "/more", 10).await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::ReadOnly);
        idle(30).await;
        assert_eq!(stored(cluster), 3);
    });
}

#[test]
fn a_second_restore_under_a_clock_that_went_back_is_held_until_its_epoch_is_raised() {
    scenario(Layout::default(), async |cluster, _| {
        await_disks_logged().await;
        let backup = back_up(cluster, false).await;
        let (client, first) = restore(cluster, &backup, 0).await;
        put(&client, "/first", CHUNK).await;
        cluster.master.machine.shift_wall_clock(-86_400);
        let (client, _) = restore(cluster, &backup, 0).await;
        let refusal = try_put(&client, "/second", 10).await.unwrap_err();
        assert!(refusal.to_string().contains("--epoch-above"), "{refusal}");
        put(&restore(cluster, &backup, first).await.0, "/third", CHUNK).await;
        idle(30).await;
        assert_eq!(stored(cluster), 6);
    });
}

#[test]
fn a_backup_that_is_damaged_or_cut_short_is_refused() {
    play(0, &Layout::default(), async |cluster, _| {
        let backup = back_up(cluster, false).await;
        for at in 0..backup.len() {
            let mut damaged = backup.to_vec();
            damaged[at] ^= 4;
            for bad in [damaged.into(), backup.slice(..at)] {
                let code = Backup::parse(bad).await.err().map(|error| error.code);
                assert!(matches!(code, Some(ErrorCode::Corrupt | ErrorCode::Invalid)), "at {at}");
            }
        }
    });
}

#[test]
fn a_restore_ends_every_lock_session() {
    scenario(three(), async |cluster, client| {
        let session = client.begin_session().await.unwrap();
        let backup = back_up(cluster, false).await;
        let (client, _) = restore(cluster, &backup, 0).await;
        let refusal = client.renew_session(session, Vec::new()).await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::SessionEnded);
    });
}

#[test]
fn a_restore_fences_the_holder_of_a_lock_that_was_taken_after_the_backup() {
    for is_open_in_backup in [false, true] {
        let mut layout = patient();
        layout.timers.lease = Duration::from_secs(600);
        scenario(layout, async |cluster, admin| {
            put(admin, "/f", SMALL).await;
            let id = admin.stat("/f").await.unwrap().id;
            if is_open_in_backup {
                lease(cluster, "/f").await;
            }
            let backup = back_up(cluster, false).await;
            let (old, _) = in_session(cluster, admin).await;
            old.lock(id, WHOLE).await.unwrap();
            let file = old.open("/f").await.unwrap();
            file.append(b"first").await.unwrap();
            let takes_over = async {
                let (admin, _) = restore(cluster, &backup, 0).await;
                assert_still(&take_over(cluster, &admin, id).await, "/f").await;
            };
            let refusal = futures::join!(append_until_refused(&file), takes_over).0;
            assert_eq!(refusal, ErrorKind::SessionEnded);
        });
    }
}

#[test]
fn a_restore_ends_a_later_lease_that_has_not_been_used_yet() {
    scenario(patient(), async |cluster, admin| {
        put(admin, "/f", SMALL).await;
        let id = admin.stat("/f").await.unwrap().id;
        let backup = back_up(cluster, false).await;
        let unused = lease(cluster, "/f").await.chunk;
        let (admin, _) = restore(cluster, &backup, 0).await;
        take_over(cluster, &admin, id).await;
        assert!(first_chunk(&admin, "/f").await.chunk.version > unused.version);
    });
}

#[test]
fn a_disk_that_returns_late_after_a_restore_changes_no_snapshot() {
    scenario(servers(4), async |cluster, client| {
        let (client, bytes, later) = restore_without_later_copies(cluster, client).await;
        client.snapshot("/f", "/copy").await.unwrap();
        assert_holds(&client, "/copy", &bytes).await;
        later.iter().for_each(|server| server.start());
        await_whole(&client, "/copy").await;
        assert_holds(&client, "/copy", &bytes).await;
    });
}

#[test]
fn a_snapshot_after_a_restore_waits_for_the_only_copies_of_a_chunk() {
    scenario(servers(3), async |cluster, client| {
        let bytes = put_with_goal(client, "/f", 10 * KIB, 1).await;
        let backup = back_up(cluster, false).await;
        write(client, "/f", 0, b"later").await.unwrap();
        let (late, _) = cluster.find(first_chunk(client, "/f").await.replicas[0].disk);
        late.kill();
        let (client, _) = restore(cluster, &backup, 0).await;
        let refusal = client.snapshot("/f", "/copy").await.unwrap_err();
        assert!(refusal.to_string().contains("no copy of it is known"), "{refusal}");
        late.start();
        client.snapshot("/f", "/copy").await.unwrap();
        assert_holds(&client, "/copy", &patched(&bytes, 0, b"later")).await;
    });
}

#[test]
fn no_disk_is_blamed_for_a_file_that_was_purged_after_the_backup() {
    play(0, &Layout::default(), async |cluster, client| {
        put(client, "/gone", SMALL).await;
        let backup = back_up(cluster, false).await;
        purge(client, "/gone").await;
        until("its replicas are deleted", || stored(cluster) == 0).await;
        let (client, _) = restore(cluster, &backup, 0).await;
        let status = await_status(&client, "the chunk is missed", |it| it.unavailable == 1).await;
        let reason = &status.waiting[0].reason;
        assert!(reason.contains("after the backup") && !reason.contains("bring back"), "{reason}");
        purge(&client, "/gone").await;
        await_status(&client, "it is missed no more", |it| it.unavailable == 0).await;
    });
}
