//! Small files whose chunk is stored first and attached afterwards, by honest clients and by liars.

use std::time::Duration;

use futures::future::join;
use gfs_client::{Client, ErrorKind, Quota};
use gfs_schema::bulk::{Answer, Operation, Stage};
use gfs_schema::common::Replica;
use gfs_schema::master::{Change, ChangeCall, Location, NodeRef, RequestId, Staged, TicketsCall};
use gfs_schema::{ErrorCode, Payload, Result};
use gfs_tests::sim::{Cluster, Layout, events, eventually, pattern};
use gfs_wire::{MasterLink, Peers, Security};

use crate::cuts::{at_every_step, cut_during};
use crate::rig::*;

const SIZE: usize = 20_000;
const PATIENCE: Duration = Duration::from_secs(5);

/// Speaks the protocol itself, and keeps to no rule.
struct Stranger {
    master: MasterLink,
    peers: Peers,
}

impl Stranger {
    fn of(cluster: &Cluster) -> Self {
        let master =
            MasterLink::client(cluster.client_config().masters, PATIENCE, Security::default());
        Self { master, peers: Peers::new(PATIENCE, Security::default()) }
    }

    async fn tickets(&self, count: u32) -> Vec<Location> {
        let call = TicketsCall { place: NodeRef::Path("/any".into()), count };
        eventually("the leader answers", async || self.master.call(&call).await.ok()).await.tickets
    }

    async fn ticket(&self) -> Location {
        self.tickets(1).await.remove(0)
    }

    async fn stage_on(&self, ticket: &Location, on: &[Replica], data: &[u8]) -> Result<Staged> {
        let stage = Stage { version: ticket.chunk.version, chain: on[1..].to_vec() };
        let data = Payload::new(data.to_vec().into());
        let (length, checksum) = (data.len(), data.checksum());
        match self.peers.call_at(&on[0], ticket, Operation::Stage(stage), data).await?.0 {
            Answer::Vouchers(vouchers) => {
                Ok(Staged { handle: ticket.chunk.handle, length, checksum, vouchers, goal: 0 })
            }
            answer => panic!("{answer:?}"),
        }
    }

    async fn stage(&self, data: &[u8]) -> Staged {
        let ticket = self.ticket().await;
        self.stage_on(&ticket, &ticket.replicas, data).await.unwrap()
    }

    /// Returns the code of the master's verdict, if that is a refusal.
    async fn attach(&self, sequence: u64, path: &'static str, chunk: &Staged) -> Option<ErrorCode> {
        let (path, chunk, attributes) = (path.into(), chunk.clone(), Default::default());
        let change = Change::PutStaged { path, chunk, replace: false, attributes };
        let call = ChangeCall { request: RequestId { client: 1, sequence, since: 0 }, change };
        let verdict = async || match self.master.call(&call).await {
            Err(error) if error.retry != gfs_schema::Retry::Never => None,
            outcome => Some(outcome.err().map(|error| error.code)),
        };
        eventually("the leader decides", verdict).await
    }
}

async fn position(client: &Client) -> u64 {
    client.status().await.unwrap().cluster.position
}

async fn assert_absent(client: &Client, path: &str) {
    assert_eq!(client.stat(path).await.unwrap_err().kind(), ErrorKind::NotFound);
}

#[test]
fn a_small_file_takes_one_log_entry_and_can_be_changed_like_any_other() {
    scenario(Layout::default(), async |_, client| {
        let bytes = pattern(1, SIZE);
        client.put("/first", &bytes).await.unwrap();
        let before = position(client).await;
        for path in ["/appended", "/patched", "/cut"] {
            client.put(path, &bytes).await.unwrap();
        }
        assert_eq!((position(client).await - before, events::count("chunk_staged")), (3, 4));

        client.snapshot("/patched", "/copy").await.unwrap();
        write(client, "/patched", 10, b"patch").await.unwrap();
        let log = client.open("/appended").await.unwrap();
        assert_eq!(log.append(b"record").await.unwrap(), SIZE as u64);
        log.close().await.unwrap();
        client.open("/cut").await.unwrap().set_len(7000).await.unwrap();
        write(client, "/cut", 9000, b"far").await.unwrap();
        for (path, expected) in [
            ("/copy", bytes.clone()),
            ("/patched", patched(&bytes, 10, b"patch")),
            ("/appended", patched(&bytes, SIZE, b"record")),
            ("/cut", patched(&bytes[..7000], 9000, b"far")),
        ] {
            await_whole(client, path).await;
            assert_holds(client, path, &expected).await;
        }
    });
}

