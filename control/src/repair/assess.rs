//! What a chunk needs, from the log, the reports and the state of the disks. No I/O.

use gfs_schema::{ChunkHandle, DiskId, Version};

use crate::fleet::{Holding, Liveness, Servers};
use crate::state::{ChunkRecord, State};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Need {
    #[default]
    Nothing,
    /// Nothing can or should be done yet, for this reason.
    Wait(&'static str),
    /// One more copy beside these.
    Copy { beside: Vec<DiskId> },
    /// A copy in another rack than these, after which one of them is surplus.
    Spread { beside: Vec<DiskId> },
    /// Every copy but these made stale.
    Trim { keep: Vec<DiskId> },
    /// These copies removed, if their version is below `below`.
    Collect { disks: Vec<DiskId>, below: Version },
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Assessment {
    pub need: Need,
    /// How many sound, current, reachable copies it lacks.
    pub missing: usize,
    /// How many it has.
    pub sound: usize,
    /// No current copy can be reached.
    pub unavailable: bool,
}

pub struct Chunk<'a> {
    pub record: &'a ChunkRecord,
    pub goal: usize,
    /// Its record is still that of a restored backup.
    pub is_from_backup: bool,
    pub holdings: &'a [Holding],
    pub servers: &'a Servers,
}

impl Chunk<'_> {
    fn disks(&self, standing: Liveness, test: impl Fn(&Holding) -> bool) -> Vec<DiskId> {
        let chosen = self
            .holdings
            .iter()
            .filter(|it| self.servers.standing(it.disk) == standing && test(it));
        chosen.map(|holding| holding.disk).collect()
    }

    /// The reachable copies that have every committed batch, the undamaged first.
    pub fn sources(&self) -> Vec<DiskId> {
        let with = |damaged| {
            self.disks(Liveness::Up, |it| it.is_current(self.record) && it.damaged == damaged)
        };
        [with(false), with(true)].concat()
    }

    pub fn assess(&self) -> Assessment {
        let is_sound = |holding: &Holding| holding.is_current(self.record) && !holding.damaged;
        let sound = self.disks(Liveness::Up, is_sound);
        let stays = |disk: &DiskId| !self.servers[*disk].is_draining();
        let staying: Vec<DiskId> = sound.iter().copied().filter(stays).collect();
        let unavailable = self.sources().is_empty();
        let need = if unavailable {
            Need::Wait(self.why_unavailable())
        } else if self.servers.server_count(&staying) >= self.goal {
            self.tidy(staying)
        } else {
            let mut expected = self.disks(Liveness::Away, is_sound);
            expected.retain(stays);
            expected.extend(&staying);
            // A chunk that has lost two copies and is down to its last does not wait.
            let in_danger = sound.is_empty() || (sound.len() == 1 && self.goal > 2);
            match self.servers.server_count(&expected) >= self.goal && !in_danger {
                true => Need::Wait("a disk that is away may still come back"),
                false => Need::Copy { beside: staying },
            }
        };
        let missing = self.goal.saturating_sub(self.servers.server_count(&sound));
        Assessment { need, missing, sound: sound.len(), unavailable }
    }

    fn why_unavailable(&self) -> &'static str {
        let has_copy = |id: &DiskId| {
            self.record.members.contains(id)
                || self.holdings.iter().any(|it| it.disk == *id && it.is_current(self.record))
        };
        let disks = || self.servers.disks();
        if disks().any(|(id, disk)| !disk.is_up() && (!disk.has_reported_all() || has_copy(&id))) {
            "no current replica can be reached; bring back the disks that are not serving"
        } else if disks().any(|(_, disk)| !disk.has_reported_all()) {
            "no current replica has been reported yet"
        } else if self.is_from_backup {
            "no disk has it, so it was probably deleted after the backup; `gfs fsck` names its file, \
             and `gfs rm --purge` removes that"
        } else {
            "no known disk has a current replica; `gfs fsck` names its file"
        }
    }

    /// What is left to do for a chunk whose copies on `staying` meet its goal.
    fn tidy(&self, staying: Vec<DiskId>) -> Need {
        let below = self.record.version;
        let keep = self.servers.keepers(&staying, self.goal);
        let stale = self.disks(Liveness::Up, |it| it.version < below);
        if !self
            .disks(Liveness::Up, |it| it.version >= below && !keep.contains(&it.disk))
            .is_empty()
        {
            Need::Trim { keep }
        } else if !stale.is_empty() {
            Need::Collect { disks: stale, below }
        } else if self.goal > 1 && !self.record.open && self.shares_one_rack_needlessly(&keep) {
            Need::Spread { beside: keep }
        } else {
            Need::Nothing
        }
    }

    fn shares_one_rack_needlessly(&self, copies: &[DiskId]) -> bool {
        let servers = self.servers;
        let rack = servers.rack(&servers[copies[0]]);
        servers.racks_in_service() > 1
            && copies.iter().all(|id| servers.rack(&servers[*id]) == rack)
    }
}

