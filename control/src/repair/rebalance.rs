//! Moves replicas from the fullest disks to the emptiest (§4.3).
//!
//! A disk takes part in one move at a time, and rests until its use has been reported. So a new
//! server fills gradually, and moves never overshoot.

use std::collections::BTreeMap;
use std::time::Duration;

use gfs_schema::{ChunkHandle, DiskId};

use super::Repairs;
use super::assess::Need;
use super::work::Work;
use crate::fleet::{Disk, Servers};

/// The fullest and the emptiest disks that each round pairs up.
const EXTREMES: usize = 4;
/// The chunks of one disk that are considered for one move.
const CANDIDATES: usize = 64;
/// Two disks are in balance within this share of their room, or within this share of the fuller's
/// use, or within this many chunks.
const TOLERANCE: (f64, f64, u64) = (0.10, 0.40, 4);

#[derive(Default)]
pub struct Rebalancer {
    resting_until: BTreeMap<DiskId, Duration>,
    /// The moves under way: each chunk, and its two disks.
    moves: BTreeMap<ChunkHandle, [DiskId; 2]>,
    cursor: ChunkHandle,
}

fn is_lopsided(from: &Disk, to: &Disk, chunk_bytes: u64) -> bool {
    let gap = from.fullness() - to.fullness();
    gap > TOLERANCE.0.min(TOLERANCE.1 * from.fullness())
        && gap * from.room_bytes().min(to.room_bytes()) as f64 >= (TOLERANCE.2 * chunk_bytes) as f64
}

/// Whether the copies are spread as well after the move as before.
fn keeps_spread(servers: &Servers, copies: &[DiskId], from: DiskId, to: DiskId) -> bool {
    let after: Vec<DiskId> =
        copies.iter().map(|&disk| if disk == from { to } else { disk }).collect();
    copies.contains(&from)
        && servers.server_count(&after) == copies.len()
        && servers.rack_count(&after) >= servers.rack_count(copies)
}

impl Rebalancer {
    /// A move to start now, which counts as under way from here on.
    pub fn next_move(&mut self, repairs: &Repairs) -> Option<(ChunkHandle, Work)> {
        let (clock, limits) = (repairs.office.clock(), repairs.office.state().clone_limits());
        {
            let queue = repairs.queue.borrow();
            let rest = clock + 2 * repairs.office.timers().report_lag();
            self.resting_until.extend(self.moves.values().flatten().map(|&disk| (disk, rest)));
            self.resting_until.retain(|_, until| clock < *until);
            self.moves.retain(|handle, _| queue.running.contains_key(handle));
            if !queue.ready.is_empty() || self.moves.len() >= (limits.cluster as usize).div_ceil(4)
            {
                return None;
            }
        }
        for (from, to) in self.pairs(repairs) {
            if let Some((handle, sources)) = self.movable(repairs, from, to) {
                tracing::debug!(event = "rebalance_move", %handle, %from, %to);
                self.moves.insert(handle, [from, to]);
                let work =
                    Work::Copy { sources, destination: to, salvage: false, instead_of: Some(from) };
                return Some((handle, work));
            }
        }
        None
    }

    fn pairs(&self, repairs: &Repairs) -> Vec<(DiskId, DiskId)> {
        let (servers, chunk_bytes) = (repairs.fleet.servers(), repairs.office.log().chunk_bytes());
        let usable = servers.disks().filter(|(id, disk)| {
            disk.is_up()
                && !disk.is_draining()
                && !servers.is_shunned(disk)
                && !self.resting_until.contains_key(id)
        });
        let mut disks: Vec<(DiskId, &Disk)> = usable.collect();
        disks.sort_by(|a, b| a.1.fullness().total_cmp(&b.1.fullness()));
        let emptiest = disks.iter().filter(|(_, disk)| repairs.has_free_slot(disk)).take(EXTREMES);
        let pairs =
            emptiest.flat_map(|to| disks.iter().rev().take(EXTREMES).map(move |from| (from, to)));
        let lopsided = pairs.filter(|(from, to)| is_lopsided(from.1, to.1, chunk_bytes));
        lopsided.map(|(from, to)| (from.0, to.0)).collect()
    }

    fn movable(
        &mut self,
        repairs: &Repairs,
        from: DiskId,
        to: DiskId,
    ) -> Option<(ChunkHandle, Vec<DiskId>)> {
        let (candidates, next) =
            repairs.fleet.locations().search(self.cursor, CANDIDATES, |disk| disk == from);
        let movable = candidates.into_iter().find_map(|handle| {
            let suits = repairs.inspect(handle, |chunk| {
                !chunk.record.open
                    && chunk.record.length > 0
                    && chunk.assess().need == Need::Nothing
                    && chunk.holdings.iter().all(|holding| holding.disk != to)
                    && keeps_spread(chunk.servers, &chunk.sources(), from, to)
            })?;
            let busy = repairs.queue.borrow().running.contains_key(&handle);
            Some((handle, repairs.free_sources(handle).filter(|_| suits && !busy)?))
        });
        self.cursor = match &movable {
            Some((handle, _)) => ChunkHandle(handle.0.wrapping_add(1)),
            None => next.unwrap_or_default(),
        };
        movable
    }
}
