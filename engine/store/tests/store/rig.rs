//! A simulated machine with one formatted disk, and short ways to use it.

use std::path::{Path, PathBuf};
use std::time::Duration;

use gfs_machine::{Machine, World};
use gfs_schema::replica::ReplicaState;
use gfs_schema::{ChunkHandle, ClusterId, Payload, Result, Version};
use gfs_store::{Change, Disk, Options, Volume};

pub const DIR: &str = "/disk";
pub const CLUSTER: ClusterId = ClusterId(77);
pub const BLOCK: u64 = 64 << 10;

pub struct Rig {
    pub machine: Machine,
    pub medium: gfs_machine::Disk,
    pub options: Options,
    pub world: World,
}

/// Small enough that short tests recycle journals and descriptors.
pub fn small_options() -> Options {
    Options {
        journal_bytes: 128 << 10,
        direct_write_bytes_min: 32 << 10,
        reserve_bytes: 256 << 10,
        stall_after: Duration::from_secs(1),
        open_files: 2,
        ..Options::default()
    }
}

impl Rig {
    pub fn new(seed: u64) -> Self {
        let world = World::new(seed);
        let machine = world.add_machine("server");
        let medium = machine.add_disk(DIR, 1 << 30);
        machine.block_on(gfs_store::format(Path::new(DIR), CLUSTER)).unwrap();
        Self { machine, medium, options: small_options(), world }
    }

    pub async fn open_disk(&self, shards: usize) -> Result<Disk> {
        Disk::open(Path::new(DIR), shards, &self.options).await
    }

    /// Runs `work` in a new process, with the whole disk as one volume.
    pub fn run<T>(&self, work: impl AsyncFnOnce(&Volume) -> T) -> T {
        self.machine.block_on(async {
            let volume = Volume::open(&self.open_disk(1).await.unwrap(), 0).await.unwrap();
            let output = work(&volume).await;
            volume.idle().await;
            output
        })
    }

    pub fn cycle_power(&self) {
        self.machine.cut_power();
        self.machine.power_on();
    }

    pub fn chunk_file(&self, handle: u64) -> PathBuf {
        gfs_store::chunk_file(Path::new(DIR), ChunkHandle(handle))
    }

    /// The files of the disk whose paths contain `part`.
    pub fn files(&self, part: &str) -> Vec<PathBuf> {
        let mut files = self.machine.files(DIR);
        files.retain(|path| path.to_string_lossy().contains(part));
        files
    }

    /// Every file of the disk, with its bytes.
    pub fn contents(&self) -> Vec<(Option<Vec<u8>>, PathBuf)> {
        self.files("").into_iter().map(|path| (self.machine.read_file(&path), path)).collect()
    }
}

pub async fn open_volumes(disk: &Disk) -> Vec<Volume> {
    let mut volumes = Vec::new();
    for shard in 0..disk.shards() {
        volumes.push(Volume::open(disk, shard).await.unwrap());
    }
    volumes
}

pub fn noise(seed: u64, length: u64) -> Vec<u8> {
    let mut bytes = vec![0; length as usize];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn payload(bytes: &[u8]) -> Payload {
    Payload::new(gfs_host::Buffer::copy_of(bytes).freeze())
}

pub fn state(volume: &Volume, handle: u64) -> ReplicaState {
    volume.replica(ChunkHandle(handle)).expect("the replica exists").state.clone()
}

/// Commits the next serial of a replica, which is created if need be, with `edit` applied.
pub async fn change(volume: &Volume, handle: u64, edit: impl FnOnce(&mut Change)) -> Result<()> {
    let guard = volume.exclusive(ChunkHandle(handle)).await;
    let mut state = guard.replica().map(|replica| replica.state.clone()).unwrap_or_default();
    state.version = state.version.max(Version(1));
    state.serial = state.serial.next();
    let mut change = Change { state, ..Change::default() };
    edit(&mut change);
    guard.update(change).await
}

pub async fn write(volume: &Volume, handle: u64, offset: u64, bytes: &[u8]) -> Result<()> {
    let edit = |change: &mut Change| {
        change.state.length = change.state.length.max(offset + bytes.len() as u64);
        change.writes.push((offset, payload(bytes)));
    };
    change(volume, handle, edit).await
}

pub async fn read(volume: &Volume, handle: u64) -> Result<Vec<u8>> {
    let guard = volume.shared(ChunkHandle(handle)).await;
    let length = guard.replica().map_or(0, |replica| replica.state.length);
    let payload = guard.read(0..length).await?;
    assert!(payload.pieces().iter().all(|piece| piece.is_intact()));
    Ok(payload.to_vec())
}

pub async fn remove(volume: &Volume, handle: u64) -> Result<()> {
    volume.exclusive(ChunkHandle(handle)).await.remove().await
}

/// Commits enough to chunk 1000 that all earlier entries leave the small journals.
pub async fn recycle_journals(volume: &Volume) {
    for _ in 0..70 {
        change(volume, 1000, |_| ()).await.unwrap();
    }
    volume.idle().await;
}

pub fn replica_count(volume: &Volume) -> usize {
    volume.handles_after(ChunkHandle::NONE, usize::MAX).len()
}
