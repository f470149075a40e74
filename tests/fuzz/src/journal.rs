//! A disk's journal and checkpoint. Whatever they hold, the disk opens, serves only bytes that pass their
//! checksums, and takes new ones.

use std::path::Path;

use gfs_machine::{Machine, World};
use gfs_schema::disk::{Action, CheckpointRecord, Entry, Image, Install};
use gfs_schema::replica::{ReplicaState, Trust};
use gfs_schema::{ChunkHandle, ClusterId, Message, Payload, Piece, Serial, Version};
use gfs_store::{Change, Disk, Options, Volume};

use crate::input::{mode_of, of_pieces, pieces};
use crate::logs::Groups;

const DIR: &str = "/disk";
const JOURNAL: u8 = 0;
const CHECKPOINT: u8 = 1;
const DATA: &[u8] = b"some data";
/// No replica may claim more, but reading as much would only slow the search.
const READ_BYTES_MAX: u64 = 1 << 20;

fn with_volume<T>(machine: &Machine, work: impl AsyncFnOnce(&Volume) -> T) -> T {
    machine.block_on(async {
        let options = Options { journal_bytes: 64 << 10, reserve_bytes: 0, ..Options::default() };
        let disk = Disk::open(Path::new(DIR), 1, &options).await.unwrap();
        let volume = Volume::open(&disk, 0).await.unwrap();
        let output = work(&volume).await;
        volume.idle().await;
        output
    })
}

fn formatted(world: &World) -> Machine {
    let machine = world.add_machine("fuzz");
    machine.add_disk(DIR, 1 << 30);
    machine.block_on(gfs_store::format(Path::new(DIR), ClusterId(1))).unwrap();
    with_volume(&machine, async |_| ());
    machine
}

fn state() -> ReplicaState {
    let (version, serial, length) = (Version(1), Serial(1), DATA.len() as u64);
    ReplicaState { version, serial, length, ..ReplicaState::default() }
}

async fn write(volume: &Volume, handle: ChunkHandle) {
    let writes = vec![(0, Payload::new(DATA.into()))];
    let change = Change { state: state(), writes, ..Change::default() };
    volume.exclusive(handle).await.update(change).await.unwrap();
}

pub fn feed(input: &[u8]) -> bool {
    let (world, (mode, rest)) = (World::new(0), mode_of(input));
    let machine = formatted(&world);
    match mode % 4 {
        JOURNAL => Groups::read(&machine, DIR, "journal-0-0").append(&pieces(rest)),
        CHECKPOINT => Groups::read(&machine, DIR, "checkpoint").replace(&pieces(rest)),
        other => {
            with_volume(&machine, async |volume| write(volume, ChunkHandle(1)).await);
            Groups::read(&machine, DIR, ["journal-0-0", "checkpoint"][usize::from(other % 2)])
                .scribble(&pieces(rest));
        }
    }
    let (is_taken, new) = with_volume(&machine, async |volume| {
        let (handles, mut is_taken) = (volume.handles_after(ChunkHandle::NONE, usize::MAX), false);
        for &handle in &handles {
            let guard = volume.shared(handle).await;
            let state = guard.replica().unwrap().state.clone();
            is_taken |= state.trust == Trust::Whole;
            if let Ok(payload) = guard.read(0..state.length.min(READ_BYTES_MAX)).await {
                assert!(payload.pieces().iter().all(Piece::is_intact));
            }
        }
        let new = (1..).map(ChunkHandle).find(|it| !handles.contains(it)).unwrap();
        write(volume, new).await;
        (is_taken, new)
    });
    let read = with_volume(&machine, async |volume| {
        volume.shared(new).await.read(0..state().length).await
    });
    assert_eq!(read.unwrap().to_vec(), DATA);
    is_taken
}

pub fn samples() -> Vec<Vec<u8>> {
    let world = World::new(0);
    let machine = formatted(&world);
    with_volume(&machine, async |volume| write(volume, ChunkHandle(1)).await);
    let mut entries: Vec<_> =
        Groups::read(&machine, DIR, "journal-0-0").records.iter().map(|it| it.to_vec()).collect();
    let checksums = crc32c::crc32c(DATA).to_le_bytes().to_vec().into();
    let image = Image {
        handle: ChunkHandle(2),
        state: state(),
        checksums,
        producers: vec![Default::default()],
    };
    let install = Action::Install(Install { image: image.clone(), draft: 1 });
    for action in [install, Action::Damage(image.handle), Action::Remove(image.handle)] {
        entries.extend([Entry { action, ..Entry::default() }.encode(), Vec::new()]);
    }
    let mark = Default::default();
    let checkpoint = [
        CheckpointRecord::Begin(mark),
        CheckpointRecord::Replica(image),
        CheckpointRecord::End(mark),
    ];
    vec![of_pieces(JOURNAL, &entries), of_pieces(CHECKPOINT, &checkpoint.map(|it| it.encode()))]
}
