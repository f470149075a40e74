//! The master judges users by POSIX ACLs, and passes a directory's default one on.

use gfs_client::cluster::{Acl, AclGrant};
use gfs_client::{Attributes, Client, ErrorKind, NewNode, RemoveOptions};
use gfs_tests::sim::Layout;

use crate::permissions::{BOB, STAFF, assert_denied, chmod, users};
use crate::rig::*;

fn granting(mode: u16, users: &[(u32, u8)], groups: &[(u32, u8)]) -> Option<Acl> {
    let grants =
        |all: &[(u32, u8)]| all.iter().map(|&(id, rights)| AclGrant { id, rights }).collect();
    Some(Acl { mode, has_mask: true, group: 0, users: grants(users), groups: grants(groups) })
}

async fn set(
    client: &Client,
    path: &str,
    is_default: bool,
    acl: Option<Acl>,
) -> gfs_client::Result<()> {
    client.set_acl(client.stat(path).await?.id, is_default, acl).await.map(drop)
}

/// Whether the user can read the file, and whether it can write to it.
async fn rights(user: &Client, path: &str) -> (bool, bool) {
    let is_allowed = |outcome: gfs_client::Result<()>| match outcome {
        Err(error) if error.cause_kind() == ErrorKind::PermissionDenied => false,
        other => other.map(|()| true).unwrap(),
    };
    let write = async {
        let file = user.open_id(user.stat(path).await?.id);
        file.write_at(0, b"x").await?;
        file.close().await
    };
    (is_allowed(get(user, path).await.map(drop)), is_allowed(write.await))
}

#[test]
fn a_user_s_entry_comes_before_its_groups_and_the_mask_limits_both() {
    play(0, &Layout::default(), async |cluster, admin| {
        let (alice, bob) = users(cluster, admin).await;
        put(&alice, "/alice/f", SMALL).await;
        for (acl, expected) in [
            (granting(0o660, &[(BOB, 6)], &[]), (true, true)),
            (granting(0o640, &[(BOB, 6)], &[]), (true, false)),
            (granting(0o666, &[(BOB, 0)], &[(STAFF, 6)]), (false, false)),
            (granting(0o660, &[], &[(STAFF, 4), (BOB, 2)]), (true, true)),
            (granting(0o666, &[], &[(STAFF, 0)]), (false, false)),
            (granting(0o664, &[(7, 6)], &[(7, 6)]), (true, false)),
        ] {
            set(&alice, "/alice/f", false, acl.clone()).await.unwrap();
            assert_eq!(rights(&bob, "/alice/f").await, expected, "{acl:?}");
        }
        set(&alice, "/alice/f", false, granting(0o660, &[(BOB, 6)], &[])).await.unwrap();
        chmod(&alice, "/alice/f", 0o620).await;
        cluster.master.machine.cut_power();
        cluster.master.start();
        assert_eq!(rights(&bob, "/alice/f").await, (false, true));
        assert_denied(set(&bob, "/alice/f", false, None).await);
    });
}

#[test]
fn a_replacement_a_snapshot_and_the_trash_keep_a_user_out() {
    play(0, &Layout::default(), async |cluster, admin| {
        let (alice, bob) = users(cluster, admin).await;
        let all_but_bob = |mode| granting(mode, &[(BOB, 0)], &[]);
        alice.put("/alice/f", b"secret").await.unwrap();
        set(&alice, "/alice/f", false, all_but_bob(0o666)).await.unwrap();
        for size in [10, SMALL, 2 * CHUNK] {
            alice.put("/alice/f", &vec![1; size]).await.unwrap();
            assert_eq!(rights(&bob, "/alice/f").await, (false, false));
        }
        alice.snapshot("/alice/f", "/alice/copy").await.unwrap();
        alice.remove_with("/alice/f", RemoveOptions::new().purge(true)).await.unwrap();
        assert_eq!(rights(&bob, "/alice/copy").await, (false, false));

        alice.put("/alice/open", b"secret").await.unwrap();
        let id = alice.stat("/alice/open").await.unwrap().id;
        set(&alice, "/alice", false, all_but_bob(0o755)).await.unwrap();
        assert_denied(bob.stat_id(id).await);
        alice.remove("/alice/open").await.unwrap();
        assert_denied(bob.stat_id(id).await);
        assert_denied(bob.acls(id).await);
    });
}

#[test]
fn all_that_is_made_takes_the_default_list_in_place_of_the_umask() {
    play(0, &Layout::default(), async |cluster, admin| {
        let (alice, bob) = users(cluster, admin).await;
        set(&alice, "/alice", true, granting(0o770, &[(BOB, 7)], &[])).await.unwrap();
        alice.create_dir_all("/alice/a/b").await.unwrap();
        let usual = Attributes::new().mode(0o666).umask(0o077);
        for size in [10, SMALL, 2 * CHUNK] {
            let path = format!("/alice/a/b/{size}");
            alice.put_with(&path, &vec![1; size], usual).await.unwrap();
            assert_eq!(alice.stat(&path).await.unwrap().mode, 0o660);
            assert_eq!(rights(&bob, &path).await, (true, true));
        }
        bob.put("/alice/a/his", b"").await.unwrap();
        alice.put_with("/alice/a/own", b"", Attributes::new().mode(0o600)).await.unwrap();
        assert_eq!(rights(&bob, "/alice/a/own").await, (false, false));
        let link = alice.make("/alice/a/link", NewNode::Symlink(b"b"), Attributes::new()).await;
        assert!(!link.unwrap().has_acl);
        assert_eq!(bob.make("/bob/f", NewNode::File, usual).await.unwrap().mode, 0o600);
    });
}

#[test]
fn a_list_that_is_malformed_or_too_long_or_too_early_is_refused() {
    play(0, &Layout::default(), async |_, client| {
        client.put("/f", b"").await.unwrap();
        let many: Vec<_> = (0..513).map(|id| (id, 4)).collect();
        let unmasked = granting(0o644, &[(1, 4)], &[]).map(|it| Acl { has_mask: false, ..it });
        for (is_default, acl, kind) in [
            (false, granting(0o644, &many, &[]), ErrorKind::TooLarge),
            (false, granting(0o644, &[(1, 4), (1, 6)], &[]), ErrorKind::InvalidInput),
            (false, granting(0o644, &[], &[(1, 8)]), ErrorKind::InvalidInput),
            (false, granting(0o4644, &[], &[]), ErrorKind::InvalidInput),
            (false, unmasked, ErrorKind::InvalidInput),
            (true, granting(0o644, &[], &[]), ErrorKind::NotADirectory),
        ] {
            assert_eq!(set(client, "/f", is_default, acl).await.unwrap_err().kind(), kind);
        }
        assert!(!client.stat("/f").await.unwrap().has_acl);
    });
    play(0, &Layout { level: 1, ..Layout::default() }, async |_, client| {
        let refusal = set(client, "/", true, granting(0o644, &[], &[])).await.unwrap_err();
        assert!(refusal.to_string().contains("finalize-upgrade"), "{refusal}");
    });
}
