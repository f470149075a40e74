//! Feature levels, the digests of the masters' states, and the order of operators' orders.

use std::time::{Duration, SystemTime};

use gfs_client::cluster::Order;
use gfs_client::{Attributes, ErrorKind};
use gfs_schema::cluster::RegisterCall;
use gfs_schema::level::LEVEL_MAX;
use gfs_schema::master::{AdministerCall, Change, ChangeCall, RequestId};
use gfs_schema::peer::{AppendCall, Envelope, VoteCall};
use gfs_schema::raft::{Content, Entry, EntryId, Vote};
use gfs_schema::{ErrorCode, Message};
use gfs_tests::sim::{Cluster, Layout, events, levels};
use gfs_wire::{MasterLink, Security};

use crate::rig::*;

const PATIENCE: Duration = Duration::from_secs(5);

fn link(cluster: &Cluster) -> MasterLink {
    MasterLink::client(cluster.client_config().masters, PATIENCE, Security::default())
}

#[test]
fn what_needs_level_2_is_refused_until_every_server_supports_it_and_it_is_raised() {
    scenario(Layout { level: 1, ..three() }, async |cluster, client| {
        let bytes = put(client, "/f", SMALL).await;
        let early = Attributes::new().modified(SystemTime::UNIX_EPOCH - Duration::from_secs(1));
        let refusal = client.set_attributes("/f", early).await.unwrap_err();
        assert!(refusal.to_string().contains("finalize-upgrade"), "{refusal}");
        // A client that does not check the level itself.
        let request = RequestId { client: 1, sequence: 1, since: 0 };
        let purge = ChangeCall { request, change: Change::Purge { entries: Vec::new(), up_to: 0 } };
        let master = link(cluster);
        let answer = gfs_tests::sim::eventually("the leader answers", async || {
            master.call(&purge).await.err().filter(|it| it.code != ErrorCode::NotLeader)
        });
        assert!(answer.await.message.contains("needs feature level 2"));

        for absent in [cluster.servers().remove(0), followers(cluster).await.remove(0)] {
            absent.kill();
            await_status(client, "it is missed", |it| it.supported_level == 1).await;
            let refusal = client.administer(Order::RaiseLevel(2)).await.unwrap_err();
            assert!(refusal.to_string().contains(&absent.address()), "{refusal}");
            absent.start();
            await_status(client, "it is back", |it| it.supported_level == LEVEL_MAX).await;
        }
        let too_high = client.administer(Order::RaiseLevel(LEVEL_MAX + 1)).await.unwrap_err();
        assert_eq!(too_high.kind(), ErrorKind::InvalidInput);
        assert_eq!(client.status().await.unwrap().cluster.level, 1);

        client.administer(Order::RaiseLevel(2)).await.unwrap();
        client.set_attributes("/f", early).await.unwrap();
        cluster.nodes().iter().for_each(|node| node.restart());
        assert_eq!(client.status().await.unwrap().cluster.level, 2);
        assert_holds(client, "/f", &bytes).await;
    });
}

#[test]
fn the_simulator_finds_a_new_variant_and_a_new_field_in_a_log_entry() {
    use gfs_schema::log::{Action, Command};
    let later = |action| {
        let content = Content::Command(Command { action, ..Command::default() });
        levels::later_fields(&Entry { id: EntryId::default(), content }.encode())
    };
    let create = |modified_before_ns| {
        let attributes =
            gfs_schema::master::Attributes { modified_before_ns, ..Default::default() };
        Action::Change(Change::Create { path: "/f".into(), exclusive: true, attributes })
    };
    assert!(later(create(0)).is_empty());
    assert_eq!(later(create(1)), ["master.capnp:Attributes.modifiedBeforeNs"]);
    assert_eq!(later(Action::TakeDigest), ["stored/log.capnp:Action.takeDigest"]);
}

