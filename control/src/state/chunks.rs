//! Adding, opening, closing and replacing chunks.

use gfs_schema::limits::FILE_BYTES_MAX;
use gfs_schema::log::{AddChunk, CutSpan, ReplaceChunk, SetChunk};
use gfs_schema::{ChunkHandle, DiskId, Error, ErrorCode, FileId, Result, Serial};

use super::{ChunkRecord, Extent, Node, Overlong, Stamp, State};

impl State {
    pub(super) fn too_large(&self, id: FileId) -> Error {
        let why = format!("a file is at most {FILE_BYTES_MAX} bytes long");
        self.error_about(id, ErrorCode::TooLarge, &why)
    }

    pub(super) fn is_reserved(&self, number: u64) -> bool {
        (1..self.numbers_end).contains(&number)
    }

    /// Checks all of a new chunk but its place, and returns its file.
    pub(super) fn check_new_chunk(&self, add: &AddChunk) -> Result<Node> {
        let node = self.file(add.file)?;
        let refuse = |code, why| Err(self.error_about(add.file, code, why));
        if !(1..=self.chunk_bytes).contains(&add.span) {
            return refuse(ErrorCode::Invalid, "a span is from one byte to the chunk size");
        }
        if add.start > FILE_BYTES_MAX - add.span {
            return Err(self.too_large(add.file));
        }
        if !self.is_reserved(add.handle.0)
            || !self.is_reserved(add.version.0)
            || self.chunk(add.handle).is_some()
        {
            return refuse(ErrorCode::Invalid, "a new chunk takes reserved, unused numbers");
        }
        if add.members.is_empty() || !are_distinct_disks(&add.members) {
            return refuse(ErrorCode::Invalid, "a new chunk takes distinct members");
        }
        if self.chores.cuts.contains_key(&add.file) {
            return refuse(ErrorCode::Busy, "is still being truncated");
        }
        Ok(node)
    }

    /// Stores a new, open chunk and its extent. The caller sees to the node.
    pub(super) fn insert_chunk(
        &mut self,
        add: &AddChunk,
        node: &Node,
        serial: Serial,
        length: u64,
        sealed: bool,
    ) {
        let AddChunk { file, start, span, version, .. } = *add;
        let members = add.members.clone();
        let open = ChunkRecord { open: true, members, ..ChunkRecord::default() };
        let mut record = ChunkRecord { file, start, span, version, serial, length, sealed, ..open };
        *record.sharers_of(node.goal) = 1;
        self.put_extent(file, Extent::of(add));
        self.put_chunk(add.handle, &record);
        self.chunks += 1;
    }

    pub(super) fn add_chunk(&mut self, add: &AddChunk, stamp: Stamp) -> Result<FileId> {
        let (file, old) = (add.file, self.check_new_chunk(add)?);
        let before = self.check_place(add, &old)?;
        let displaced = before.filter(|before| before.start == add.start);
        let mut new = old.with_chunk(Extent::of(add), 0, stamp);
        new.chunk_count -= u64::from(displaced.is_some());
        self.check_opening(file, &old, &new)?;
        if let Some(displaced) = displaced {
            self.set_aside(file, &[displaced], stamp);
        } else if let Some(before) = before {
            self.seal_and_cut(file, before, add.start);
        }
        self.update(file, &old, &new);
        // Appends go to the end of the file, so a chunk that begins anywhere else takes none.
        let sealed = new.tail > Some(add.start) || add.start < old.size;
        self.insert_chunk(add, &new, Serial::NONE, 0, sealed);
        self.renew(file, &new);
        Ok(file)
    }

    /// Checks that a new chunk's part of the file is free, and returns the extent before it.
    fn check_place(&self, add: &AddChunk, node: &Node) -> Result<Option<Extent>> {
        let refuse = |why| Err(self.error_about(add.file, ErrorCode::LayoutChanged, why));
        if node.tiny && !self.tiny_bytes(add.file).is_empty() {
            return refuse("its bytes must move into its first chunk");
        }
        let before = self.extent_up_to(add.file, node.tail, add.start);
        let after = self.extents_starting(add.file, node.tail, add.start + 1).next();
        let clear_before = before.filter(|before| before.end() > add.start).is_none_or(|before| {
            let chunk = self.known_chunk(before.handle);
            // A chunk at the very same start gives way only if it is last, empty and sealed.
            let may_go = before.start < add.start || (chunk.sealed && after.is_none());
            !chunk.open && before.start + chunk.length <= add.start && may_go
        });
        if !clear_before || after.is_some_and(|after| after.start < add.start + add.span) {
            return refuse("another chunk holds that part of the file");
        }
        Ok(before)
    }