#[test]
fn a_file_that_grows_between_flushes_keeps_its_readers_and_its_chunk() {
    scenario(Layout::default(), async |_, client| {
        let (file, bytes) = (client.create("/f").await.unwrap(), pattern(1, 4 * SIZE));
        let (mut readers, mut handles) = (Vec::new(), Vec::new());
        for (start, end) in [(0, 100), (100, SIZE), (SIZE, 2 * SIZE), (2 * SIZE, 4 * SIZE)] {
            file.write_at(start as u64, &bytes[start..end]).await.unwrap();
            file.flush().await.unwrap();
            readers.push((end, client.open("/f").await.unwrap()));
            handles.extend(client.locate("/f").await.unwrap().iter().map(|it| it.chunk.handle));
        }
        file.close().await.unwrap();
        // A backup may name the chunk at any of those moments.
        assert_eq!((events::count("chunk_staged"), &handles[..]), (1, &[handles[0]; 3][..]));
        for (end, reader) in readers {
            assert!(reader.read_bytes_at(0, end).await.unwrap().concat() == bytes[..end]);
        }
        assert_holds(client, "/f", &bytes).await;
    });
}

#[test]
fn a_staged_chunk_never_replaces_what_another_writer_has_stored() {
    for (own_start, theirs) in [(0, 10), (0, SIZE), (100, 10), (100, 3 * SIZE)] {
        play(0, &Layout::default(), async |cluster, client| {
            let (file, bytes) = (client.create("/f").await.unwrap(), pattern(1, 2 * SIZE));
            let other = cluster.client().await;
            file.write_at(0, &bytes[..own_start]).await.unwrap();
            file.flush().await.unwrap();
            let offset = if own_start == 0 { 2 * SIZE + theirs } else { theirs };
            write(&other, "/f", offset, b"theirs").await.unwrap();
            file.write_at(own_start as u64, &bytes[own_start..]).await.unwrap();
            file.close().await.unwrap();
            assert_holds(client, "/f", &patched(&bytes, offset, b"theirs")).await;
            assert_eq!(events::count("staged_chunk_refused"), 1);
        });
    }
}

#[test]
fn power_cut_at_each_step_leaves_the_old_file_or_the_new_one_and_no_orphan() {
    for (watched, victims) in [(0, &[0, 1, 2, 3][..]), (1, &[0, 1, 2, 3]), (1, &[1, 2])] {
        at_every_step(3, async |cluster, client, steps| {
            let (old, new) = (put(client, "/f", 100).await, pattern(2, SIZE));
            let replace = async |client: Client| client.put("/f", &pattern(2, SIZE)).await.unwrap();
            let done = cut_during(cluster, (watched, steps), victims, replace).await;
            cluster.nodes().iter().for_each(|node| node.start());
            await_whole(client, "/f").await;
            let found = get(client, "/f").await.unwrap();
            assert!(found == new || (found == old && !done));
            let replicas = if found == new { 3 } else { 0 };
            until("only the file's replicas are left", || stored(cluster) == replicas).await;
            done
        });
    }
}

#[test]
fn a_change_of_leader_at_any_moment_stores_the_file_once() {
    for seed in 0..24 {
        play(seed, &three(), async |cluster, client| {
            let (bytes, leader) = (pattern(seed, SIZE), cluster.leader().await);
            client.put("/first", &bytes).await.unwrap();
            let fail = async {
                await_event("chunk_staged", 2).await;
                gfs_host::sleep(Duration::from_micros(seed * seed * 10)).await;
                leader.machine.cut_power();
            };
            join(client.put_new("/f", &bytes), fail).await.0.unwrap();
            leader.start();
            await_whole(client, "/f").await;
            assert_holds(client, "/f", &bytes).await;
            until("no orphan is left", || stored(cluster) == 6).await;
        });
    }
}

#[test]
fn a_ticket_dies_with_its_leader_but_the_reply_to_its_use_does_not() {
    scenario(Layout::default(), async |cluster, client| {
        let (stranger, bytes) = (Stranger::of(cluster), pattern(1, SIZE));
        let (used, unused) = (stranger.stage(&bytes).await, stranger.stage(&bytes).await);
        assert_eq!(stranger.attach(1, "/f", &used).await, None);
        cluster.master.restart();
        assert_eq!(stranger.attach(1, "/f", &used).await, None);
        assert_eq!(stranger.attach(2, "/g", &unused).await, Some(ErrorCode::NotAttached));
        until("the unused chunk is collected", || stored(cluster) == 3).await;
        assert_holds(client, "/f", &bytes).await;
    });
}

