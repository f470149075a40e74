//! Tiny files, whose bytes lie beside their node until they get a chunk.

use gfs_schema::limits::tiny_bytes_max;
use gfs_schema::log::MoveTiny;
use gfs_schema::master::{Attributes, NodeKind};
use gfs_schema::{ErrorCode, FileId, Result};

use super::path::Path;
use super::{Extent, Node, Stamp, State, keys};

impl State {
    /// A tiny file's bytes from 0. Any rest of its size is a hole. Empty for all other nodes.
    pub fn tiny_bytes(&self, file: FileId) -> &[u8] {
        self.table.get(&keys::tiny_bytes(file)).unwrap_or_default()
    }

    pub(super) fn set_tiny_bytes(&mut self, file: FileId, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.table.put(&keys::tiny_bytes(file), bytes);
        } else if !self.tiny_bytes(file).is_empty() {
            self.table.delete(&keys::tiny_bytes(file));
        }
    }

    pub(super) fn write_tiny(
        &mut self,
        file: FileId,
        offset: u64,
        data: &[u8],
        stamp: Stamp,
    ) -> Result<FileId> {
        // A client cancels a write that it has given up by using its request id for this. No right
        // is needed, so it tells nothing about the file.
        if data.is_empty() {
            return Ok(FileId::NONE);
        }
        let old = self.file(file)?;
        let end = offset.saturating_add(data.len() as u64);
        if !old.tiny || end > tiny_bytes_max(self.chunk_bytes) {
            return Err(ErrorCode::LayoutChanged.because("this write needs a chunk"));
        }
        let mut new = Node { size: old.size.max(end), ..old };
        new.modify(stamp.wall_ns);
        self.check_update(file, &old, &new)?;
        let mut bytes = self.tiny_bytes(file).to_vec();
        bytes.resize(bytes.len().max(end as usize), 0);
        bytes[offset as usize..end as usize].copy_from_slice(data);
        self.set_tiny_bytes(file, &bytes);
        self.update(file, &old, &new);
        Ok(file)
    }

    pub(super) fn put_tiny(
        &mut self,
        path: &Path,
        data: &[u8],
        replace: bool,
        attributes: &Attributes,
        stamp: Stamp,
    ) -> Result<FileId> {
        let (size, limit) = (data.len() as u64, tiny_bytes_max(self.chunk_bytes));
        if size > limit {
            let why = format_args!("a tiny file is at most {limit} bytes long");
            return Err(path.error(ErrorCode::TooLarge, why));
        }
        let slot = self.slot_for(NodeKind::File, path, replace)?;
        let node = Node { size, ..self.new_file(slot, attributes, stamp)? };
        self.check_occupy(slot, &node)?;
        let id = self.fresh_id();
        self.set_tiny_bytes(id, data);
        self.occupy(slot, id, node, path, stamp);
        Ok(id)
    }

    pub(super) fn move_tiny(&mut self, order: &MoveTiny, stamp: Stamp) -> Result<FileId> {
        let MoveTiny { data, chunk: add, serial } = order;
        let (file, length) = (add.file, data.len() as u64);
        let old = self.check_new_chunk(add)?;
        if add.start > 0 || add.span < length {
            let why = "its first chunk must hold all its bytes";
            return Err(self.error_about(file, ErrorCode::Invalid, why));
        }
        if !old.tiny || self.tiny_bytes(file) != data {
            return Err(self.error_about(file, ErrorCode::LayoutChanged, "was written meanwhile"));
        }
        let mut new = old.with_chunk(Extent::of(add), length, stamp);
        new.truncations += 1;
        self.check_opening(file, &old, &new)?;
        self.set_tiny_bytes(file, &[]);
        self.update(file, &old, &new);
        self.insert_chunk(add, &new, *serial, length, length < old.size);
        Ok(file)
    }
}
