//! The chunk table, and how chunks make up files.

use std::ops::Bound;

use gfs_schema::checkpoint::Reason;
use gfs_schema::limits::FILE_BYTES_MAX;
use gfs_schema::log::{AddChunk, SetChunk};
use gfs_schema::master::NodeKind;
use gfs_schema::{ChunkHandle, DiskId, Error, ErrorCode, FileId, Result, Serial, Version};

use super::{Extent, Node, Stamp, State};

/// What the log says about a chunk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ChunkRecord {
    pub file: FileId,
    /// Its offset in that file.
    pub start: u64,
    pub version: Version,
    pub serial: Serial,
    /// At most its span. Exact if it is closed, else a lower bound.
    pub length: u64,
    pub sealed: bool,
    pub open: bool,
    /// The primary first. None if it is closed, or if they were all forgotten.
    pub members: Vec<DiskId>,
}

impl State {
    pub fn chunk(&self, handle: ChunkHandle) -> Option<&ChunkRecord> {
        self.chunks.get(&handle)
    }

    pub fn extent_of(&self, handle: ChunkHandle) -> Option<Extent> {
        let chunk = self.chunks.get(&handle)?;
        Some(self.nodes[&chunk.file].extents_from(chunk.start)[0])
    }

    /// In order of handle.
    pub fn open_chunks(&self) -> impl Iterator<Item = (ChunkHandle, &ChunkRecord)> {
        self.open.iter().map(|handle| (*handle, &self.chunks[handle]))
    }

    /// In order of handle.
    pub fn chunks_after(
        &self,
        after: ChunkHandle,
    ) -> impl Iterator<Item = (ChunkHandle, &ChunkRecord)> {
        let range = self.chunks.range((Bound::Excluded(after), Bound::Unbounded));
        range.map(|(handle, chunk)| (*handle, chunk))
    }

    /// Exact unless the last chunk is open. 0 for a directory and for an unknown id.
    pub fn size(&self, id: FileId) -> u64 {
        let Some(node) = self.nodes.get(&id) else { return 0 };
        let end = node.extents.last().map(|last| last.start + self.chunks[&last.handle].length);
        node.size_min.max(end.unwrap_or(0))
    }

    fn usable_file(&self, id: FileId) -> Result<&Node> {
        match self.usable(id)? {
            node if node.is_directory() => {
                Err(self.error_about(id, ErrorCode::IsDirectory, "is a directory"))
            }
            node => Ok(node),
        }
    }

    fn too_large(&self, id: FileId) -> Error {
        let why = format!("a file is at most {FILE_BYTES_MAX} bytes long");
        self.error_about(id, ErrorCode::TooLarge, &why)
    }

    fn is_reserved(&self, number: u64) -> bool {
        (1..self.numbers_end).contains(&number)
    }

    fn chunk_mut(&mut self, handle: ChunkHandle) -> &mut ChunkRecord {
        self.touched.insert(handle);
        self.chunks.get_mut(&handle).expect("the chunk was looked up before")
    }

    pub(super) fn add_chunk(&mut self, add: &AddChunk, stamp: Stamp) -> Result<FileId> {
        let mut place = self.place_for(add)?;
        let extents = &self.nodes[&add.file].extents;
        // Appends go to the end of the file, so a chunk that begins anywhere else takes none.
        let sealed = place < extents.len() || add.start < self.size(add.file);
        if let Some(before) = extents[..place].last() {
            if before.start == add.start {
                place -= 1;
                self.set_aside(add.file, place, stamp);
            } else {
                self.seal_and_cut(add.file, place - 1, add.start);
            }
        }
        let node = self.node_mut(add.file);
        // Most files have one chunk, and a `Vec` would start with room for four.
        node.extents.reserve_exact(usize::from(node.extents.is_empty()));
        node.extents.insert(place, Extent { start: add.start, span: add.span, handle: add.handle });
        node.modified_ns = stamp.wall_ns;
        let chunk = ChunkRecord {
            file: add.file,
            start: add.start,
            version: add.version,
            serial: Serial::NONE,
            length: 0,
            sealed,
            open: true,
            members: add.members.clone(),
        };
        self.chunks.insert(add.handle, chunk);
        self.open.insert(add.handle);
        self.touched.insert(add.handle);
        self.renew_draft(add.file, stamp);
        Ok(add.file)
    }

    /// Checks a new chunk, and finds where among its file's extents it goes.
    fn place_for(&self, add: &AddChunk) -> Result<usize> {
        let extents = &self.usable_file(add.file)?.extents;
        let refuse = |code, why| Err(self.error_about(add.file, code, why));
        if !(1..=self.chunk_bytes).contains(&add.span) {
            return refuse(ErrorCode::Invalid, "a span is from one byte to the chunk size");
        }
        if add.start > FILE_BYTES_MAX - add.span {
            return Err(self.too_large(add.file));
        }
        if !self.is_reserved(add.handle.0)
            || !self.is_reserved(add.version.0)
            || self.chunks.contains_key(&add.handle)
        {
            return refuse(ErrorCode::Invalid, "a new chunk takes reserved, unused numbers");
        }
        if add.members.is_empty() || !are_distinct_disks(&add.members) {
            return refuse(ErrorCode::Invalid, "a new chunk takes distinct members");
        }
        let place = extents.partition_point(|extent| extent.start <= add.start);
        let clear_before = extents[..place].last().is_none_or(|before| {
            let chunk = &self.chunks[&before.handle];
            // A chunk at the very same start gives way only if it is last, empty and sealed.
            let may_go = before.start < add.start || (chunk.sealed && place == extents.len());
            before.end() <= add.start
                || (!chunk.open && before.start + chunk.length <= add.start && may_go)
        });
        let clear_after = extents.get(place).is_none_or(|next| add.start + add.span <= next.start);
        if !(clear_before && clear_after) {
            return refuse(ErrorCode::LayoutChanged, "another chunk holds that part of the file");
        }
        Ok(place)
    }

