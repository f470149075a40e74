//! Adding, removing and replacing masters, and handing over.

use std::time::Duration;

use futures::future::try_join_all;
use futures::join;
use gfs_client::cluster::{MemberId, Order, Role};
use gfs_client::{Client, Config};
use gfs_tests::sim::{Cluster, Layout, Node, events, eventually};

use crate::cuts::{at_every_step_in, log_file, tear_next_record};
use crate::rig::*;

async fn refusal(client: &Client, order: Order) -> String {
    client.administer(order).await.unwrap_err().to_string()
}

async fn id(cluster: &Cluster<'_>, master: &Node) -> MemberId {
    cluster.member_id(master).await.unwrap()
}

async fn voters(cluster: &Cluster<'_>) -> usize {
    cluster.members().await.iter().filter(|it| it.role != Role::NonVoting).count()
}

#[test]
fn a_wiped_master_does_not_vote_until_it_is_added_again() {
    scenario(three(), async |cluster, client| {
        let (leader, others) = (cluster.leader().await, followers(cluster).await);
        let (wiped, behind, old) = (&others[0], &others[1], id(cluster, &others[0]).await);
        behind.kill();
        client.create_dir("/acknowledged").await.unwrap();
        // Only the leader has it now. The other two together must not elect one without it.
        leader.kill();
        cluster.make_spare(wiped).await.unwrap();
        behind.start();
        let offices = events::count("office_taken");
        idle(30).await;
        assert_eq!(events::count("office_taken"), offices);
        assert!(events::count("master_mistaken_for_another") > 0);

        leader.start();
        client.stat("/acknowledged").await.unwrap();
        let address = wiped.address();
        let add = Order::AddMaster { address: address.clone(), voter: true };
        assert!(refusal(client, add).await.contains("replace-master"));
        client.administer(Order::ReplaceMaster { old, address }).await.unwrap();
        assert_eq!((voters(cluster).await, cluster.members().await.len()), (3, 3));
        leader.kill();
        client.rename("/acknowledged", "/kept").await.unwrap();
    });
}

#[test]
fn a_damaged_log_is_refused_and_the_master_is_rebuilt_from_its_peers() {
    scenario(Layout { checkpoint_log_bytes: 1 << 30, ..three() }, async |cluster, client| {
        let follower = followers(cluster).await.remove(0);
        let bytes = put(client, "/f", 3 * CHUNK).await;
        idle(1).await;
        follower.kill();
        follower.machine.flip_bits(log_file(&follower), 4 * 4096 + 32, 1);
        follower.start();
        let exit = eventually("it exits", async || follower.take_exit()).await;
        assert!(exit.message.contains("replace-master"), "{exit}");
        cluster.replace_master(&follower).await;
        client.administer(Order::HandOver(id(cluster, &follower).await)).await.unwrap();
        assert_eq!(cluster.leader().await.name(), follower.name());
        assert_holds(client, "/f", &bytes).await;
    });
}

#[test]
fn a_master_with_half_a_record_at_the_end_of_its_log_rejoins_unaided() {
    scenario(Layout { checkpoint_log_bytes: 1 << 30, ..three() }, async |cluster, client| {
        let follower = followers(cluster).await.remove(0);
        await_in_step(client).await;
        let name = format!("/{}", "x".repeat(200));
        tear_next_record(&follower, async || client.create_dir(&name).await.unwrap()).await;
        follower.start();
        client.administer(Order::HandOver(id(cluster, &follower).await)).await.unwrap();
        assert_eq!(cluster.leader().await.name(), follower.name());
        client.stat(&name).await.unwrap();
        assert_eq!(events::count("master_log_torn"), 1);
    });
}

#[test]
fn a_power_cut_at_any_step_of_catching_up_from_a_checkpoint_is_recovered_from() {
    at_every_step_in(&three(), 1, async |cluster, client, steps| {
        let follower = followers(cluster).await.remove(0);
        follower.machine.isolate();
        for number in 0..20 {
            client.create_dir(format!("/{number}")).await.unwrap();
        }
        idle(3).await;
        let (machine, disk) = (follower.machine.clone(), follower.drive(0).disk);
        disk.after_changes(steps, move || machine.cut_power());
        follower.machine.rejoin();
        idle(5).await;
        let was_spared = disk.cancel_action();
        follower.start();
        client.administer(Order::HandOver(id(cluster, &follower).await)).await.unwrap();
        assert_eq!(client.list("/").await.unwrap().len(), 20);
        assert!(events::count("master_checkpoint_sent") > 0 && follower.take_exit().is_none());
        was_spared
    });
}

#[test]
fn a_log_or_checkpoint_of_many_messages_reaches_a_new_master() {
    for (checkpoint_log_bytes, transfers) in [(1 << 30, false), (1 << 20, true)] {
        play(0, &Layout { checkpoint_log_bytes, ..Layout::default() }, async |cluster, client| {
            let deep = format!("/{}", "d".repeat(250)).repeat(8);
            client.create_dir_all(&deep).await.unwrap();
            let name = |number| format!("{deep}/{number:04}{}", "x".repeat(240));
            try_join_all((0..5000).map(|number| client.create_dir(name(number)))).await.unwrap();
            let newcomer = cluster.add_master(true).await;
            client.administer(Order::HandOver(id(cluster, &newcomer).await)).await.unwrap();
            assert_eq!(client.list(&deep).await.unwrap().len(), 5000);
            assert_eq!(events::count("master_checkpoint_received") > 0, transfers);
        });
    }
}

