//! Which serial a chunk goes on from, given what its fenced replicas say. No I/O.

use gfs_schema::replica::{ReplicaState, Trust};
use gfs_schema::{DiskId, Serial};

use crate::state::ChunkRecord;

pub struct Evidence<'a> {
    pub record: &'a ChunkRecord,
    pub fenced: &'a [(DiskId, ReplicaState)],
    /// Every member that still has a replica is among `fenced`.
    pub is_complete: bool,
}

impl Evidence<'_> {
    /// The fenced replicas whose version and serial are at least those in the log.
    fn witnesses(&self) -> impl Iterator<Item = &ReplicaState> {
        let states = self.fenced.iter().map(|(_, state)| state);
        states.filter(|it| it.version >= self.record.version && it.serial >= self.record.serial)
    }

    /// Whether some witness is sure to have every committed batch. A torn journal end is almost
    /// always an unacknowledged write, so two torn journals are assumed not to have both lost a
    /// committed batch.
    pub fn is_reliable(&self) -> bool {
        !self.record.open || self.vouch(|_| true)
    }

    /// Whether the chosen witnesses alone are sure to have every committed batch.
    fn vouch(&self, chosen: impl Fn(&ReplicaState) -> bool) -> bool {
        let count = |trust| self.witnesses().filter(|it| it.trust == trust && chosen(it)).count();
        count(Trust::Whole) >= 1 || count(Trust::Torn) >= 2
    }

    /// How many undamaged witnesses have the highest serial.
    pub fn undamaged_ahead(&self) -> usize {
        let highest = self.witnesses().map(|state| state.serial).max();
        self.witnesses().filter(|state| Some(state.serial) == highest && !state.damaged).count()
    }

    /// `None` if more replicas must be heard. The highest serial wins, unless `may_drop_last` and
    /// reliable witnesses lack that batch, which shows that it was never committed. One of those
    /// must be undamaged, to be copied from.
    pub fn serial(&self, may_drop_last: bool) -> Option<Serial> {
        if !self.record.open {
            return self.witnesses().map(|it| it.serial).find(|&it| it == self.record.serial);
        }
        let highest = self.witnesses().map(|state| state.serial).max()?;
        let lacks_last = |state: &ReplicaState| state.serial.next() == highest;
        let lower = self.witnesses().find(|state| lacks_last(state) && !state.damaged);
        // If every member is heard and all that have the batch are damaged, one torn end will do:
        // for it to mislead, two disks must have decayed.
        let last_resort = |it: &ReplicaState| {
            self.is_complete && self.undamaged_ahead() == 0 && it.trust == Trust::Torn
        };
        let lower = lower.filter(|it| may_drop_last && (self.vouch(lacks_last) || last_resort(it)));
        let chosen = lower.map_or(highest, |state| state.serial);
        (self.is_reliable() || self.is_complete).then_some(chosen)
    }
}

#[cfg(test)]
mod tests {
    use gfs_schema::Version;

    use super::*;

    fn record() -> ChunkRecord {
        let (version, serial) = (Version(3), Serial(5));
        ChunkRecord { version, serial, open: true, ..ChunkRecord::default() }
    }

    fn fenced(states: &[(u64, Trust)]) -> Vec<(DiskId, ReplicaState)> {
        let version = record().version;
        let state = |&(serial, trust)| ReplicaState {
            version,
            serial: Serial(serial),
            trust,
            ..Default::default()
        };
        states.iter().map(|each| (DiskId(1), state(each))).collect()
    }

    fn decide(states: &[(u64, Trust)], is_complete: bool, may_drop_last: bool) -> Option<u64> {
        let evidence = Evidence { record: &record(), fenced: &fenced(states), is_complete };
        evidence.serial(may_drop_last).map(|it| it.0)
    }

    #[test]
    fn a_replica_that_discarded_journal_bytes_never_decides_alone() {
        assert_eq!(decide(&[(7, Trust::Whole)], false, false), Some(7));
        assert_eq!(decide(&[(7, Trust::Torn)], false, false), None);
        assert_eq!(decide(&[(7, Trust::Torn), (8, Trust::Gap)], false, false), None);
        assert_eq!(decide(&[(7, Trust::Torn), (8, Trust::Torn)], false, false), Some(8));
        assert_eq!(decide(&[(7, Trust::Torn)], true, false), Some(7));
        assert_eq!(decide(&[(4, Trust::Whole)], true, false), None);
    }

    #[test]
    fn a_last_batch_that_only_a_damaged_member_has_gives_way_once_all_are_heard() {
        let mut fenced = fenced(&[(8, Trust::Whole), (7, Trust::Torn)]);
        fenced[0].1.damaged = true;
        let serial =
            |is_complete| Evidence { record: &record(), fenced: &fenced, is_complete }.serial(true);
        assert_eq!((serial(false), serial(true)), (Some(Serial(8)), Some(Serial(7))));
    }

    #[test]
    fn a_last_batch_is_dropped_only_if_a_sound_member_lacks_it() {
        assert_eq!(decide(&[(8, Trust::Whole), (7, Trust::Whole)], false, false), Some(8));
        assert_eq!(decide(&[(8, Trust::Whole), (7, Trust::Whole)], false, true), Some(7));
        assert_eq!(decide(&[(8, Trust::Whole), (7, Trust::Torn)], false, true), Some(8));
        let two_torn = [(8, Trust::Whole), (7, Trust::Torn), (7, Trust::Torn)];
        assert_eq!(decide(&two_torn, false, true), Some(7));
    }
}
