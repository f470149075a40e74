//! Many `gfs append` processes on one file, in calm and in trouble.

use std::collections::VecDeque;
use std::io::Write;

use gfs_tests::cluster::{Cluster, Producers, assert_same, seeded, until};
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::{KIB, setup};

#[test]
fn sixteen_appenders_leave_every_line_once_while_tail_follows() {
    let cluster = setup().chunk_bytes(16 * KIB).start();
    cluster.gfs("append /log").ok();
    let mut tail = cluster.gfs("tail -f --offset 0 /log").spawn();
    let mut producers = Producers::start(&cluster, "/log", 16);
    until("tail has followed over 30 chunks", || {
        producers.wait_for_progress();
        tail.assert_running();
        tail.stdout_bytes() > 30 * 16 * KIB as u64
    });
    let file = producers.finish(&cluster);
    until("tail has caught up", || tail.stdout_bytes() >= file.len() as u64);
    assert_same(&tail.stdout(), &file, "what tail printed");
    cluster.gfs("fsck --deep").ok();
}

#[test]
fn a_line_is_sent_as_it_arrives_and_the_last_one_gets_its_newline() {
    let cluster = setup().start();
    let mut append = cluster.gfs("append --offsets /log").spawn();
    let mut input = append.stdin();
    input.write_all(b"first\n\nunfin").unwrap();
    append.wait_for_line("6");
    cluster.assert_holds("/log", b"first\n\n");
    input.write_all(b"ished").unwrap();
    drop(input);
    assert_eq!(append.finish().expect(0).stdout, b"0\n6\n7\n");
    cluster.assert_holds("/log", b"first\n\nunfinished\n");
    let reported = cluster.gfs("append --offsets /log").input("last").json();
    assert_eq!(reported, serde_json::json!({ "offset": 18 }));
}

#[derive(Clone, Copy)]
enum Fault {
    Killed(usize),
    Paused(usize),
}

impl Fault {
    fn server(self) -> usize {
        let (Self::Killed(server) | Self::Paused(server)) = self;
        server
    }

    fn heal(self, cluster: &mut Cluster) {
        match self {
            Self::Killed(server) => cluster.restart(server).unwrap(),
            Self::Paused(server) => cluster.resume(server),
        }
    }
}

#[test]
fn a_hundred_kills_and_pauses_leave_every_record_exactly_once() {
    let timers = "--peer-timeout 400ms";
    let mut cluster = setup().chunkservers(5).chunk_bytes(256 * KIB).master_args(timers).start();
    let (mut random, mut faults) = (seeded(5), VecDeque::<Fault>::new());
    let mut producers = Producers::start(&cluster, "/log", 16);
    producers.wait_for_progress();
    for _ in 0..100 {
        // The last chunk's members count twice, since the appenders depend on them.
        let members = cluster.chunks("/log").pop().unwrap().replicas;
        let members = members.iter().filter_map(|replica| cluster.index_of(&replica.address));
        let mut candidates: Vec<_> = cluster.chunkservers().chain(members).collect();
        candidates.retain(|&server| faults.iter().all(|fault| fault.server() != server));
        let server = *candidates.choose(&mut random).unwrap();
        if random.random_bool(0.6) {
            cluster.kill(server);
            faults.push_back(Fault::Killed(server));
        } else {
            cluster.pause(server);
            faults.push_back(Fault::Paused(server));
        }
        // Two faults may hold the only two members of a chunk, so only one is left to be overcome.
        if faults.len() == 2 {
            faults.pop_front().unwrap().heal(&mut cluster);
        }
        if random.random_bool(0.7) {
            producers.wait_for_progress();
        }
    }
    faults.into_iter().for_each(|fault| fault.heal(&mut cluster));
    let file = producers.finish(&cluster);
    cluster.wait_until_healthy();
    cluster.assert_holds("/log", &file);
}
