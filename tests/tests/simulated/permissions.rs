//! The master holds each user to owner, group and mode, by path and by id.

use std::fmt::Debug;
use std::time::Duration;

use gfs_client::cluster::{Order, User};
use gfs_client::{Attributes, Client, ErrorKind, FileId, Quota, RemoveOptions, path_in};
use gfs_schema::master::{
    Change, ChangeCall, LeaseCall, LocateCall, NodeRef, ReleaseCall, RequestId, StatCall, Target,
};
use gfs_schema::{ChunkHandle, ErrorCode};
use gfs_tests::sim::{Cluster, Layout};
use gfs_wire::{Login, MasterLink};

use crate::rig::*;

const ALICE: u32 = 1000;
pub const BOB: u32 = 1001;
/// Both are members.
pub const STAFF: u32 = 50;

#[track_caller]
pub fn assert_denied<T: Debug>(outcome: gfs_client::Result<T>) {
    assert_eq!(outcome.unwrap_err().kind(), ErrorKind::PermissionDenied);
}

pub async fn chmod(client: &Client, path: &str, mode: u16) {
    client.set_attributes(path, Attributes::new().mode(mode)).await.unwrap();
}

/// Each has a home that others may look into.
pub async fn users(cluster: &Cluster<'_>, admin: &Client) -> (Client, Client) {
    let user = async |home, id| {
        admin.create_dir(home).await.unwrap();
        admin.set_attributes(home, Attributes::new().owner(id).group(id)).await.unwrap();
        cluster.client_with(cluster.client_config().with_user(id, [id, STAFF])).await
    };
    (user("/alice", ALICE).await, user("/bob", BOB).await)
}

fn link_as_bob(cluster: &Cluster<'_>) -> MasterLink {
    let login = Login {
        user: Some(User { id: BOB, groups: vec![BOB, STAFF], ..User::default() }),
        ..Login::default()
    };
    MasterLink::client(cluster.client_config().masters, Duration::from_secs(5), login)
}

async fn bob_reads_by_id(cluster: &Cluster<'_>, id: FileId) -> bool {
    let located =
        link_as_bob(cluster).call(&LocateCall { node: NodeRef::Id(id), offset: 0, limit: 1 }).await;
    located
        .inspect_err(|error| {
            assert!(error.code == ErrorCode::Denied && !error.message.contains('/'))
        })
        .is_ok()
}

#[test]
fn the_mode_of_the_nearest_class_decides_each_read_and_write() {
    play(0, &Layout::default(), async |cluster, admin| {
        let (alice, bob) = users(cluster, admin).await;
        for (path, length) in [("/alice/tiny", 10), ("/alice/large", SMALL)] {
            put(&alice, path, length).await;
            for (group, mode, reads, writes) in [
                (ALICE, 0o644, true, false),
                (ALICE, 0o660, false, false),
                (ALICE, 0o602, false, true),
                (STAFF, 0o660, true, true),
                (STAFF, 0o606, false, false),
            ] {
                alice
                    .set_attributes(path, Attributes::new().group(group).mode(mode))
                    .await
                    .unwrap();
                let truncate = async { bob.open(path).await?.set_len(length as u64).await };
                let outcomes = [
                    get(&bob, path).await.map(drop),
                    write(&bob, path, 0, b"x").await,
                    truncate.await,
                ];
                let kinds = outcomes.map(|outcome| outcome.map_err(|error| error.cause_kind()));
                let expected = [reads, writes, writes]
                    .map(|may| may.then_some(()).ok_or(ErrorKind::PermissionDenied));
                assert_eq!(kinds, expected, "{path} {mode:o}");
            }
            chmod(&alice, path, 0o444).await;
            assert!(write(&alice, path, 0, b"x").await.is_err());
            write(admin, path, 0, b"x").await.unwrap();
        }
    });
}

#[test]
fn a_request_id_that_is_used_again_tells_nothing_of_another_file() {
    play(0, &Layout::default(), async |cluster, admin| {
        users(cluster, admin).await;
        admin.put("/alice/secret", b"text").await.unwrap();
        let file = admin.stat("/alice/secret").await.unwrap().id;
        chmod(admin, "/alice", 0o700).await;
        let (link, request) =
            (link_as_bob(cluster), RequestId { client: 1, sequence: 1, since: 0 });
        let create = Change::Create {
            path: "/bob/f".into(),
            exclusive: true,
            attributes: Default::default(),
        };
        let own = link.call(&ChangeCall { request, change: create }).await.unwrap().info.id;
        let again = ChangeCall { request, change: Change::Extend { file, size: 0 } };
        assert_eq!(link.call(&again).await.unwrap().info.id, own);
    });
}