/// For a handle that has no chunk in the log, and replicas on `disks`. The log proves those to be garbage
/// only if it handed out the handle. One that it never handed out comes from a history that this master lacks.
pub fn assess_orphan(state: &State, handle: ChunkHandle, disks: Vec<DiskId>) -> Need {
    if disks.is_empty() {
        Need::Nothing
    } else if handle.0 >= state.numbers_end() {
        Need::Wait("the master never made this chunk, so its replicas are kept")
    } else if state.is_quarantined(handle) {
        Need::Wait("quarantined, as unknown to the restored backup")
    } else {
        Need::Collect { disks, below: Version::MAX }
    }
}

#[cfg(test)]
mod tests {
    use gfs_schema::Serial;

    use super::*;
    use crate::fleet::cluster;

    fn holding(disk: u64, version: u64) -> Holding {
        Holding {
            disk: DiskId(disk),
            version: Version(version),
            serial: Serial(9),
            ..Holding::default()
        }
    }

    fn need(servers: &Servers, holdings: &[Holding]) -> Need {
        let (version, serial) = (Version(5), Serial(9));
        let record = ChunkRecord { version, serial, length: 1, sealed: true, ..Default::default() };
        Chunk { record: &record, goal: 2, is_from_backup: false, holdings, servers }.assess().need
    }

    fn ids<const N: usize>(ids: [u64; N]) -> Vec<DiskId> {
        ids.map(DiskId).to_vec()
    }

    fn three() -> Servers {
        cluster(&[("a", "", 1), ("b", "", 2), ("c", "", 3)])
    }

    #[test]
    fn a_stale_replica_is_kept_until_the_chunk_is_at_its_goal() {
        let (stale, below) = (holding(3, 4), Version(5));
        assert_eq!(need(&three(), &[holding(1, 5), stale]), Need::Copy { beside: ids([1]) });
        assert!(matches!(need(&three(), &[stale]), Need::Wait(_)));
        let all = [holding(1, 5), holding(2, 6), stale];
        assert_eq!(need(&three(), &all), Need::Collect { disks: ids([3]), below });
    }

    #[test]
    fn a_damaged_replica_is_replaced_before_it_is_removed() {
        let damaged = Holding { damaged: true, ..holding(1, 5) };
        assert_eq!(need(&three(), &[damaged, holding(2, 5)]), Need::Copy { beside: ids([2]) });
        let all = [damaged, holding(2, 5), holding(3, 5)];
        assert_eq!(need(&three(), &all), Need::Trim { keep: ids([2, 3]) });
    }

    #[test]
    fn a_draining_disk_keeps_its_copy_until_another_exists() {
        let mut servers = three();
        servers.set_draining(DiskId(1), true);
        assert_eq!(
            need(&servers, &[holding(1, 5), holding(2, 5)]),
            Need::Copy { beside: ids([2]) }
        );
        let all = [holding(1, 5), holding(2, 5), holding(3, 5)];
        assert_eq!(need(&servers, &all), Need::Trim { keep: ids([2, 3]) });
    }

    #[test]
    fn a_disk_that_is_away_is_waited_for_and_a_lost_one_is_not() {
        let (mut servers, both) = (three(), [holding(1, 5), holding(2, 5)]);
        servers.set_standing(DiskId(1), Liveness::Away);
        assert!(matches!(need(&servers, &both), Need::Wait(_)));
        servers.set_standing(DiskId(1), Liveness::Lost);
        assert_eq!(need(&servers, &both), Need::Copy { beside: ids([2]) });
    }

    #[test]
    fn copies_in_one_rack_are_spread_once_there_is_another() {
        let servers = cluster(&[("a", "r1", 1), ("b", "r1", 1), ("c", "r2", 1)]);
        assert_eq!(
            need(&servers, &[holding(1, 5), holding(2, 5)]),
            Need::Spread { beside: ids([1, 2]) }
        );
        assert_eq!(need(&servers, &[holding(1, 5), holding(3, 5)]), Need::Nothing);
    }
}
