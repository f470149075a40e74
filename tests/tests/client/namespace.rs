//! Calls to the master take effect once, and say clearly why they fail.

use std::time::Duration;

use futures::future::{join, join_all};
use gfs_client::{Client, Config, ErrorKind, RemoveOptions};
use gfs_host::{random_below, sleep};
use gfs_tests::sim::events;

use crate::{MIB, get, put, simulate};

#[test]
fn a_change_that_is_sent_again_takes_effect_once() {
    simulate(1, MIB, async |scene| {
        scene.client.create_dir("/0").await.unwrap();
        let renaming = async {
            for step in 0..200 {
                scene
                    .client
                    .rename_new(format!("/{step}"), format!("/{}", step + 1))
                    .await
                    .unwrap();
            }
        };
        let breaking = async {
            for _ in 0..50 {
                sleep(Duration::from_millis(random_below(40) as u64)).await;
                scene.home.reset_connections(1);
            }
        };
        join(renaming, breaking).await;
        assert!(events::count("master_call_retried") > 0);
        assert_eq!(scene.client.list("/").await.unwrap()[0].name, "200");
    });
}

#[test]
fn only_a_change_that_was_sent_has_an_unknown_outcome() {
    simulate(2, MIB, async |scene| {
        scene.cluster.master.machine.block_towards(&scene.home);
        let kind = async |path| scene.client.create_dir(path).await.unwrap_err().kind();
        assert_eq!(kind("/sent").await, ErrorKind::UnknownOutcome);
        assert_eq!(kind("/unsent").await, ErrorKind::Unavailable);
        scene.home.rejoin();
        let names = scene.client.list("/").await.unwrap().into_iter().map(|entry| entry.name);
        assert_eq!(Vec::from_iter(names), ["sent"]);
    });
}

#[test]
fn a_cluster_that_was_never_reached_is_not_retried() {
    simulate(3, MIB, async |scene| {
        scene.cluster.master.kill();
        let (address, before) = (scene.cluster.master.address(), gfs_host::now());
        let config = Config::new([&address]);
        let error = Client::connect_on_host(config.clone()).await.unwrap_err();
        assert!(error.to_string().contains(&address), "{error}");
        assert!(before.elapsed() < config.connect_timeout);
    });
}

#[test]
fn a_listing_spans_pages() {
    simulate(4, MIB, async |scene| {
        let names = Vec::from_iter((0..1100).map(|index| format!("{index:04}")));
        let made = join_all(names.iter().map(|name| scene.client.create_dir(format!("/{name}"))));
        made.await.into_iter().for_each(Result::unwrap);
        let listed = scene.client.list("/").await.unwrap();
        assert!(listed.iter().map(|entry| &entry.name).eq(&names));
    });
}

#[test]
fn a_draft_replaces_a_file_in_one_step_and_the_old_one_can_come_back() {
    simulate(5, MIB, async |scene| {
        let client = &scene.client;
        put(client, "/f", b"old").await;
        let (given_up, draft) =
            (client.draft("/f").await.unwrap(), client.draft("/f").await.unwrap());
        given_up.write_at(0, b"never").await.unwrap();
        given_up.discard().await.unwrap();
        draft.write_at(0, b"new").await.unwrap();
        draft.flush().await.unwrap();
        assert_eq!(get(client, "/f").await, b"old");
        draft.publish().await.unwrap();
        assert_eq!(get(client, "/f").await, b"new");
        client.undelete_to("/f", "/g").await.unwrap();
        assert_eq!(get(client, "/g").await, b"old");
    });
}

#[test]
fn errors_have_their_kind_and_name_the_path() {
    simulate(6, MIB, async |scene| {
        let client = &scene.client;
        client.create_dir_all("/d/e").await.unwrap();
        let long = format!("/d/{}", "x".repeat(2 * MIB));
        for (error, kind) in [
            (client.open("/d/none").await.unwrap_err(), ErrorKind::NotFound),
            (client.open("/d").await.unwrap_err(), ErrorKind::IsADirectory),
            (client.create("/d").await.unwrap_err(), ErrorKind::IsADirectory),
            (client.create_dir("/d").await.unwrap_err(), ErrorKind::AlreadyExists),
            (client.remove("/d").await.unwrap_err(), ErrorKind::DirectoryNotEmpty),
            (client.stat("relative/d").await.unwrap_err(), ErrorKind::InvalidInput),
            (client.stat(long).await.unwrap_err(), ErrorKind::InvalidInput),
        ] {
            assert_eq!(error.kind(), kind, "{error}");
            assert_eq!(error.to_string().matches("/d").count(), 1, "{error}");
        }
        client.remove_with("/d", RemoveOptions::new().recursive(true)).await.unwrap();
        assert_eq!(client.trash().await.unwrap()[0].path, "/d");
    });
}
