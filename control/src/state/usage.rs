//! What each directory holds, summed as it changes, and quotas on those sums (§7).

use std::collections::BTreeSet;

use gfs_schema::master::{Quota, Usage};
use gfs_schema::{Error, ErrorCode, FileId, Result};

use super::packing::{Packer, Unpacker};
use super::{Node, State};

/// A chunk that is opened under a quota reserves this part of the free room, unless it needs more.
/// So many writers fit under a small quota, and one writer fills it with few chunks.
const ROOM_DIVISOR: u128 = 8;

/// Bytes are wide because three sparse files can overflow 64 bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Sums {
    pub bytes: u128,
    pub reserved: u128,
    pub files: u64,
    pub directories: u64,
}

impl Sums {
    pub const NONE: Self = Self { bytes: 0, reserved: 0, files: 0, directories: 0 };

    pub fn directories(count: usize) -> Self {
        Self { directories: count as u64, ..Self::NONE }
    }

    pub fn changed(self, gain: Self, loss: Self) -> Self {
        Self {
            bytes: self.bytes + gain.bytes - loss.bytes,
            reserved: self.reserved + gain.reserved - loss.reserved,
            files: self.files + gain.files - loss.files,
            directories: self.directories + gain.directories - loss.directories,
        }
    }

    fn times(self, count: u64) -> Self {
        (0..count).fold(Self::NONE, |sum, _| sum.changed(self, Self::NONE))
    }

    pub fn nodes(self) -> u64 {
        self.files + self.directories
    }

    pub fn claimed(self) -> u128 {
        self.bytes + self.reserved
    }

    pub fn pack(self, out: &mut Packer) {
        out.number(self.bytes);
        out.number(self.reserved);
        out.number(self.files);
        out.number(self.directories);
    }

    pub fn unpack(from: &mut Unpacker) -> Self {
        let (bytes, reserved) = (from.wide(), from.wide());
        Self { bytes, reserved, files: from.number(), directories: from.number() }
    }
}

impl Node {
    /// What it adds to the directories above it.
    pub(super) fn weight(&self) -> Sums {
        if self.is_directory() {
            return Sums { directories: self.below.directories + 1, ..self.below };
        }
        Sums { bytes: self.size.into(), reserved: self.reserved.into(), files: 1, directories: 0 }
    }
}

impl State {
    /// Of a file, or of all that is below a directory.
    pub fn usage(&self, id: FileId) -> Usage {
        let of = |node: Node| if node.is_directory() { node.below } else { node.weight() };
        let Sums { bytes, reserved, files, directories } = self.node(id).map_or(Sums::NONE, of);
        let narrow = |bytes| u64::try_from(bytes).unwrap_or(u64::MAX);
        Usage { bytes: narrow(bytes), reserved_bytes: narrow(reserved), files, directories }
    }

    /// For bytes and for files, the limit at or above a node that has the least room, and that room.
    pub fn tightest_quota(&self, id: FileId) -> (Quota, Quota) {
        let tightest = |measure: fn(&Node) -> (u64, u128)| {
            let limits = self.lineage(id).map(|(_, node)| measure(&node)).filter(|it| it.0 > 0);
            let free =
                |(limit, used): (u64, u128)| (u128::from(limit).saturating_sub(used) as u64, limit);
            limits.map(free).min().unwrap_or_default()
        };
        let bytes = tightest(|node| (node.quota.bytes, node.below.bytes));
        let files = tightest(|node| (node.quota.files, node.below.nodes().into()));
        (Quota { bytes: bytes.1, files: files.1 }, Quota { bytes: bytes.0, files: files.0 })
    }

    /// How far a file could grow before it meets a quota, or the bound on a quota's trash.
    pub fn room_bytes(&self, file: FileId) -> u64 {
        let Some(node) = self.node(file) else { return 0 };
        let quotas = self.above(file, &node).into_iter().filter(|it| it.1.quota.bytes > 0);
        let free = quotas.map(|(_, above, names)| {
            u128::from(above.quota.bytes).saturating_sub(above.below.claimed()) / u128::from(names)
        });
        let allowed = self.allowances_over(file).into_iter().map(|it| it.free_bytes());
        free.chain(allowed).min().map_or(u64::MAX, |bytes| bytes.try_into().unwrap_or(u64::MAX))
    }