#[test]
fn collection_spares_a_staged_chunk_for_just_as_long_as_it_can_be_attached() {
    let mut outcomes = [0, 0];
    for step in 0..16 {
        let attached = std::cell::Cell::new(false);
        play(step, &Layout::default(), async |cluster, client| {
            let (stranger, bytes) = (Stranger::of(cluster), pattern(1, SIZE));
            let chunk = stranger.stage(&bytes).await;
            gfs_host::sleep(Duration::from_millis(1500 + 75 * step)).await;
            attached.set(stranger.attach(1, "/f", &chunk).await.is_none());
            idle(10).await;
            assert_eq!(stored(cluster), if attached.get() { 3 } else { 0 });
            if attached.get() {
                assert_holds(client, "/f", &bytes).await;
                assert_eq!(events::count("clone_done"), 0);
            }
        });
        outcomes[usize::from(attached.get())] += 1;
    }
    assert!(outcomes.iter().all(|&count| count > 0), "{outcomes:?}");
}

#[test]
fn a_chunk_is_attached_only_once_and_only_as_two_disks_have_vouched_for_it() {
    play(0, &Layout::default(), async |cluster, client| {
        let (stranger, bytes) = (Stranger::of(cluster), pattern(1, SIZE));
        let other = stranger.stage(&pattern(2, SIZE)).await;
        let lies: [&dyn Fn(&mut Staged); 8] = [
            &|it| it.vouchers.truncate(1),
            &|it| it.vouchers = vec![it.vouchers[0].clone(); 3],
            &|it| it.vouchers.iter_mut().for_each(|it| it.signature = vec![0; 32].into()),
            &|it| it.vouchers.clone_from(&other.vouchers),
            &|it| it.length += 1,
            &|it| it.length -= 1,
            &|it| it.checksum ^= 1,
            &|it| (it.handle.0, it.goal) = (it.handle.0 + 1, 3),
        ];
        for (sequence, lie) in (1..).zip(lies) {
            let mut chunk = stranger.stage(&bytes).await;
            lie(&mut chunk);
            assert_eq!(stranger.attach(sequence, "/f", &chunk).await, Some(ErrorCode::NotAttached));
        }
        assert_absent(client, "/f").await;

        let chunk = stranger.stage(&bytes).await;
        assert_eq!(stranger.attach(20, "/f", &chunk).await, None);
        assert_eq!(stranger.attach(21, "/twin", &chunk).await, Some(ErrorCode::NotAttached));
        until("only the file's replicas are left", || stored(cluster) == 3).await;
        assert_holds(client, "/f", &bytes).await;
    });
}

#[test]
fn other_bytes_on_one_of_a_ticket_s_disks_are_never_read_and_get_replaced() {
    for (seed, is_late) in [(0, false), (1, false), (2, true), (3, true)] {
        play(seed, &Layout::default(), async |cluster, client| {
            let (stranger, bytes, wrong) = (Stranger::of(cluster), pattern(1, SIZE), [7; SIZE]);
            let ticket = stranger.ticket().await;
            let (honest, third) = ticket.replicas.split_at(2);
            let mut chunk = stranger.stage_on(&ticket, honest, &bytes).await.unwrap();
            if !is_late {
                let mut odd = stranger.stage_on(&ticket, third, &wrong).await.unwrap();
                chunk.vouchers.append(&mut odd.vouchers);
            }
            assert_eq!(stranger.attach(1, "/f", &chunk).await, None);
            // Repair may have been quicker.
            drop(stranger.stage_on(&ticket, third, &wrong).await);
            let refusal = stranger.stage_on(&ticket, honest, &wrong).await.unwrap_err();
            assert_eq!(refusal.code, ErrorCode::Exists);
            for _ in 0..20 {
                assert_holds(&cluster.client().await, "/f", &bytes).await;
            }
            await_whole(client, "/f").await;
            honest.iter().for_each(|it| cluster.find(it.disk).0.kill());
            assert_holds(client, "/f", &bytes).await;
        });
    }
}

