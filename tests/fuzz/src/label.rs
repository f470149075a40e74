//! The labels of disks and of masters. A folder that is refused is left as it was.

use std::path::Path;

use gfs_machine::{Machine, World};
use gfs_schema::ClusterId;
use gfs_store::{Disk, Options};

use crate::input::{mode_of, seal};
use crate::master_log;

const DIR: &str = master_log::DIR;
const SEALED: u8 = 1;
const OF_MASTER: u8 = 2;
const SECTOR_BYTES: usize = 4096;

fn formatted(world: &World, mode: u8) -> Machine {
    if mode & OF_MASTER != 0 {
        return master_log::formatted(world);
    }
    let machine = world.add_machine("fuzz");
    machine.block_on(gfs_store::format(Path::new(DIR), ClusterId(1))).unwrap();
    machine
}

pub fn feed(input: &[u8]) -> bool {
    let (world, (mode, rest)) = (World::new(0), mode_of(input));
    let (machine, mut label) = (formatted(&world, mode), rest.to_vec());
    if mode & SEALED != 0 {
        label.resize(if mode & OF_MASTER == 0 { SECTOR_BYTES } else { label.len() }, 0);
        seal(&mut label);
    }
    machine.write_file(format!("{DIR}/label"), &label);
    let contents =
        || Vec::from_iter(machine.files(DIR).into_iter().map(|it| (machine.read_file(&it), it)));
    let (before, options) = (contents(), Options { journal_bytes: 64 << 10, ..Options::default() });
    let is_taken = machine.block_on(async {
        match mode & OF_MASTER {
            0 => Disk::open(Path::new(DIR), 1, &options).await.is_ok(),
            _ => master_log::open().await.is_ok(),
        }
    });
    assert!(is_taken || contents() == before);
    is_taken
}

pub fn samples() -> Vec<Vec<u8>> {
    let sample = |mode| {
        let world = World::new(0);
        let label = formatted(&world, mode).read_file(format!("{DIR}/label")).unwrap();
        [&[mode], &label[..label.len().min(128)]].concat()
    };
    vec![sample(SEALED), sample(SEALED | OF_MASTER)]
}