#[test]
#[should_panic = "nothing of level 2 comes before the level is raised"]
fn the_simulator_sees_the_entries_that_masters_store() {
    levels::watch();
    play(0, &Layout { level: 2, ..Layout::default() }, async |_, _| {});
}

#[test]
fn a_chunkserver_of_level_1_holds_the_level_back_and_is_refused_above_it() {
    for level in [1, 2] {
        play(0, &Layout { level, ..Layout::default() }, async |cluster, client| {
            let master =
                MasterLink::server(cluster.client_config().masters, PATIENCE, Security::default());
            let old = RegisterCall { address: "old:1".into(), ..RegisterCall::default() };
            let (refusal, cause) = match master.call(&old).await {
                Ok(_) => {
                    (client.administer(Order::RaiseLevel(2)).await.unwrap_err().to_string(), 1)
                }
                Err(refusal) => (refusal.message, 2),
            };
            assert!(
                cause == level && refusal.contains("level 2") && refusal.contains("level 1"),
                "{refusal}"
            );
        });
    }
}

#[test]
fn a_master_whose_state_differs_raises_an_alarm_and_does_not_lead() {
    scenario(three(), async |cluster, client| {
        await_event("digest_taken", 3).await;
        await_in_step(client).await;
        let odd = followers(cluster).await.remove(0);
        let (member, status) =
            (cluster.member_id(&odd).await.unwrap(), client.status().await.unwrap());
        assert!(status.masters.iter().all(|it| it.problem.is_empty()));

        // It gets a blank in the place of the leader's next entry, as if it had misread that.
        let peer = MasterLink::peer(odd.address(), PATIENCE, Security::default());
        let to = Envelope { cluster: status.cluster.id, member, format: 1 };
        let leader = cluster.member_id(&*cluster.leader().await).await.unwrap().0;
        let vote = Vote { leader, ..Vote::default() };
        let known =
            peer.call(&VoteCall { to, vote, trial: true, ..VoteCall::default() }).await.unwrap();
        let last = known.last.unwrap();
        let blank =
            Entry { id: EntryId { index: last.index + 1, ..last }, content: Content::Blank };
        let entries = vec![blank.encode().into()];
        let append = AppendCall {
            to,
            vote: known.vote,
            previous: Some(last),
            entries,
            ..Default::default()
        };
        assert!(!peer.call(&append).await.unwrap().conflict);
        client.create_dir("/lost on one").await.unwrap();

        client.administer(Order::HandOver(member)).await.unwrap();
        let is_named = |status: &gfs_client::cluster::Status| {
            let differing =
                status.masters.iter().filter(|it| it.problem.contains("differs from the majority"));
            differing.map(|it| (it.id, it.role)).eq([(member, gfs_client::cluster::Role::Follower)])
        };
        await_status(client, "the odd one is named, and follows", is_named).await;
        let offices = events::count("office_taken");
        cluster.leader().await.restart();
        await_event("office_taken", offices + 1).await;
        assert_ne!(events::last_machine("office_taken").unwrap(), odd.name());
        client.stat("/lost on one").await.unwrap();
    });
}

#[test]
fn an_attempt_that_arrives_late_does_not_undo_a_later_order() {
    scenario(servers(4), async |cluster, client| {
        let status = client.status().await.unwrap();
        let disk = status.servers[0].disks[0].info.id;
        let request = Some(RequestId { client: 1, sequence: 1, since: status.cluster.position });
        let drain =
            AdministerCall { order: Order::Drain { disks: vec![disk], draining: true }, request };
        link(cluster).call(&drain).await.unwrap();
        client.administer(Order::Drain { disks: vec![disk], draining: false }).await.unwrap();
        cluster.master.restart();
        client.status().await.unwrap();
        assert_eq!(link(cluster).call(&drain).await.unwrap_err().code, ErrorCode::UnknownOutcome);
        assert!(!disk_status(&client.status().await.unwrap(), disk).unwrap().draining);
    });
}
