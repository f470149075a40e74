//! What the log says about a chunk, and how that is packed.

use gfs_schema::limits::{GOAL_MAX, replicas_min};
use gfs_schema::{ChunkHandle, DiskId, ErrorCode, FileId, Result, Serial, Version};

use super::packing::{Packer, Unpacker, flag};
use super::{Overlong, State, keys};

// The first byte: the goal less one in three bits, and these. Bit 5 is free.
const SEALED: u8 = 1 << 3;
const OPEN: u8 = 1 << 4;
const SHARED: u8 = 1 << 6;
const SHORT_SPAN: u8 = 1 << 7;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ChunkRecord {
    /// `NONE` if it is shared.
    pub file: FileId,
    /// Its offset in every file that has it.
    pub start: u64,
    /// What its replicas keep. A file that shares it may have less.
    pub span: u64,
    pub version: Version,
    pub serial: Serial,
    /// At most its span. Exact unless it is open for writing, and then a lower bound.
    pub length: u64,
    pub sealed: bool,
    pub open: bool,
    /// A snapshot has taken it, so its bytes never change again. That holds even when one file is
    /// left, since a reader of another may still have its location.
    pub shared: bool,
    /// How many files have it, of each goal from 1.
    pub sharers: [u32; GOAL_MAX as usize],
    /// The primary first. None if it is closed, or if they were all forgotten.
    pub members: Vec<DiskId>,
}

impl ChunkRecord {
    /// The highest among the files that have it.
    pub fn goal(&self) -> u8 {
        self.sharers.iter().rposition(|count| *count > 0).map_or(0, |place| place as u8 + 1)
    }

    pub(super) fn sharers_of(&mut self, goal: u8) -> &mut u32 {
        &mut self.sharers[usize::from(goal - 1)]
    }

    fn pack(&self, handle: ChunkHandle, chunk_bytes: u64) -> Vec<u8> {
        let (goal, short) = (self.goal(), self.span != chunk_bytes);
        let state = flag(SEALED, self.sealed) | flag(OPEN, self.open) | flag(SHARED, self.shared);
        let mut out = Packer::new();
        out.byte((goal - 1) | state | flag(SHORT_SPAN, short));
        out.number(self.start);
        out.near(handle.0, self.version.0);
        out.number(self.serial.0);
        if short {
            out.number(self.span);
        }
        // Most chunks of a large file are full.
        out.number(if self.length == self.span { 0 } else { self.length + 1 });
        if self.shared {
            self.sharers[..goal.into()].iter().for_each(|count| out.number(*count));
        } else {
            out.number(self.file.0);
        }
        self.members.iter().for_each(|member| out.fixed(member.0));
        out.0
    }

    fn unpack(value: &[u8], handle: ChunkHandle, chunk_bytes: u64) -> Self {
        let mut from = Unpacker(value);
        let flags = from.byte();
        let (goal, has) = ((flags & 7) + 1, |bit| flags & bit != 0);
        let mut record = Self {
            start: from.number(),
            version: Version(from.near(handle.0)),
            serial: Serial(from.number()),
            span: if has(SHORT_SPAN) { from.number() } else { chunk_bytes },
            sealed: has(SEALED),
            open: has(OPEN),
            shared: has(SHARED),
            ..Self::default()
        };
        record.length = from.number().checked_sub(1).unwrap_or(record.span);
        if record.shared {
            record.sharers[..goal.into()].fill_with(|| from.number() as u32);
        } else {
            (record.file, *record.sharers_of(goal)) = (FileId(from.number()), 1);
        }
        while !from.0.is_empty() {
            record.members.push(DiskId(from.fixed()));
        }
        record
    }
}

impl State {
    pub fn chunk(&self, handle: ChunkHandle) -> Option<ChunkRecord> {
        let value = self.table.get(&keys::chunk(handle))?;
        Some(ChunkRecord::unpack(value, handle, self.chunk_bytes))
    }

    /// As [`Self::chunk`], with the error that a caller is given if there is none.
    pub fn record(&self, handle: ChunkHandle) -> Result<ChunkRecord> {
        let removed =
            || ErrorCode::NotFound.because(format!("chunk {handle} was removed with its file"));
        self.chunk(handle).ok_or_else(removed)
    }

    /// The copies that a write needs. A new goal reaches the chunks of a large file only in steps.
    pub fn copies_to_write(&self, record: &ChunkRecord) -> usize {
        let of_file = self.node(record.file).map_or(0, |file| file.goal);
        replicas_min(record.goal().max(of_file))
    }

    /// In order of handle.
    pub fn chunks_after(
        &self,
        after: ChunkHandle,
    ) -> impl Iterator<Item = (ChunkHandle, ChunkRecord)> {
        self.scan(vec![keys::CHUNKS], after.0.saturating_add(1)).map(|(number, value)| {
            let handle = ChunkHandle(number);
            (handle, ChunkRecord::unpack(value, handle, self.chunk_bytes))
        })
    }

    pub(super) fn known_chunk(&self, handle: ChunkHandle) -> ChunkRecord {
        self.chunk(handle).expect("the state names only chunks that it holds")
    }

    pub(super) fn put_chunk(&mut self, handle: ChunkHandle, record: &ChunkRecord) {
        self.table.put(&keys::chunk(handle), &record.pack(handle, self.chunk_bytes));
        self.note_open(handle, record);
        self.touched.insert(handle);
    }

    pub(super) fn drop_chunk(&mut self, handle: ChunkHandle) {
        self.table.delete(&keys::chunk(handle));
        self.note_dropped(handle);
        self.set_overlong(Overlong::Replicas, handle, false);
        self.set_overlong(Overlong::Record, handle, false);
        self.note_open(handle, &ChunkRecord::default());
        self.chunks -= 1;
        self.touched.insert(handle);
    }
}
