//! Paths with symbolic links, `.` and `..` mean what they mean on Linux, at any depth.

use gfs_client::{Attributes, Client, ErrorKind, NewNode, Quota, path_in};

use crate::{KIB, MIB, get, open, simulate};

async fn link(client: &Client, path: &str, target: &str) {
    client.make(path, NewNode::Symlink(target.as_bytes()), Attributes::new()).await.unwrap();
}

#[test]
fn a_directory_cannot_be_put_deeper_than_a_path_reaches() {
    simulate(1, MIB, async |scene| {
        let (client, deepest) = (&scene.client, "/a".repeat(2048));
        client.create_dir_all(&deepest).await.unwrap();
        let below = |name: &str| format!("{deepest}/{name}");
        client.create_dir_all("/other/inner").await.unwrap();
        client.put("/file", b"text").await.unwrap();
        for refused in [
            client.create_dir(below("d")).await.map(drop),
            client.rename("/other", below("d")).await,
            client.snapshot("/other", below("d")).await,
        ] {
            let error = refused.unwrap_err();
            assert!(
                error.kind() == ErrorKind::TooLarge && error.to_string().contains("2048 levels"),
                "{error}"
            );
        }
        client.rename("/file", below("file")).await.unwrap();
        // A move can take a tree's lower levels past the limit, where they stay in use.
        client.rename("/a", "/other/a").await.unwrap();
        let moved = format!("/other{deepest}");
        client.create_dir_all(&moved).await.unwrap();
        assert_eq!(get(client, &format!("{moved}/file")).await, b"text");
        client.rename(&moved, format!("{moved}b")).await.unwrap();
    });
}

#[test]
fn paths_resolve_as_on_linux() {
    simulate(1, MIB, async |scene| {
        let client = &scene.client;
        client.create_dir_all("/a/b").await.unwrap();
        client.put("/a/f", b"text").await.unwrap();
        let links = [("/deep", "a/b"), ("/a/b/up", "../f"), ("/a/root", "/"), ("/loop", "loop")];
        for (path, target) in links.into_iter().chain([("/gone", "none"), ("/slash", "a/f/")]) {
            link(client, path, target).await;
        }
        for path in ["/deep/up", "/deep/../f", "/a/root/a/./f", "/../a//b/../f"] {
            assert_eq!(client.resolve(path).await.unwrap(), "/a/f");
            assert_eq!(get(client, path).await, b"text");
            assert_eq!(client.stat(path).await.unwrap().size, 4);
        }
        for (path, kind) in [
            ("/loop", ErrorKind::LinkLoop),
            ("/loop/x", ErrorKind::LinkLoop),
            ("/gone", ErrorKind::NotFound),
            ("/none/../a", ErrorKind::NotFound),
            ("/a/f/..", ErrorKind::NotADirectory),
            ("/a/f/", ErrorKind::NotADirectory),
            ("/slash", ErrorKind::NotADirectory),
            ("/deep/up/x", ErrorKind::NotADirectory),
        ] {
            let error = client.stat(path).await.unwrap_err();
            assert_eq!(error.kind(), kind, "{error}");
            assert!(error.to_string().starts_with(path), "{error}");
        }
        assert_eq!(client.stat_link("/deep/up").await.unwrap().target, "../f");
        assert_eq!(client.list("/deep").await.unwrap()[0].name, "up");
        assert_eq!(client.find("/deep/*").await.unwrap()[0].name, "/deep/up");
    });
}

#[test]
fn a_change_goes_through_a_last_link_only_if_linux_would_follow_it() {
    simulate(2, MIB, async |scene| {
        let client = &scene.client;
        client.create_dir("/real").await.unwrap();
        for (path, target) in [("/dir", "real"), ("/real/link", "f"), ("/gone", "none")] {
            link(client, path, target).await;
        }
        open(client, "/dir/link").await.append(b"made").await.unwrap();
        assert_eq!(get(client, "/real/f").await, b"made");
        for data in [vec![1; 10], vec![2; 5 * KIB]] {
            client.put("/real/link", &data).await.unwrap();
            assert_eq!(get(client, "/real/f").await, data);
        }
        client.set_attributes("/real/link", Attributes::new().mode(0o600)).await.unwrap();
        assert_eq!(client.stat("/real/f").await.unwrap().mode, 0o600);
        client.set_quota("/dir", Quota::new().files(9)).await.unwrap();
        assert_eq!(client.usage("/real").await.unwrap().1.files, 9);
        client.create_dir_all("/dir/x/../y/z").await.unwrap();
        assert!(client.stat("/real/y/z").await.unwrap().is_dir());
        for refused in [client.create_dir_all("/gone/x").await, client.put_new("/gone", b"").await]
        {
            assert_eq!(refused.unwrap_err().kind(), ErrorKind::AlreadyExists);
        }
        assert_eq!(client.remove("/dir/x/.").await.unwrap_err().kind(), ErrorKind::InvalidInput);
        client.rename("/dir/link", "/dir/moved").await.unwrap();
        client.remove("/dir/moved").await.unwrap();
        assert_eq!(client.stat("/real/f").await.unwrap().size, 5 * KIB as u64);
        client.undelete("/dir/moved").await.unwrap();
        assert!(client.stat_link("/real/moved").await.unwrap().is_symlink());
    });
}

#[test]
fn a_path_that_starts_at_an_id_follows_no_link() {
    simulate(3, MIB, async |scene| {
        let client = &scene.client;
        link(client, "/self", ".").await;
        let root = client.stat("/").await.unwrap().id;
        assert!(client.stat(path_in(root, b"self")).await.unwrap().is_symlink());
        let error = client.stat(path_in(root, b"self/self")).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::NotADirectory);
        assert!(client.without_resolving().stat("/self").await.unwrap().is_symlink());
    });
}

#[test]
fn a_path_may_be_longer_than_the_master_takes() {
    simulate(4, MIB, async |scene| {
        let client = &scene.client;
        let deep = format!("/{}", "n".repeat(250)).repeat(40);
        client.create_dir_all(&deep).await.unwrap();
        client.put("/top", b"far").await.unwrap();
        link(client, &format!("{deep}/up"), &("../".repeat(40) + "top")).await;
        assert_eq!(get(client, &format!("{deep}/up")).await, b"far");
        client.rename("/top", format!("{deep}/file")).await.unwrap();
        let (mut found, mut next) = (Vec::new(), Some(Default::default()));
        while let Some(after) = next {
            let page = client.find_page("/**", after, 1).await.unwrap();
            found.extend(page.entries);
            next = page.next;
        }
        assert_eq!((found.len(), &found[40].name[..]), (42, format!("{deep}/file").as_bytes()));
        // A client that cuts the cursor would otherwise go round in circles.
        let cut = client.find_page("/**", &deep[..4096 + 255], 1).await;
        assert_eq!(cut.unwrap_err().kind(), ErrorKind::InvalidInput);
    });
}
