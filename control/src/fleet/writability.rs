//! Whether enough chunkservers could take a new chunk, and if not, why.

use std::collections::BTreeMap;

use gfs_schema::limits::{GOAL_DEFAULT, replicas_min};
use gfs_schema::{DiskId, ErrorCode, Result};

use super::Fleet;
use crate::state::ROOT;

/// Of a disk, the best first. A server is as fit as its best disk.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fitness {
    Ready,
    Full,
    NotServing,
    Draining,
}

impl Fleet {
    fn servers_needed(&self) -> usize {
        replicas_min(self.log.state().node(ROOT).map_or(GOAL_DEFAULT, |root| root.goal))
    }

    /// Of each server, if the disks in `draining` were drained too.
    fn fitness_of_servers(&self, draining: &[DiskId]) -> Vec<Fitness> {
        let (servers, mut best) = (self.servers.borrow(), BTreeMap::new());
        for (id, disk) in servers.disks() {
            let fitness = if disk.draining || draining.contains(&id) {
                Fitness::Draining
            } else if !disk.is_up() {
                Fitness::NotServing
            } else if disk.info.available_bytes < self.log.chunk_bytes() {
                Fitness::Full
            } else {
                Fitness::Ready
            };
            let known = best.entry(&disk.address).or_insert(fitness);
            *known = fitness.min(*known);
        }
        best.into_values().collect()
    }

    /// Why the chunkservers could not take a new file.
    pub fn lack_of_servers(&self) -> Option<String> {
        let (all, needed) = (self.fitness_of_servers(&[]), self.servers_needed());
        let count = |fitness| all.iter().filter(|it| **it == fitness).count();
        let causes = [
            (Fitness::Full, "full"),
            (Fitness::NotServing, "not serving"),
            (Fitness::Draining, "draining, which `gfs admin undrain` ends"),
        ];
        let causes = causes.into_iter().filter(|(fitness, _)| count(*fitness) > 0);
        let causes: String =
            causes.map(|(fitness, cause)| format!("; {} {cause}", count(fitness))).collect();
        let ready = count(Fitness::Ready);
        (ready < needed).then(|| {
            format!("a write needs {needed} chunkservers, and {ready} can take it{causes}")
        })
    }

    /// Refuses a drain that takes away a server which writes need, now or once the others are mended.
    pub fn check_drain(&self, disks: &[DiskId]) -> Result<()> {
        let (before, after) = (self.fitness_of_servers(&[]), self.fitness_of_servers(disks));
        let needed = self.servers_needed();
        for worst in [Fitness::Ready, Fitness::NotServing] {
            let count = |all: &[Fitness]| all.iter().filter(|it| **it <= worst).count();
            let left = count(&after);
            if left < needed.min(count(&before)) {
                return Err(ErrorCode::Invalid.because(format!(
                    "this drain would stop all writes, which need {needed} chunkservers, by leaving \
                     {left}; add a disk or a chunkserver first"
                )));
            }
        }
        Ok(())
    }
}
