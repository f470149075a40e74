//! Random changes to a few chunks at once, with what each chunk must then hold.

use std::cell::{Cell, RefCell};

use fastrand::Rng;
use futures::future::join_all;
use gfs_schema::common::Mark;
use gfs_schema::replica::{Producer, Trust};
use gfs_schema::{ChunkHandle, ProducerId, Result, Version};
use gfs_store::{Change, Exclusive, Replica, Volume};

use crate::rig::{BLOCK, noise, payload, read};

const CHUNKS: u64 = 5;
const LENGTH_MAX: u64 = 6 * BLOCK;

#[derive(Clone, Default)]
struct Expected {
    replica: Replica,
    bytes: Vec<u8>,
}

/// `None` stands for an absent replica.
#[derive(Default)]
struct Chunk {
    acknowledged: Option<Expected>,
    /// What it holds instead if the change under way took effect.
    possible: Option<Option<Expected>>,
}

pub struct Model {
    chunks: Vec<RefCell<Chunk>>,
    dice: RefCell<Rng>,
    acknowledged_mark: Cell<u64>,
    /// Whether injected faults may have marked replicas damaged.
    pub allows_damage: bool,
}

impl Expected {
    fn with_checksums(mut self) -> Self {
        self.replica.state.length = self.bytes.len() as u64;
        self.replica.checksums = self.bytes.chunks(BLOCK as usize).map(crc32c::crc32c).collect();
        self
    }
}

impl Model {
    pub fn new(dice: Rng) -> Self {
        let chunks = (0..CHUNKS).map(|_| RefCell::default()).collect();
        Self { chunks, dice: dice.into(), acknowledged_mark: 0.into(), allows_damage: false }
    }

    /// Gives each chunk up to `steps` changes. A chunk stops at its first error.
    pub async fn run(&self, volumes: &[Volume], steps: usize) -> Result<()> {
        let worker = async |handle: ChunkHandle| {
            let mut dice = self.dice.borrow_mut().fork();
            let volume = &volumes[handle.shard(volumes.len())];
            for _ in 0..steps {
                self.step(volume, handle, &mut dice).await?;
                if dice.u8(..4) == 0 {
                    self.check_chunk(volume, handle).await;
                }
            }
            Ok(())
        };
        join_all((1..=CHUNKS).map(ChunkHandle).map(worker)).await.into_iter().collect()
    }

    fn chunk(&self, handle: ChunkHandle) -> &RefCell<Chunk> {
        &self.chunks[handle.0 as usize - 1]
    }

    async fn step(&self, volume: &Volume, handle: ChunkHandle, dice: &mut Rng) -> Result<()> {
        let (chunk, guard) = (self.chunk(handle), volume.exclusive(handle).await);
        let old = chunk.borrow().acknowledged.clone().unwrap_or_default();
        match dice.u8(..16) {
            0 => {
                chunk.borrow_mut().possible = Some(None);
                guard.remove().await?;
            }
            1 => self.install(volume, &guard, old, dice).await?,
            _ => {
                let (mut change, new) = draw_change(old, dice);
                let index = self.acknowledged_mark.get() + 1;
                change.mark = Mark { index, era: 9 };
                chunk.borrow_mut().possible = Some(Some(new));
                guard.update(change).await?;
                self.acknowledged_mark.update(|mark| mark.max(index));
            }
        }
        let mut chunk = chunk.borrow_mut();
        chunk.acknowledged = chunk.possible.take().expect("a change was under way");
        Ok(())
    }

    async fn install(
        &self,
        volume: &Volume,
        guard: &Exclusive,
        mut new: Expected,
        dice: &mut Rng,
    ) -> Result<()> {
        new.bytes = noise(dice.u64(..), draw_size(dice) - 1);
        new.replica.state.version.0 += 1;
        let new = new.with_checksums();
        let draft = volume.draft(guard.handle()).await?;
        for (index, block) in new.bytes.chunks(BLOCK as usize).enumerate().rev() {
            draft.write(index as u64 * BLOCK, payload(block)).await?;
        }
        self.chunk(guard.handle()).borrow_mut().possible = Some(Some(new.clone()));
        guard.install(draft, new.replica).await
    }