    /// The span, from `needed` to `span_max`, with which a chunk at `start` may be opened.
    pub fn span_allowed(
        &self,
        file: FileId,
        start: u64,
        span_max: u64,
        needed: u64,
    ) -> Result<u64> {
        let node = self.file(file)?;
        let (start, size) = (u128::from(start), u128::from(node.size));
        let growth = |span: u64| (start + u128::from(span)).saturating_sub(size);
        let (least, mut most) = (growth(needed.max(1).min(span_max)), growth(span_max));
        let mut crowded = None;
        for (id, above, names) in
            self.above(file, &node).into_iter().filter(|it| it.1.quota.bytes > 0)
        {
            let names = u128::from(names);
            let free = u128::from(above.quota.bytes).saturating_sub(above.below.bytes);
            let room = free
                .saturating_sub(above.below.reserved - names * u128::from(node.reserved))
                / names;
            if least > free / names {
                return Err(self.over_quota(id, above.quota.bytes, "bytes"));
            }
            crowded = crowded.or((least > room).then_some(id));
            most = most.min(least.max(room / ROOM_DIVISOR));
        }
        most = self.growth_allowed((file, &node), least, most, ROOM_DIVISOR)?;
        match crowded {
            Some(id) => Err(self.crowded(id)),
            None => Ok((size + most).saturating_sub(start).min(span_max.into()) as u64),
        }
    }

    /// Whether `directory` and those above it may gain `gain` in the place of `loss`.
    pub(super) fn check_room(&self, directory: FileId, gain: Sums, loss: Sums) -> Result<()> {
        self.check_room_in(self.lineage(directory).map(|(id, it)| (id, it, 1)), gain, loss)
    }

    /// The same for what moves out of `origin`: the directories above both gain nothing.
    pub(super) fn check_room_for_move(
        &self,
        origin: FileId,
        directory: FileId,
        gain: Sums,
        loss: Sums,
    ) -> Result<()> {
        let holding: BTreeSet<FileId> = self.ancestry(origin).collect();
        let gaining = self.lineage(directory).take_while(|(id, _)| !holding.contains(id));
        self.check_room_in(gaining.map(|(id, it)| (id, it, 1)), gain, loss)
    }

    /// Each directory comes with how often it gains and loses that.
    fn check_room_in(
        &self,
        directories: impl Iterator<Item = (FileId, Node, u64)>,
        gain: Sums,
        loss: Sums,
    ) -> Result<()> {
        let mut crowded = None;
        for (id, Node { quota, below, .. }, times) in directories {
            let after = below.changed(gain.times(times), loss.times(times));
            let breaks = |limit: u64, measure: fn(Sums) -> u128| {
                limit > 0 && measure(after) > measure(below).max(limit.into())
            };
            if breaks(quota.files, |sums| sums.nodes().into()) {
                return Err(self.over_quota(id, quota.files, "files and directories"));
            }
            if breaks(quota.bytes, |sums| sums.bytes) {
                return Err(self.over_quota(id, quota.bytes, "bytes"));
            }
            crowded = crowded.or(breaks(quota.bytes, Sums::claimed).then_some(id));
        }
        crowded.map_or(Ok(()), |id| Err(self.crowded(id)))
    }

    pub(super) fn over_quota(&self, directory: FileId, limit: u64, unit: &str) -> Error {
        let why = format!("its quota of {limit} {unit} would be exceeded");
        self.error_about(directory, ErrorCode::QuotaExceeded, &why)
    }

    fn crowded(&self, directory: FileId) -> Error {
        let why = "the rest of its quota is reserved for files that are being written";
        self.error_about(directory, ErrorCode::Busy, why)
    }

    /// Changes the sums of `directory` and of those above it.
    pub(super) fn charge(&mut self, mut directory: FileId, gain: Sums, loss: Sums) {
        while directory != FileId::NONE && gain != loss {
            let mut node = self.known(directory);
            node.below = node.below.changed(gain, loss);
            self.put_node(directory, &node);
            directory = node.parent;
        }
    }

    /// Whether a file may change from `old` to `new`.
    pub(super) fn check_update(&self, file: FileId, old: &Node, new: &Node) -> Result<()> {
        self.check_thawed(file)?;
        self.check_nameless_size(file, old, new)?;
        self.check_room_in(self.above(file, old).into_iter(), new.weight(), old.weight())
    }

    pub(super) fn update(&mut self, file: FileId, old: &Node, new: &Node) {
        self.put_node(file, new);
        for parent in self.parents(file, old) {
            self.charge(parent, new.weight(), old.weight());
        }
    }
}
