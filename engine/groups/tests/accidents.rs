//! How a log of groups ends, after each kind of accident.

use std::path::Path;
use std::rc::Rc;

use gfs_groups::{End, Scanner, Step, Writer};
use gfs_host::fs::{self, File, OpenMode};
use gfs_machine::{Machine, World};

const LOG: &str = "/disk/log";
const SECRET: u64 = 0x5ec2e7;

/// A simulated machine with one empty disk.
struct Rig {
    machine: Machine,
    medium: gfs_machine::Disk,
    _world: World,
}

impl Rig {
    fn new(seed: u64) -> Self {
        let world = World::new(seed);
        let machine = world.add_machine("server");
        Self { medium: machine.add_disk("/disk", 1 << 30), machine, _world: world }
    }

    fn cycle_power(&self) {
        self.machine.cut_power();
        self.machine.power_on();
    }
}

fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut dice = fastrand::Rng::with_seed(seed);
    (0..length).map(|_| dice.u8(..)).collect()
}

async fn open() -> Rc<dyn File> {
    let file = fs::open(Path::new(LOG), OpenMode { create: true, direct: true }).await.unwrap();
    fs::sync_dir(Path::new("/disk")).await.unwrap();
    file
}

async fn writer(secret: u64) -> Writer {
    Writer::at(open().await, secret, Default::default())
}

/// A log whose groups take two sectors each.
fn log_of(seed: u64, groups: u64) -> Rig {
    let rig = Rig::new(seed);
    rig.machine.block_on(async {
        let mut writer = writer(SECRET).await;
        for index in 0..groups {
            writer.append(&[noise(index, 5000), Vec::new()]).await.unwrap();
        }
    });
    rig
}

/// The number of groups before the first end, and that end.
fn scan(rig: &Rig, secret: u64) -> (u64, End) {
    rig.machine.block_on(async {
        let (mut scanner, mut count) = (Scanner::new(open().await, secret).await.unwrap(), 0);
        loop {
            match scanner.next().await.unwrap() {
                Step::Group(records) => assert_eq!(records, [noise(count, 5000), Vec::new()]),
                Step::End(end) => return (count, end),
            }
            count += 1;
        }
    })
}

#[test]
fn damage_is_a_torn_end_only_in_the_last_group() {
    assert_eq!(scan(&log_of(1, 3), SECRET), (3, End::Clean));
    for within in [0, 9, 17, 30, 4500] {
        for (group, end) in [(0, End::Gap), (1, End::Gap), (2, End::Torn)] {
            let rig = log_of(1, 3);
            rig.machine.flip_bits(LOG, group * 8192 + within, 1);
            assert_eq!(scan(&rig, SECRET), (group, end));
        }
    }
}

#[test]
fn the_end_marker_exposes_the_loss_of_the_last_two_groups() {
    let rig = log_of(1, 3);
    rig.machine.flip_bits(LOG, 8192, 1);
    rig.machine.flip_bits(LOG, 16384, 1);
    assert_eq!(scan(&rig, SECRET), (1, End::Gap));
}

#[test]
fn a_power_cut_never_looks_like_a_gap() {
    let mut ends = Vec::new();
    for seed in 0..60 {
        let rig = Rig::new(seed);
        rig.machine.try_block_on(async {
            let mut writer = writer(SECRET).await;
            writer.append(&[noise(0, 5000), Vec::new()]).await.unwrap();
            writer.append_unsynced(&[noise(1, 5000), Vec::new()]).await.unwrap();
        });
        rig.cycle_power();
        let (count, end) = scan(&rig, SECRET);
        assert!(count >= 1 && end != End::Gap);
        ends.push((count, end));
    }
    assert!(
        [(1, End::Clean), (1, End::Torn), (2, End::Clean)].iter().all(|end| ends.contains(end))
    );
}

#[test]
fn neither_old_contents_nor_a_moved_group_pass_for_a_group() {
    let rig = log_of(1, 3);
    let old = rig.machine.read_file(LOG).unwrap();
    let record = [noise(0, 5000), Vec::new()];
    rig.machine.block_on(async { writer(SECRET + 1).await.append(&record).await }).unwrap();
    assert_eq!(scan(&rig, SECRET + 1), (1, End::Clean));
    rig.machine.write_file(LOG, &[&[0; 4096][..], &old].concat());
    assert_eq!(scan(&rig, SECRET), (0, End::Torn));
}

#[test]
fn the_next_group_takes_the_place_of_a_failed_one() {
    let rig = Rig::new(1);
    rig.machine.block_on(async {
        let mut writer = writer(SECRET).await;
        rig.medium.fail_syncs(1);
        writer.append(&[noise(9, 50_000)]).await.unwrap_err();
        assert_eq!(writer.position().offset, 0);
        writer.append(&[noise(0, 5000), Vec::new()]).await.unwrap();
    });
    assert_eq!(scan(&rig, SECRET), (1, End::Clean));
}
