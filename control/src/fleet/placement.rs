//! Where new replicas go (§4.2, §4.3), and which surplus ones stay. No I/O.

use std::collections::BTreeSet;

use gfs_schema::{DiskId, Error, ErrorCode};

use super::{Disk, Servers};

/// A server is passed over while it has had this many times its share of new replicas, plus a few.
const RECENT_SHARE_MAX: f64 = 1.5;
const RECENT_SLACK: f64 = 2.0;
/// A disk that is fuller than the median by this much is passed over, however idle it is.
const FULLNESS_SLACK: f64 = 0.1;

/// What a new replica needs.
pub struct Want<'a> {
    /// The disks whose copies it joins. It goes to none of their servers.
    pub beside: &'a [DiskId],
    pub bytes: u64,
    pub allowed: &'a dyn Fn(DiskId, &Disk) -> bool,
}

impl Servers {
    fn known<'a>(&'a self, ids: &'a [DiskId]) -> impl Iterator<Item = &'a Disk> {
        ids.iter().filter_map(|id| self.disk(*id))
    }

    pub fn server_count(&self, ids: &[DiskId]) -> usize {
        self.known(ids).map(|disk| &disk.address).collect::<BTreeSet<_>>().len()
    }

    pub fn rack_count(&self, ids: &[DiskId]) -> usize {
        self.known(ids).map(|disk| self.rack(disk)).collect::<BTreeSet<_>>().len()
    }

    fn in_rack_of(&self, disk: &Disk, ids: &[DiskId]) -> usize {
        self.known(ids).filter(|other| self.rack(other) == self.rack(disk)).count()
    }

    fn on_server_of(&self, disk: &Disk, ids: &[DiskId]) -> usize {
        self.known(ids).filter(|other| other.address == disk.address).count()
    }

    /// The disks that could take the replica if they have room.
    fn eligible<'a>(&'a self, want: &'a Want) -> impl Iterator<Item = (DiskId, &'a Disk)> {
        self.disks().filter(|(id, disk)| {
            disk.is_up()
                && !disk.draining
                && self.on_server_of(disk, want.beside) == 0
                && (want.allowed)(*id, disk)
        })
    }

    /// Among the disks that have not failed lately, in the rack with the fewest copies, that are not
    /// much fuller than most, on servers that have not just had their share and are being written
    /// least: the emptier of two drawn by `dice`. Taking the emptiest of all would send every writer
    /// to a new server at once.
    pub fn choose(&self, want: &Want, dice: &mut dyn FnMut(usize) -> usize) -> Option<DiskId> {
        let alive = self.by_address.values().filter(|server| self.is_alive(server));
        let (sum, count) =
            alive.fold((0.0, 0.0), |(sum, count), it| (sum + it.recent, count + 1.0));
        let recent_max = RECENT_SHARE_MAX * sum / f64::max(count, 1.0) + RECENT_SLACK;
        let mut fullness: Vec<f64> = self.eligible(want).map(|(_, disk)| disk.fullness()).collect();
        let middle = fullness.len().checked_sub(1)?.div_ceil(2);
        let fullness_max =
            *fullness.select_nth_unstable_by(middle, f64::total_cmp).1 + FULLNESS_SLACK;
        let rank = |disk: &Disk| {
            let busy = self.by_address.get(&disk.address).is_some_and(|it| it.recent > recent_max);
            let (crowded, writes) =
                (disk.fullness() > fullness_max, self.writing.on(&disk.address).receiving);
            (self.is_shunned(disk), self.in_rack_of(disk, want.beside), crowded, busy, writes)
        };
        let roomy =
            self.eligible(want).filter(|(_, disk)| disk.info.available_bytes >= want.bytes.max(1));
        let mut ranked: Vec<_> =
            roomy.map(|(id, disk)| (rank(disk), id, disk.fullness())).collect();
        let best = ranked.iter().map(|(rank, ..)| *rank).min()?;
        ranked.retain(|(rank, ..)| *rank == best);
        let (first, second) = (ranked[dice(ranked.len())], ranked[dice(ranked.len())]);
        Some(if second.2 < first.2 { second.1 } else { first.1 })
    }

    /// Counts a new replica against the disk's server.
    pub(super) fn note_placed(&mut self, disk: DiskId) {
        let address = self[disk].address.clone();
        self.by_address.get_mut(&address).expect("a disk has a server").recent += 1.0;
    }

    /// Puts a new chunk's disks in the order of its chain: the primary first, and last the one whose
    /// server is passing on most already.
    pub fn line_up(&self, disks: &mut [DiskId]) {
        disks.rotate_left(gfs_host::random_below(disks.len().max(1)));
        disks.sort_by_key(|id| self.disk(*id).map(|it| self.writing.on(&it.address).sending));
    }

    /// Why [`Self::choose`] finds nothing, when a chunk needs `needed` replicas.
    pub fn shortage(&self, want: &Want, needed: usize) -> Error {
        let full: Vec<&str> = self.eligible(want).map(|(_, disk)| &*disk.address).take(8).collect();
        if !full.is_empty() {
            return ErrorCode::NoSpace.because(format!(
                "no space left on the disks of {}; see what takes it with `gfs df`, and free it \
                 with `gfs trash purge --all` or `gfs rm --purge`, or add disks",
                full.join(", ")
            ));
        }
        let listed = |cause: &str, applies: &dyn Fn(&&Disk) -> bool| {
            let servers: BTreeSet<&str> =
                self.disks().map(|(_, disk)| disk).filter(applies).map(|it| &*it.address).collect();
            let servers = Vec::from_iter(servers.into_iter().take(8)).join(", ");
            if servers.is_empty() { servers } else { format!("; {cause}: {servers}") }
        };
        ErrorCode::Unavailable.because(format!(
            "a chunk needs {needed} chunkservers and has {}{}{}; see `gfs status`",
            self.server_count(want.beside),
            listed("not serving", &|disk| !disk.is_up() || self.is_shunned(disk)),
            listed("draining", &|disk| disk.draining),
        ))
    }

    /// The `goal` of `copies` to keep: on as many servers and racks as possible, and off the
    /// fullest disks.
    pub fn keepers(&self, copies: &[DiskId], goal: usize) -> Vec<DiskId> {
        let mut kept: Vec<DiskId> = copies.to_vec();
        while kept.len() > goal {
            let dispensable = |id: &DiskId| {
                let disk = &self[*id];
                let crowding =
                    (self.on_server_of(disk, &kept) > 1, self.in_rack_of(disk, &kept) > 1);
                (crowding, disk.fullness())
            };
            let ranks = kept.iter().map(dispensable).enumerate();
            let worst = ranks.max_by(|(_, a), (_, b)| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
            kept.remove(worst.expect("there are copies").0);
        }
        kept
    }
}