#[test]
fn tickets_bound_what_a_caller_can_store_without_a_file() {
    play(0, &Layout { disk_bytes: 64 << 20, ..servers(4) }, async |cluster, client| {
        let stranger = Stranger::of(cluster);
        let tickets = stranger.tickets(1000).await;
        assert!((8..=16).contains(&tickets.len()), "{} tickets", tickets.len());
        assert!(stranger.tickets(1).await.is_empty());

        let ticket = &tickets[0];
        let mut replicas = tickets.iter().flat_map(|it| it.replicas.clone());
        let elsewhere = replicas.find(|it| !holders(ticket).contains(&it.disk)).unwrap();
        for (on, size) in [(elsewhere, SIZE), (ticket.replicas[0].clone(), CHUNK + 1)] {
            let refusal = stranger.stage_on(ticket, &[on], &vec![1; size]).await.unwrap_err();
            assert_eq!(refusal.code, ErrorCode::Denied);
        }
        client.put("/f", &[1; SIZE]).await.unwrap();
        assert_holds(client, "/f", &[1; SIZE]).await;

        await_event("ticket_expired", tickets.len() as u64).await;
        idle(1).await;
        let refusal = stranger.stage_on(ticket, &ticket.replicas, b"late").await.unwrap_err();
        assert_eq!((refusal.code, stored(cluster)), (ErrorCode::Expired, 3));
        assert!(!stranger.tickets(1).await.is_empty());
    });
}

#[test]
fn each_file_gets_its_own_goal_and_keeps_within_its_quota() {
    scenario(servers(5), async |cluster, client| {
        for (directory, goal) in [("/one", 1), ("/five", 5)] {
            client.create_dir(directory).await.unwrap();
            client.set_goal(directory, goal).await.unwrap();
        }
        client.set_quota("/one", Quota::new().bytes(4 * SIZE as u64)).await.unwrap();
        for number in 0..4 {
            for (directory, goal) in [("/one", 1), ("/five", 5)] {
                let path = format!("{directory}/{number}");
                client.put(&path, &[1; SIZE]).await.unwrap();
                assert_eq!(first_chunk(client, &path).await.replicas.len(), goal);
            }
        }
        let refusal = client.put("/one/more", &[1; SIZE]).await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::QuotaExceeded);
        assert_absent(client, "/one/more").await;
        until("no orphan is left", || stored(cluster) == 4 * (1 + 5)).await;
    });
}

#[test]
fn a_dead_or_silent_server_costs_no_put_and_no_copy() {
    for (seed, victim) in (0..6).zip([0, 1, 2].into_iter().cycle()) {
        play(seed, &servers(4), async |cluster, client| {
            let server = cluster.servers().remove(victim);
            for number in 0..12 {
                match (number, seed % 2) {
                    (4, 0) => server.kill(),
                    (4, _) => server.process().unwrap().pause(),
                    _ => {}
                }
                client.put(format!("/{number}"), &pattern(number, SIZE)).await.unwrap();
            }
            server.restart();
            for number in 0..12 {
                await_whole(client, &format!("/{number}")).await;
                assert_holds(client, &format!("/{number}"), &pattern(number, SIZE)).await;
            }
        });
    }
}

#[test]
fn a_staged_chunk_shows_up_a_master_that_is_older_than_its_ticket() {
    scenario(Layout::default(), async |cluster, client| {
        let (master, folder) = (&cluster.master, cluster.master.drive(0).path);
        client.put("/old", &[1; SIZE]).await.unwrap();
        let old = master.machine.copy_out(&folder);
        client.create_dir("/new").await.unwrap();
        cluster.client().await.put("/new/f", &[2; SIZE]).await.unwrap();
        master.kill();
        master.machine.copy_in(&folder, &old);
        master.start();
        await_status(client, "it is held", |it| !it.alarms.is_empty() && !it.writable).await;
        idle(30).await;
        assert_eq!((events::count("chunk_staged"), stored(cluster)), (2, 6));
    });
}

#[test]
fn nothing_is_staged_at_level_1() {
    play(0, &Layout { level: 1, ..Layout::default() }, async |cluster, client| {
        client.put("/f", &[1; SIZE]).await.unwrap();
        put(client, "/g", SIZE).await;
        assert_eq!(events::count("chunk_staged") + events::count("tickets_refused"), 0);
        let call = TicketsCall { place: NodeRef::Path("/h".into()), count: 1 };
        let refusal = Stranger::of(cluster).master.call(&call).await.unwrap_err();
        assert!(refusal.message.contains("needs feature level 2"), "{refusal}");
    });
}