    pub(super) fn set_chunk(&mut self, set: &SetChunk, stamp: Stamp) -> Result<FileId> {
        let (Some(old), Some(extent)) = (self.chunk(set.handle), self.extent_of(set.handle)) else {
            return Err(ErrorCode::NotFound.because(format_args!("no chunk {}", set.handle)));
        };
        let (file, open) = (old.file, !set.members.is_empty());
        let refuse = |code, why: &str| {
            Err(self.error_about(file, code, &format!("chunk {} {why}", set.handle)))
        };
        if old.version != set.prior {
            return refuse(ErrorCode::Busy, "has changed its version meanwhile");
        }
        if !self.is_reserved(set.version.0)
            || set.version < old.version
            || (open && set.version == old.version)
        {
            return refuse(ErrorCode::Invalid, "needs a reserved, higher version");
        }
        if set.serial < old.serial {
            return refuse(ErrorCode::Invalid, "cannot go back to an earlier serial");
        }
        if !are_distinct_disks(&set.members) {
            return refuse(ErrorCode::Invalid, "needs distinct members");
        }
        let chunk = self.chunk_mut(set.handle);
        (chunk.version, chunk.serial, chunk.open) = (set.version, set.serial, open);
        chunk.length = set.length.clamp(chunk.length, extent.span);
        chunk.sealed |= set.sealed;
        chunk.members = set.members.clone();
        if open {
            self.open.insert(set.handle);
            self.node_mut(file).modified_ns = stamp.wall_ns;
        } else {
            self.open.remove(&set.handle);
        }
        Ok(file)
    }

    pub(super) fn truncate(&mut self, file: FileId, size: u64, stamp: Stamp) -> Result<FileId> {
        let node = self.usable_file(file)?;
        if size > FILE_BYTES_MAX {
            return Err(self.too_large(file));
        }
        let mut concerned = node.extents_from(size).iter().chain(node.extents.last());
        if concerned.any(|extent| self.open.contains(&extent.handle)) {
            return Err(self.error_about(file, ErrorCode::Busy, "is being written"));
        }
        let end = if size < self.size(file) { size } else { FILE_BYTES_MAX };
        let kept = node.extents.partition_point(|extent| extent.start < size);
        if kept < node.extents.len() {
            self.set_aside(file, kept, stamp);
        }
        if let Some(last) = kept.checked_sub(1) {
            self.seal_and_cut(file, last, end);
        }
        let node = self.node_mut(file);
        (node.size_min, node.modified_ns) = (size, stamp.wall_ns);
        node.truncations += 1;
        Ok(file)
    }

    /// Seals the chunk at `place` in a file, and has its span end at `end` at the latest.
    fn seal_and_cut(&mut self, file: FileId, place: usize, end: u64) {
        let extent = &mut self.node_mut(file).extents[place];
        extent.span = extent.span.min(end - extent.start);
        let Extent { handle, span, .. } = *extent;
        let chunk = self.chunk_mut(handle);
        chunk.sealed = true;
        chunk.length = chunk.length.min(span);
    }

    /// Moves a file's chunks from `place` on to a nameless file.
    fn set_aside(&mut self, file: FileId, place: usize, stamp: Stamp) {
        let extents = self.node_mut(file).extents.split_off(place);
        let nameless = self.make_node(NodeKind::File, self.nodes[&file].goal, stamp);
        for extent in &extents {
            let chunk = self.chunk_mut(extent.handle);
            (chunk.file, chunk.sealed) = (nameless, true);
        }
        self.node_mut(nameless).extents = extents;
        self.detach(nameless, Reason::Truncated, self.path_of(file).unwrap_or_default(), stamp);
    }

    pub(super) fn drop_chunk(&mut self, handle: ChunkHandle) {
        self.chunks.remove(&handle);
        self.open.remove(&handle);
        self.touched.insert(handle);
    }

    pub(super) fn forget_disk(&mut self, disk: DiskId) {
        self.disks.remove(&disk);
        let holding = self.open_chunks().filter(|(_, chunk)| chunk.members.contains(&disk));
        for handle in holding.map(|(handle, _)| handle).collect::<Vec<_>>() {
            self.chunk_mut(handle).members.retain(|member| *member != disk);
        }
    }
}

fn are_distinct_disks(members: &[DiskId]) -> bool {
    let mut places = members.iter().enumerate();
    places.all(|(place, disk)| *disk != DiskId::NONE && !members[..place].contains(disk))
}