#[test]
fn clients_and_chunkservers_follow_a_group_that_moves_to_other_machines() {
    scenario(Layout::default(), async |cluster, _| {
        let client = cluster.client_with(Config::new([cluster.master.address()])).await;
        let bytes = put(&client, "/f", CHUNK).await;
        let mut old = cluster.master.clone();
        for round in 0..3 {
            let new = cluster.add_spare().await;
            let order =
                Order::ReplaceMaster { old: id(cluster, &old).await, address: new.address() };
            client.administer(order).await.unwrap();
            idle(1).await;
            old.kill();
            put(&client, &format!("/{round}"), CHUNK).await;
            assert_holds(&client, "/f", &bytes).await;
            old = new;
        }
        assert_eq!((cluster.members().await.len(), events::count("replica_copied")), (1, 0));
    });
}

#[test]
fn a_change_of_members_outlives_the_leader_at_any_step() {
    at_every_step_in(&three(), 1, async |cluster, client, steps| {
        let (leader, spare) = (cluster.leader().await, cluster.add_spare().await);
        let old = id(cluster, &followers(cluster).await[0]).await;
        let machine = leader.machine.clone();
        leader.drive(0).disk.after_changes(steps, move || machine.cut_power());
        let revive = async {
            idle(3).await;
            let was_spared = leader.drive(0).disk.cancel_action();
            leader.start();
            was_spared
        };
        let order = Order::ReplaceMaster { old, address: spare.address() };
        let (replaced, was_spared) = join!(client.administer(order), revive);
        replaced.unwrap();
        await_in_step(client).await;
        let members = cluster.members().await;
        assert!(members.len() == 3 && members.iter().all(|it| it.id != old));
        assert_eq!(voters(cluster).await, 3);
        was_spared
    });
}

#[test]
fn a_group_shrinks_to_one_even_when_the_leader_is_what_goes() {
    scenario(three(), async |cluster, client| {
        for left in [2, 1] {
            let leader = cluster.leader().await;
            client.administer(Order::RemoveMaster(id(cluster, &leader).await)).await.unwrap();
            assert_eq!(cluster.members().await.len(), left);
            // It keeps running, and must do no harm.
            idle(10).await;
            put(client, &format!("/{left}"), 5 * KIB).await;
        }
        let last = cluster.leader().await;
        let order = Order::RemoveMaster(id(cluster, &last).await);
        assert!(refusal(client, order).await.contains("only master"));
        last.restart();
        assert_eq!(client.list("/").await.unwrap().len(), 2);
    });
}

#[test]
fn a_master_without_a_vote_neither_leads_nor_counts_until_it_is_given_one() {
    scenario(Layout::default(), async |cluster, client| {
        let other = cluster.add_master(false).await;
        let hand_over = Order::HandOver(id(cluster, &other).await);
        assert!(refusal(client, hand_over.clone()).await.contains("does not vote"));
        other.kill();
        client.create_dir("/alone").await.unwrap();
        other.start();
        client
            .administer(Order::AddMaster { address: other.address(), voter: true })
            .await
            .unwrap();
        client.administer(hand_over).await.unwrap();
        client
            .administer(Order::AddMaster { address: other.address(), voter: false })
            .await
            .unwrap();
        assert_eq!((cluster.leader().await.name(), voters(cluster).await), ("master", 1));
    });
}

#[test]
fn orders_that_would_harm_the_group_are_refused() {
    scenario(three(), async |cluster, client| {
        let (others, spare) = (followers(cluster).await, cluster.add_spare().await);
        let add = || Order::AddMaster { address: spare.address(), voter: true };
        spare.kill();
        assert!(refusal(client, add()).await.contains(&spare.address()));

        let folder = spare.drive(0).path;
        spare.machine.copy_in(&folder, &others[0].machine.copy_out(&folder));
        spare.start();
        idle(1).await;
        assert!(refusal(client, add()).await.contains("copy"));

        spare.kill();
        spare.machine.remove_all(&folder);
        let format = async move { gfs_control::format(&folder, CHUNK as u64).await };
        spare.machine.process("format").run(format).await.unwrap().unwrap();
        spare.start();
        idle(1).await;
        assert!(refusal(client, add()).await.contains("another cluster"));

        spare.kill();
        others[0].kill();
        gfs_host::sleep(Duration::from_secs(3)).await;
        let (down, up) = (id(cluster, &others[0]).await, id(cluster, &others[1]).await);
        assert!(refusal(client, Order::RemoveMaster(up)).await.contains("no majority"));
        assert!(refusal(client, Order::HandOver(down)).await.contains("does not answer"));
        assert_eq!(voters(cluster).await, 3);
    });
}

#[test]
fn a_master_that_has_moved_is_followed_to_its_new_address() {
    scenario(three(), async |cluster, client| {
        let (old, new) = (followers(cluster).await.remove(0), cluster.add_spare().await);
        let (member, folder) = (id(cluster, &old).await, old.drive(0).path);
        [&old, &new].iter().for_each(|master| master.kill());
        new.machine.copy_in(&folder, &old.machine.copy_out(&folder));
        new.start();
        until("it notices", || events::count("master_misplaced") > 0).await;
        client.administer(Order::AddMaster { address: new.address(), voter: true }).await.unwrap();
        client.administer(Order::HandOver(member)).await.unwrap();
        assert_eq!(cluster.leader().await.name(), new.name());
        put(client, "/f", CHUNK).await;
    });
}
