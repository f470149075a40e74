//! The replicas of a volume, with the sums and indexes that follow from them.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use gfs_schema::ChunkHandle;
use gfs_schema::replica::{Producer, Trust};

use crate::Replica;

pub type Replicas = BTreeMap<ChunkHandle, Rc<Replica>>;

/// What a producer takes in memory besides its offsets, with the slack of the map's nodes.
const PRODUCER_BYTES: u64 = 2 * size_of::<Producer>() as u64;

#[derive(Default)]
pub struct Table {
    replicas: Replicas,
    /// The replicas whose changes the master has yet to hear about.
    pub changed: BTreeSet<ChunkHandle>,
    used_bytes: u64,
    outcome_bytes: u64,
    /// Sealed chunks with outcomes. Handles are given out in order, so the oldest come first.
    forgettable: BTreeSet<ChunkHandle>,
}

impl Table {
    pub fn replicas(&self) -> &Replicas {
        &self.replicas
    }

    pub fn get(&self, handle: ChunkHandle) -> Option<&Rc<Replica>> {
        self.replicas.get(&handle)
    }

    pub fn used_bytes(&self) -> u64 {
        self.used_bytes
    }

    pub fn insert(&mut self, handle: ChunkHandle, replica: Replica) {
        self.take(handle);
        self.put(handle, Rc::new(replica));
        self.changed.insert(handle);
    }

    pub fn remove(&mut self, handle: ChunkHandle) {
        if self.take(handle).is_some() {
            self.changed.insert(handle);
        }
    }

    /// Changes a replica, if it is here. Whoever holds the old one keeps it as it was.
    pub fn modify(&mut self, handle: ChunkHandle, change: impl FnOnce(&mut Replica)) {
        let Some(mut replica) = self.take(handle) else { return };
        let reported =
            |Replica { state, .. }: &Replica| (state.version, state.damaged, state.sealed);
        let before = reported(&replica);
        change(Rc::make_mut(&mut replica));
        if reported(&replica) != before {
            self.changed.insert(handle);
        }
        self.put(handle, replica);
    }

    /// Lowers every replica's trust to `trust`, unless it is lower already.
    pub fn distrust(&mut self, trust: Trust) {
        for replica in self.replicas.values_mut() {
            if replica.state.trust != Trust::Gap {
                Rc::make_mut(replica).state.trust = trust;
            }
        }
    }

    /// Drops the outcomes of the oldest sealed chunks that are not in use, down to the budget.
    pub fn forget_outcomes(&mut self, budget_bytes: u64, in_use: impl Fn(ChunkHandle) -> bool) {
        while self.outcome_bytes > budget_bytes {
            let oldest = self.forgettable.iter().copied().find(|handle| !in_use(*handle));
            let Some(handle) = oldest else { return };
            tracing::debug!(event = "outcomes_forgotten", %handle);
            self.modify(handle, |replica| {
                replica.producers.clear();
                replica.state.outcomes_forgotten = true;
            });
        }
    }

    fn take(&mut self, handle: ChunkHandle) -> Option<Rc<Replica>> {
        let replica = self.replicas.remove(&handle)?;
        self.used_bytes -= replica.state.length;
        self.outcome_bytes -= outcome_bytes(&replica);
        self.forgettable.remove(&handle);
        Some(replica)
    }

    fn put(&mut self, handle: ChunkHandle, replica: Rc<Replica>) {
        self.used_bytes += replica.state.length;
        self.outcome_bytes += outcome_bytes(&replica);
        if replica.state.sealed && !replica.producers.is_empty() {
            self.forgettable.insert(handle);
        }
        self.replicas.insert(handle, replica);
    }
}

fn outcome_bytes(replica: &Replica) -> u64 {
    let size = |producer: &Producer| PRODUCER_BYTES + size_of_val(&producer.offsets[..]) as u64;
    replica.producers.values().map(size).sum()
}