#[test]
fn a_closed_directory_hides_its_files_from_paths_ids_searches_and_the_trash() {
    play(0, &Layout::default(), async |cluster, admin| {
        let (alice, bob) = users(cluster, admin).await;
        alice.create_dir("/alice/d").await.unwrap();
        for (group, mode, is_open) in
            [(ALICE, 0o755, true), (STAFF, 0o750, true), (ALICE, 0o750, false)]
        {
            alice
                .set_attributes("/alice", Attributes::new().group(group).mode(mode))
                .await
                .unwrap();
            put(&alice, "/alice/d/f", SMALL).await;
            let id = alice.stat("/alice/d/f").await.unwrap().id;
            let by_path = [
                bob.stat("/alice/d/f").await.is_ok(),
                bob.list("/alice/d").await.is_ok(),
                bob.usage("/alice").await.is_ok(),
                bob.stat("/alice/absent").await.unwrap_err().kind() == ErrorKind::NotFound,
                !bob.find("/**/f").await.unwrap().is_empty(),
                !bob.find("/alice/d/*").await.unwrap().is_empty(),
            ];
            assert_eq!((by_path, bob_reads_by_id(cluster, id).await), ([is_open; 6], is_open));
            alice.remove("/alice/d/f").await.unwrap();
            assert_eq!(bob_reads_by_id(cluster, id).await, is_open);
        }
        assert_eq!((alice.trash().await.unwrap().len(), bob.trash().await.unwrap().len()), (3, 0));
        assert!(bob.undelete_to("/alice/d/f", "/bob/f").await.is_err());
        assert_denied(alice.undelete_to("/alice/d/f", "/bob/f").await);
        alice.undelete("/alice/d/f").await.unwrap();
        let draft = bob.draft("/bob/draft").await.unwrap();
        assert!(bob_reads_by_id(cluster, draft.id()).await);
        assert!(!bob_reads_by_id(cluster, admin.draft("/draft").await.unwrap().id()).await);
    });
}

#[test]
fn names_and_attributes_change_only_as_on_unix() {
    play(0, &Layout::default(), async |cluster, admin| {
        let (alice, bob) = users(cluster, admin).await;
        alice.put("/alice/f", b"own").await.unwrap();
        bob.put("/bob/f", b"own").await.unwrap();
        assert_denied(bob.create("/alice/new").await);
        assert_denied(bob.put("/alice/f", b"x").await);
        assert_denied(bob.draft("/alice/f").await);
        assert_denied(bob.create_dir_all("/alice/a/b").await);
        assert_denied(bob.remove("/alice/f").await);
        assert_denied(bob.rename("/alice/f", "/bob/g").await);
        assert_denied(bob.rename("/bob/f", "/alice/g").await);
        assert_denied(bob.snapshot("/alice", "/bob/copy").await);
        assert_denied(bob.snapshot("/bob", "/alice/copy").await);
        assert_denied(bob.set_goal("/alice/f", 1).await);
        assert_denied(bob.set_quota("/bob", Quota::default()).await);
        assert_denied(bob.administer(Order::DropQuarantine).await);
        assert_denied(bob.set_attributes("/alice/f", Attributes::new().mode(0o666)).await);
        assert_denied(bob.set_attributes("/bob/f", Attributes::new().owner(ALICE)).await);
        assert_denied(bob.set_attributes("/bob/f", Attributes::new().group(ALICE)).await);
        bob.snapshot("/bob", "/bob/copy").await.unwrap();
        assert_holds(&bob, "/alice/f", b"own").await;

        admin.create_dir("/shared").await.unwrap();
        admin.set_attributes("/shared", Attributes::new().group(STAFF).mode(0o3770)).await.unwrap();
        alice.create_dir_all("/shared/d/e").await.unwrap();
        alice.put("/shared/f", b"x").await.unwrap();
        for (path, expected) in [
            ("/shared/d/e", (ALICE, STAFF, 0o2755)),
            ("/shared/f", (ALICE, STAFF, 0o644)),
            ("/bob/f", (BOB, BOB, 0o644)),
        ] {
            let found = bob.stat(path).await.unwrap();
            assert_eq!((found.owner, found.group, found.mode), expected, "{path}");
        }
        assert_denied(bob.remove("/shared/f").await);
        assert_denied(bob.put("/shared/f", b"y").await);
        chmod(admin, "/shared", 0o770).await;
        chmod(&alice, "/shared/f", 0o4755).await;
        bob.put("/shared/f", b"y").await.unwrap();
        let replaced = bob.stat("/shared/f").await.unwrap();
        assert_eq!((replaced.owner, replaced.mode), (BOB, 0o755));
        let [shared, home] =
            [bob.stat("/shared").await.unwrap().id, bob.stat("/bob").await.unwrap().id];
        assert_denied(bob.rename(path_in(shared, b"d"), path_in(home, b"d")).await);
        assert_denied(bob.remove_with("/shared/d", RemoveOptions::new().recursive(true)).await);
        alice.remove_with("/shared/d", RemoveOptions::new().recursive(true)).await.unwrap();
    });
}