    /// Copy on write (§3.4).
    pub(super) fn replace_chunk(&mut self, order: &ReplaceChunk, stamp: Stamp) -> Result<FileId> {
        let add = &order.chunk;
        let (file, old) = (add.file, self.check_new_chunk(add)?);
        let extent = self.extent_at(file, add.start).filter(|extent| extent.handle == order.old);
        let found = extent.map(|extent| (extent, self.known_chunk(extent.handle)));
        let fits = |(extent, record): &(Extent, ChunkRecord)| {
            record.shared && (record.length.min(extent.span)..=extent.span).contains(&add.span)
        };
        let Some((extent, record)) = found.filter(fits) else {
            let why = "no longer has the chunk that was copied";
            return Err(self.error_about(file, ErrorCode::LayoutChanged, why));
        };
        let length = record.length.min(extent.span);
        let mut new = old.with_chunk(Extent::of(add), length, stamp);
        (new.chunk_count, new.truncations) = (old.chunk_count, old.truncations + 1);
        self.check_opening(file, &old, &new)?;
        self.set_aside(file, &[extent], stamp);
        self.update(file, &old, &new);
        self.insert_chunk(add, &new, order.serial, length, true);
        Ok(file)
    }

    fn chunk_or_error(&self, handle: ChunkHandle) -> Result<ChunkRecord> {
        let missing = || ErrorCode::NotFound.because(format_args!("no chunk {handle}"));
        self.chunk(handle).ok_or_else(missing)
    }

    pub(super) fn set_chunk(&mut self, set: &SetChunk, stamp: Stamp) -> Result<FileId> {
        let old = self.chunk_or_error(set.handle)?;
        self.check_set(set, &old)?;
        let open = !set.members.is_empty();
        // It was written after the backup that this state was restored from.
        let rolls_forward = self.predates_restore(&old) && set.serial > old.serial && !old.shared;
        let limit = if old.open || rolls_forward { old.span } else { old.length };
        let new = ChunkRecord {
            version: set.version,
            serial: set.serial,
            length: set.length.clamp(old.length, limit),
            sealed: old.sealed || set.sealed,
            open,
            members: set.members.clone(),
            ..old
        };
        if old.open || new.open || rolls_forward {
            let extent = Extent { start: new.start, span: new.span, handle: set.handle };
            let before = self.known(new.file);
            let mut after = before;
            after.follow(extent, new.length, new.open);
            if new.open {
                after.modify(stamp.wall_ns);
            }
            // Only opening is checked against the quota. An open chunk has reserved its room, and bytes
            // already written are never refused.
            match (old.open, new.open) {
                (false, true) => self.check_opening(new.file, &before, &after)?,
                (false, false) => self.check_thawed(new.file)?,
                (true, _) => {}
            }
            self.update(new.file, &before, &after);
        }
        if set.version > old.version && set.length <= new.span {
            self.set_overlong(Overlong::Replicas, set.handle, false);
        }
        self.put_chunk(set.handle, &new);
        Ok(new.file)
    }

    fn check_set(&self, set: &SetChunk, old: &ChunkRecord) -> Result<()> {
        let open = !set.members.is_empty();
        let refuse = |code, why: &str| {
            let file = self.sharers(set.handle).next().unwrap_or_default();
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
        if old.shared && open {
            return refuse(ErrorCode::LayoutChanged, "is shared, and must be copied to be written");
        }
        Ok(())
    }

    pub(super) fn cut_span(&mut self, cut: &CutSpan) -> Result<FileId> {
        let CutSpan { handle, span } = *cut;
        let record = self.chunk_or_error(handle)?;
        if record.shared || record.open || span < record.length.max(1) {
            let why = format_args!("chunk {handle} is shared, open or longer than that");
            return Err(ErrorCode::LayoutChanged.because(why));
        }
        self.check_thawed(record.file)?;
        let (file, span) = (record.file, span.min(record.span));
        self.put_extent(file, Extent { start: record.start, span, handle });
        self.put_chunk(handle, &ChunkRecord { span, ..record });
        Ok(file)
    }

    pub(super) fn forget_disk(&mut self, disk: DiskId) {
        self.disks.remove(&disk);
        let holding = self.open_chunks().filter(|(_, chunk)| chunk.members.contains(&disk));
        for (handle, mut record) in holding.collect::<Vec<_>>() {
            record.members.retain(|member| *member != disk);
            self.put_chunk(handle, &record);
        }
    }
}

fn are_distinct_disks(members: &[DiskId]) -> bool {
    let mut places = members.iter().enumerate();
    places.all(|(place, disk)| *disk != DiskId::NONE && !members[..place].contains(disk))
}
