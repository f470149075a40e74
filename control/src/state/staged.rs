//! Attaching a staged chunk, which its replicas hold already. Level 2.
//!
//! The leader has checked the ticket and the vouchers. Every refusal here that a lease could overcome is
//! `NotAttached`, which is remembered, so that no late attempt lands beside what the client does next.

use gfs_schema::limits::replicas_min;
use gfs_schema::master::{Attributes, NodeKind, Staged};
use gfs_schema::{Error, ErrorCode, FileId, Result, Serial, Version};

use super::path::Path;
use super::{ChunkRecord, Extent, Node, Stamp, State};

fn not_attached(why: &str) -> Error {
    ErrorCode::NotAttached.because(format_args!("the chunk was not attached: {why}"))
}

/// The file with `chunk` as its only one.
fn holding(file: &Node, chunk: &Staged) -> Node {
    Node { size: chunk.length, tail: Some(0), chunk_count: 1, tiny: false, ..*file }
}

impl State {
    pub(super) fn put_staged(
        &mut self,
        path: &Path,
        chunk: &Staged,
        replace: bool,
        attributes: &Attributes,
        stamp: Stamp,
    ) -> Result<FileId> {
        let slot = self.slot_for(NodeKind::File, path, replace)?;
        let node = holding(&self.new_file(slot, attributes, stamp)?, chunk);
        self.check_staged(chunk, node.goal)?;
        self.check_occupy(slot, &node)?;
        self.check_allowances(slot.parent, chunk.length)?;
        let id = self.fresh_id();
        self.insert_staged(id, &node, chunk);
        self.occupy(slot, id, node, path, stamp);
        Ok(id)
    }

    pub(super) fn write_staged(
        &mut self,
        file: FileId,
        chunk: &Staged,
        tiny: &[u8],
        stamp: Stamp,
    ) -> Result<FileId> {
        let old = self.file(file)?;
        self.check_staged(chunk, old.goal)?;
        let is_as_left = old.chunk_count == 0 && old.size == tiny.len() as u64;
        if !is_as_left || self.tiny_bytes(file) != tiny || chunk.length < old.size {
            return Err(not_attached("the file has changed"));
        }
        let mut new = holding(&old, chunk);
        // This counts as when tiny bytes move under a lease.
        new.truncations += u64::from(!tiny.is_empty());
        new.modify(stamp.wall_ns);
        self.check_update(file, &old, &new)?;
        self.check_allowances(file, new.size - old.size)?;
        self.set_tiny_bytes(file, &[]);
        self.update(file, &old, &new);
        self.insert_staged(file, &new, chunk);
        self.renew(file, &new);
        Ok(file)
    }

    fn check_staged(&self, chunk: &Staged, goal: u8) -> Result<()> {
        let known = chunk.vouchers.iter().filter(|it| self.disks.contains_key(&it.disk));
        let is_new = self.is_reserved(chunk.handle.0) && self.chunk(chunk.handle).is_none();
        if chunk.goal == 0 || !is_new || !(1..=self.chunk_bytes).contains(&chunk.length) {
            Err(not_attached("its ticket has expired or was used, or is another's"))
        } else if chunk.goal != goal {
            Err(not_attached("its ticket is for another number of copies"))
        } else if known.count() < replicas_min(goal) {
            Err(not_attached("too few disks have vouched for it"))
        } else {
            Ok(())
        }
    }

    /// A request for a lease has the trash give way, or says why it cannot.
    pub(super) fn check_allowances(&self, under: FileId, growth: u64) -> Result<()> {
        match self.allowances_over(under).iter().all(|it| it.excess(growth) == 0) {
            true => Ok(()),
            false => Err(not_attached("the trash of its quota is in the way")),
        }
    }

    fn insert_staged(&mut self, file: FileId, node: &Node, chunk: &Staged) {
        let Staged { handle, length, checksum, .. } = *chunk;
        let (version, span) = (Version(handle.0), self.chunk_bytes);
        let serial = Serial::of_staged(length, checksum);
        let mut record = ChunkRecord { file, span, version, serial, length, ..Default::default() };
        *record.sharers_of(node.goal) = 1;
        self.put_extent(file, Extent { start: 0, span, handle });
        self.put_chunk(handle, &record);
        self.chunks += 1;
    }

    /// The goal of the file at `path`, or of one that would be made there.
    pub fn goal_at(&self, path: &[u8]) -> Result<u8> {
        let path = Path::parse(path)?;
        let slot = self.slot(&path)?;
        Ok(self.known(slot.occupant.unwrap_or(slot.parent)).goal)
    }
}
