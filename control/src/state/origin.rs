//! Where a nameless node came from, and the quotas that it still counts against. Level 2.
//!
//! Each directory with a quota of bytes has a sum of the trash, drafts and cut chunks that came from
//! below it, and an index of them in the order in which they give way.

use std::collections::BTreeSet;

use gfs_schema::FileId;
use gfs_schema::checkpoint::Detached;

use super::expiry::Reason;
use super::packing::{Packer, Unpacker};
use super::usage::Sums;
use super::{Node, State, keys};

/// In the order in which they give way.
const CHARGED: [Reason; 3] = [Reason::Truncated, Reason::Trashed, Reason::Draft];

pub(super) struct Origin {
    /// The directory that it was removed from, if the path named that by its id.
    pub parent: FileId,
    /// What it adds to the sum of each of `quotas`.
    pub charge: Sums,
    pub quotas: Vec<FileId>,
}

impl State {
    pub(super) fn origin(&self, id: FileId) -> Option<Origin> {
        let mut from = Unpacker(self.table.get(&keys::origin(id))?);
        let (parent, charge) = (FileId(from.number()), Sums::unpack(&mut from));
        let quotas = std::iter::from_fn(|| (!from.0.is_empty()).then(|| FileId(from.number())));
        Some(Origin { parent, charge, quotas: quotas.collect() })
    }

    fn put_origin(&mut self, id: FileId, origin: &Origin) {
        let mut value = Packer::new();
        value.number(origin.parent.0);
        origin.charge.pack(&mut value);
        origin.quotas.iter().for_each(|quota| value.number(quota.0));
        self.table.put(&keys::origin(id), &value.0);
    }

    /// The directories whose quotas of bytes a node counts against, whether or not it has a path.
    pub fn quotas_over(&self, id: FileId) -> BTreeSet<FileId> {
        let mut quotas = BTreeSet::new();
        let Some(node) = self.node(id).filter(|_| self.level >= 2) else { return quotas };
        // As long as a file has a path, its names in the trash do not limit it.
        let is_linked = node.other_names > 0 && self.has_path(id);
        let parents = self.parents(id, &node).filter(|it| !is_linked || self.is_under_root(*it));
        let above = parents.flat_map(|parent| self.lineage(parent));
        for (id, node) in std::iter::once((id, node)).chain(above) {
            quotas.extend((node.quota.bytes > 0).then_some(id));
            let origin = node.detached.and_then(|_| self.origin(id));
            quotas.extend(origin.into_iter().flat_map(|it| it.quotas));
        }
        quotas
    }

    /// For a node that has just been detached. It takes over the quotas of the node `source`.
    pub(super) fn note_origin(&mut self, id: FileId, source: FileId, parent: FileId) {
        let quotas = Vec::from_iter(self.quotas_over(source));
        if self.level < 2 || (quotas.is_empty() && parent == FileId::NONE) {
            return;
        }
        let node = self.known(id);
        let reason = node.detached.expect("it has just been detached");
        let origin = Origin { parent, charge: self.charge_of(&node), quotas };
        for key in origin.keys(id, reason, &self.detached(id, reason)) {
            let mut value = Packer::new();
            value.number(id.0);
            self.table.put(&key, &value.0);
        }
        self.charge_nameless(&origin.quotas, origin.charge, Sums::NONE);
        self.put_origin(id, &origin);
    }

    pub(super) fn forget_origin(&mut self, id: FileId, reason: Reason, detached: &Detached) {
        let Some(origin) = self.origin(id) else { return };
        origin.keys(id, reason, detached).iter().for_each(|key| self.table.delete(key));
        self.charge_nameless(&origin.quotas, Sums::NONE, origin.charge);
        self.table.delete(&keys::origin(id));
    }

    /// Follows a detached node that has grown or shrunk.
    pub(super) fn follow_charge(&mut self, id: FileId, node: &Node) {
        let charge = self.charge_of(node);
        if let Some(origin) = self.origin(id).filter(|it| it.charge != charge) {
            self.charge_nameless(&origin.quotas, charge, origin.charge);
            self.put_origin(id, &Origin { charge, ..origin });
        }
    }

    pub(super) fn charge_of(&self, node: &Node) -> Sums {
        let Sums { mut bytes, reserved, .. } = node.weight();
        if node.detached == Some(Reason::Truncated) {
            // Its size includes the part of the file that came before its chunks.
            bytes = bytes.min(u128::from(node.chunk_count) * u128::from(self.chunk_bytes));
        }
        Sums { bytes, reserved, ..Sums::NONE }
    }

    /// The sum of what counts against a directory's quota without being below it.
    pub(super) fn nameless_under(&self, quota: FileId) -> Sums {
        let stored = self.table.get(&keys::nameless_sum(quota));
        stored.map_or(Sums::NONE, |value| Sums::unpack(&mut Unpacker(value)))
    }

    fn charge_nameless(&mut self, quotas: &[FileId], gain: Sums, loss: Sums) {
        for &quota in quotas.iter().filter(|_| gain != loss) {
            let (sum, key) =
                (self.nameless_under(quota).changed(gain, loss), keys::nameless_sum(quota));
            let mut value = Packer::new();
            sum.pack(&mut value);
            if sum == Sums::NONE { self.table.delete(&key) } else { self.table.put(&key, &value.0) }
        }
    }

    /// The nameless nodes that count against a quota: cut chunks, then the trash, then drafts, and
    /// of each kind the oldest first.
    pub(super) fn nameless_in_order(&self, quota: FileId) -> impl Iterator<Item = FileId> {
        let prefix = keys::numbered(keys::NAMELESS_ORDER, &[quota.0]);
        self.scan(prefix, 0).map(|(_, value)| FileId(Unpacker(value).number()))
    }
}

impl Origin {
    /// The keys that lead to the node. Each has its id as its value.
    pub fn keys(&self, id: FileId, reason: Reason, detached: &Detached) -> Vec<Vec<u8>> {
        let rank = CHARGED.iter().position(|it| *it == reason).expect("no other has an origin");
        let ordered = |quota: &FileId| {
            keys::numbered(keys::NAMELESS_ORDER, &[quota.0, rank as u64, detached.position, id.0])
        };
        let mut all: Vec<_> = self.quotas.iter().map(ordered).collect();
        if self.parent != FileId::NONE {
            all.push(keys::removed_from(self.parent, detached.position));
            // Its path has an id in the place of a name that was too costly to find.
            if detached.path.windows(2).any(|it| it == b"/<") {
                let name = detached.path.rsplit(|byte| *byte == b'/').next().unwrap_or_default();
                all.push(keys::removal(&path_by_id(self.parent, name), detached.position));
            }
        }
        all
    }
}

pub(super) fn path_by_id(directory: FileId, name: &[u8]) -> Vec<u8> {
    [format!("#{directory}/").as_bytes(), name].concat()
}