#[cfg(test)]
pub mod tests {
    use gfs_schema::ChunkHandle;
    use gfs_schema::cluster::{DiskInfo, DiskState};

    use super::*;
    use crate::Timers;
    use crate::fleet::servers::Server;

    /// Disks 1, 2 and so on, each given as its server, its rack and how many percent are used.
    pub fn cluster(disks: &[(&str, &str, u64)]) -> Servers {
        let mut servers = Servers::new(Timers::default(), [].iter());
        for (&(address, rack, used), id) in disks.iter().zip((1..).map(DiskId)) {
            let server = Server { rack: rack.into(), ticket: id.0, ..Server::default() };
            servers.by_address.entry(address.into()).or_insert(server);
            let (used_bytes, available_bytes) = (used << 20, (100 - used) << 20);
            let state = DiskState::Serving;
            let info = DiskInfo { id, state, used_bytes, available_bytes, ..DiskInfo::default() };
            servers.add_disk(id, Disk::new(address.into(), info, Default::default()));
            servers.review(id);
        }
        servers
    }

    /// How often each disk is chosen, over every pair of draws.
    fn tally(servers: &Servers, beside: &[DiskId]) -> Vec<usize> {
        let mut tally = vec![0; servers.disks().count()];
        for draws in 0..144 {
            let mut draws = [draws / 12, draws % 12].into_iter();
            let want = Want { beside, bytes: 1 << 20, allowed: &|_, _| true };
            if let Some(id) = servers.choose(&want, &mut |bound| draws.next().unwrap() % bound) {
                tally[id.0 as usize - 1] += 1;
            }
        }
        tally
    }

    #[test]
    fn replicas_spread_over_racks_and_never_share_a_server() {
        let servers = cluster(&[("a", "r1", 0), ("a", "r1", 0), ("b", "r1", 0), ("c", "r2", 90)]);
        assert_eq!(tally(&servers, &[DiskId(1)]), [0, 0, 0, 144]);
        assert_eq!(tally(&servers, &[DiskId(1), DiskId(4)]), [0, 0, 144, 0]);
    }

    #[test]
    fn emptier_disks_are_preferred_and_full_ones_never_chosen() {
        let servers = cluster(&[("a", "", 10), ("b", "", 50), ("c", "", 100)]);
        assert_eq!(tally(&servers, &[]), [108, 36, 0]);
        let want = Want { beside: &[DiskId(1), DiskId(2)], bytes: 1, allowed: &|_, _| true };
        assert_eq!(servers.shortage(&want, 3).code, ErrorCode::NoSpace);
    }

    #[test]
    fn a_server_with_many_recent_creations_is_passed_over() {
        let mut servers = cluster(&[("a", "", 0), ("b", "", 50), ("c", "", 50)]);
        servers.by_address.get_mut("a").unwrap().recent = 10.0;
        assert_eq!(tally(&servers, &[])[0], 0);
    }

    #[test]
    fn the_server_that_is_being_written_least_is_chosen_unless_it_is_much_fuller() {
        let mut servers = cluster(&[("a", "", 10), ("b", "", 15), ("c", "", 10), ("d", "", 40)]);
        servers.note_writing(ChunkHandle(1), &[1, 2, 3].map(DiskId));
        servers.note_writing(ChunkHandle(2), &[1, 3].map(DiskId));
        assert_eq!(tally(&servers, &[]), [0, 144, 0, 0]);
        servers.writing.end(ChunkHandle(2));
        assert!(tally(&servers, &[])[0] > 0);
        servers.advance_to(Timers::default().report_lag());
        assert_eq!(servers.writing.on("b").receiving, 0);
    }

    #[test]
    fn surplus_leaves_the_fullest_disk_unless_that_loses_a_rack() {
        let servers =
            cluster(&[("a", "r1", 10), ("b", "r1", 30), ("c", "r1", 20), ("d", "r2", 90)]);
        let all = [1, 2, 3, 4].map(DiskId);
        assert_eq!(servers.keepers(&all, 3), [1, 3, 4].map(DiskId));
        assert_eq!(servers.keepers(&all, 1), [DiskId(1)]);
    }
}