    /// Checks that every change is whole or absent, and that acknowledged ones are whole.
    pub async fn check(&self, volumes: &[Volume]) {
        for handle in (1..=CHUNKS).map(ChunkHandle) {
            self.check_chunk(&volumes[handle.shard(volumes.len())], handle).await;
        }
        let length =
            |chunk: &RefCell<Chunk>| Some(chunk.borrow().acknowledged.as_ref()?.bytes.len());
        let disk = volumes[0].disk();
        assert_eq!(disk.used_bytes(), self.chunks.iter().filter_map(length).sum::<usize>() as u64);
        assert!(disk.mark().index >= self.acknowledged_mark.get());
    }

    async fn check_chunk(&self, volume: &Volume, handle: ChunkHandle) {
        let Chunk { acknowledged, possible } = self.chunk(handle).take();
        let mut found = volume.replica(handle).map(|replica| (*replica).clone());
        let was_being_created = acknowledged.is_none() && possible.is_some();
        if was_being_created && found.take_if(|found| found.state.version == Version(0)).is_some() {
            // Its file got ahead of its first entry. If this is cut short, it may show again.
            self.chunk(handle).borrow_mut().possible = Some(None);
            return crate::rig::remove(volume, handle.0).await.unwrap();
        }
        if let Some(Replica { state, .. }) = &mut found {
            assert_ne!(state.trust, Trust::Gap, "chunk {handle}");
            state.trust = Trust::Whole;
            state.damaged &= !self.allows_damage;
        }
        let matches = |expected: &Option<Expected>| {
            expected.as_ref().map(|expected| &expected.replica) == found.as_ref()
        };
        let expected = [acknowledged].into_iter().chain(possible).find(matches);
        let expected = expected.unwrap_or_else(|| panic!("chunk {handle} is {found:?}"));
        self.chunk(handle).borrow_mut().acknowledged = expected.clone();
        if let Some(expected) = expected {
            assert!(read(volume, handle.0).await.unwrap() == expected.bytes, "chunk {handle}");
        }
    }
}

fn draw_size(dice: &mut Rng) -> u64 {
    match dice.u8(..4) {
        0 => [1, 511, 4096, 4097, BLOCK, BLOCK + 1, 2 * BLOCK][dice.usize(..7)],
        1 => dice.u64(1..3 * BLOCK),
        _ => dice.u64(1..9000),
    }
}

fn draw_offset(dice: &mut Rng, length: u64) -> u64 {
    let offset = match dice.u8(..8) {
        0..4 => return length,
        4 => length + draw_size(dice),
        _ => dice.u64(..=length),
    };
    offset - offset % [1, 1, 4096, BLOCK][dice.usize(..4)]
}

fn draw_change(mut new: Expected, dice: &mut Rng) -> (Change, Expected) {
    let mut change = Change::default();
    let length = new.bytes.len() as u64;
    if length > LENGTH_MAX || dice.u8(..8) == 0 {
        new.bytes.resize(draw_offset(dice, length.min(LENGTH_MAX)) as usize, 0);
    } else {
        for _ in 0..[0, 1, 1, 1, 2, 4][dice.usize(..6)] {
            let offset = draw_offset(dice, new.bytes.len() as u64) as usize;
            let bytes = noise(dice.u64(..), draw_size(dice));
            new.bytes.resize(new.bytes.len().max(offset + bytes.len()), 0);
            new.bytes[offset..][..bytes.len()].copy_from_slice(&bytes);
            change.writes.push((offset as u64, payload(&bytes)));
        }
    }
    let Replica { state, producers, .. } = &mut new.replica;
    state.serial = state.serial.next();
    state.version.0 = state.version.0.max(1) + u64::from(dice.bool());
    let (gone, id) = (ProducerId(dice.u64(1..5)), ProducerId(dice.u64(1..5)));
    let producer =
        Producer { id, next: dice.u64(..), offsets: vec![length], touched: state.serial };
    producers.remove(&gone);
    producers.insert(id, producer.clone());
    (change.dropped, change.producers) = (vec![gone], vec![producer]);
    let new = new.with_checksums();
    change.state = new.replica.state.clone();
    (change, new)
}