#[test]
fn a_lease_on_one_s_own_file_reaches_no_chunk_of_another() {
    play(0, &Layout::default(), async |cluster, admin| {
        let (alice, bob) = users(cluster, admin).await;
        let log = alice.create("/alice/log").await.unwrap();
        chmod(&alice, "/alice/log", 0o600).await;
        log.append(b"private").await.unwrap();
        let (own, chunk) = (
            bob.create("/bob/f").await.unwrap().id(),
            first_chunk(&alice, "/alice/log").await.chunk,
        );
        let master = link_as_bob(cluster);
        for (file, target) in
            [(own, Target::Chunk(chunk.handle)), (log.id(), Target::End(ChunkHandle::NONE))]
        {
            let leased = master.call(&LeaseCall { file, target, ..LeaseCall::default() }).await;
            assert_eq!(leased.unwrap_err().code, ErrorCode::Denied);
        }
        let released =
            master.call(&ReleaseCall { handle: chunk.handle, version: chunk.version }).await;
        assert_eq!(released.unwrap_err().code, ErrorCode::Denied);
        assert_denied(bob.create("/alice/log").await);
        let seen = master
            .call(&StatCall { node: NodeRef::Id(log.id()) })
            .await
            .unwrap()
            .info
            .open_tail
            .unwrap();
        assert_eq!((seen.chunk, bob.stat("/alice/log").await.unwrap().size), (chunk, 7));
    });
}

#[test]
fn a_stranger_cannot_disturb_the_writer_of_a_copied_chunk() {
    play(0, &Layout::default(), async |cluster, admin| {
        let (alice, _) = users(cluster, admin).await;
        put(&alice, "/alice/f", SMALL).await;
        chmod(&alice, "/alice/f", 0o600).await;
        alice.snapshot("/alice/f", "/alice/old").await.unwrap();
        let file = alice.open("/alice/f").await.unwrap();
        file.write_at(0, b"new").await.unwrap();
        file.sync().await.unwrap();
        let (chunk, master) = (first_chunk(&alice, "/alice/f").await.chunk, link_as_bob(cluster));
        let target = Target::Chunk(chunk.handle);
        let refusals = [
            master
                .call(&LeaseCall { file: FileId(999), target, ..LeaseCall::default() })
                .await
                .err(),
            master.call(&ReleaseCall { handle: chunk.handle, version: chunk.version }).await.err(),
        ];
        assert_eq!(refusals.map(|it| it.unwrap().code), [ErrorCode::Denied; 2]);
    });
}

#[test]
fn a_guessed_id_reveals_no_name_and_no_attribute_that_is_closed() {
    play(0, &Layout::default(), async |cluster, admin| {
        let (alice, _) = users(cluster, admin).await;
        alice.create_dir("/alice/hidden").await.unwrap();
        let (file, master) = (alice.stat("/alice/hidden").await.unwrap().id, link_as_bob(cluster));
        let call = |sequence, change| ChangeCall {
            request: RequestId { client: 1, sequence, since: 0 },
            change,
        };
        chmod(&alice, "/alice", 0o711).await;
        for refusal in [
            master.call(&call(1, Change::Discard { file })).await.unwrap_err(),
            master
                .call(&LocateCall { node: NodeRef::Id(file), offset: 0, limit: 1 })
                .await
                .unwrap_err(),
        ] {
            assert!(refusal.message.starts_with(&format!("file {file}")), "{refusal}");
        }
        let nothing = Change::WriteTiny { file, offset: 0, data: Default::default() };
        assert_eq!(master.call(&call(2, nothing)).await.unwrap().info, Default::default());
    });
}

#[test]
fn each_user_undeletes_what_is_its_own_at_a_shared_path() {
    play(0, &Layout::default(), async |cluster, admin| {
        let (alice, bob) = users(cluster, admin).await;
        chmod(admin, "/", 0o1777).await;
        for (user, bytes) in [(&alice, b"a"), (&bob, b"b")] {
            user.put("/f", bytes).await.unwrap();
            user.remove("/f").await.unwrap();
        }
        alice.undelete("/f").await.unwrap();
        assert_holds(&alice, "/f", b"a").await;
    });
}

#[test]
fn what_is_forbidden_reaches_no_log_and_a_snapshot_is_judged_until_it_is_published() {
    play(0, &Layout { snapshot_steps: 1, ..Layout::default() }, async |cluster, admin| {
        let (alice, bob) = users(cluster, admin).await;
        for number in 0..100 {
            bob.put(format!("/bob/{number}"), b"").await.unwrap();
        }
        let position = async || admin.status().await.unwrap().cluster.position;
        let before = position().await;
        assert_denied(bob.snapshot("/", "/bob/all").await);
        assert_denied(bob.remove("/").await);
        assert_denied(bob.rename("/bob/1", "/").await);
        assert_eq!(position().await, before);

        chmod(&alice, "/alice", 0o777).await;
        let close = async {
            while position().await < before + 10 {}
            chmod(&alice, "/alice", 0o755).await;
        };
        assert_denied(futures::join!(bob.snapshot("/bob", "/alice/copy"), close).0);
        assert!(alice.list("/alice").await.unwrap().is_empty());
        bob.put("/bob/later", b"").await.unwrap();
    });
}
