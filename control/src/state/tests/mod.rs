//! Tests of the state, and the driver that they share.

mod audit;
mod chunks;
mod commands;
mod costs;
mod levels;
mod locks;
mod model;
mod namespace;
mod quotas;
mod random;
mod requests;
mod snapshots;
mod tiny;

use bytes::Bytes;
use gfs_schema::log::{
    Action, AddChunk, BeginSnapshot, Command, ContinueSnapshot, SetChunk, Truncate,
};
use gfs_schema::master::{Attributes, Change, RequestId};
use gfs_schema::{ChunkHandle, DiskId, ErrorCode, FileId, Result, Version};

use super::{Applied, State};

const CHUNK_BYTES: u64 = 100;
const TRASH_MS: u64 = 1000;

struct Driver {
    state: State,
    clock_ms: u64,
}

impl Driver {
    fn new() -> Self {
        let mut driver = Self::at_level_1();
        driver.act(Action::RaiseLevel(gfs_schema::level::LEVEL_MAX)).unwrap();
        driver
    }

    fn at_level_1() -> Self {
        let mut driver = Self { state: State::new(CHUNK_BYTES), clock_ms: 0 };
        driver.act(Action::BeginEra(7)).unwrap();
        driver
    }

    fn send(&mut self, request: Option<RequestId>, action: Action) -> Result<Applied> {
        let (index, era, clock_ms) =
            (self.state.position() + 1, self.state.mark().era, self.clock_ms);
        let command = Command {
            request,
            wall_ns: index,
            clock_ms,
            keep_ms: TRASH_MS,
            action,
            era,
            user: None,
        };
        self.state.apply(index, &command)
    }

    fn act(&mut self, action: Action) -> Result<FileId> {
        self.send(None, action).map(|applied| applied.node)
    }

    fn change(&mut self, change: Change) -> Result<FileId> {
        self.act(Action::Change(change))
    }

    fn mkdir(&mut self, path: &str) -> FileId {
        self.change(mkdir(path)).unwrap()
    }

    fn create(&mut self, path: &str) -> FileId {
        self.change(create(path)).unwrap()
    }

    fn remove(&mut self, path: &str, purge: bool) {
        self.change(Change::Remove { path: bytes(path), recursive: true, purge }).unwrap();
    }

    fn undelete(&mut self, path: &str) -> Result<FileId> {
        self.change(Change::Undelete { path: bytes(path), to: Bytes::new() })
    }

    fn reclaim_at(&mut self, clock_ms: u64, steps: u32) {
        self.clock_ms = clock_ms;
        self.act(Action::Reclaim(steps)).unwrap();
    }

    fn number(&mut self) -> u64 {
        self.send(None, Action::Reserve(1)).unwrap().reserved.start
    }

    fn new_chunk(&mut self, file: FileId, start: u64, span: u64) -> AddChunk {
        let (handle, version) = (ChunkHandle(self.number()), Version(self.number()));
        AddChunk { file, start, span, handle, version, members: vec![DiskId(1), DiskId(2)] }
    }

    fn add(&mut self, file: FileId, start: u64) -> Result<ChunkHandle> {
        let add = self.new_chunk(file, start, CHUNK_BYTES);
        let handle = add.handle;
        self.act(Action::AddChunk(add)).map(|_| handle)
    }

    fn closing(&self, handle: ChunkHandle, length: u64) -> SetChunk {
        let chunk = self.state.chunk(handle).unwrap();
        let (version, serial) = (chunk.version, chunk.serial.next());
        SetChunk { handle, prior: version, version, serial, length, ..SetChunk::default() }
    }

    fn add_closed(&mut self, file: FileId, start: u64, length: u64) -> ChunkHandle {
        let handle = self.add(file, start).unwrap();
        self.act(Action::SetChunk(self.closing(handle, length))).unwrap();
        handle
    }

    fn opening(&mut self, handle: ChunkHandle) -> SetChunk {
        let (version, members) = (Version(self.number()), vec![DiskId(1)]);
        SetChunk { version, members, ..self.closing(handle, 0) }
    }

    fn truncate(&mut self, file: FileId, size: u64) -> Result<FileId> {
        self.act(Action::Truncate(Truncate { file, size }))
    }

    fn rename(&mut self, from: &str, to: &str) -> Result<FileId> {
        self.change(Change::Rename { from: bytes(from), to: bytes(to), replace: true })
    }

    fn write_tiny(&mut self, file: FileId, offset: u64, data: &str) -> Result<FileId> {
        self.change(Change::WriteTiny { file, offset, data: bytes(data) })
    }

    fn layout(&self, file: FileId) -> Vec<(u64, u64)> {
        self.state.extents_from(file, 0).map(|extent| (extent.start, extent.span)).collect()
    }

    /// A whole snapshot, in the smallest steps.
    fn snapshot(&mut self, from: &str, to: &str) -> Result<FileId> {
        let begun = self.send(None, begin(from, to))?;
        self.finish(None, begun)
    }

    fn finish(&mut self, request: Option<RequestId>, mut applied: Applied) -> Result<FileId> {
        while applied.pending {
            applied = self.send(request, step(applied.node))?;
        }
        Ok(applied.node)
    }

    /// Goes on from a checkpoint, which must give all that the state holds beside its table.
    fn assert_survives_a_checkpoint(&mut self) {
        let mut table = self.state.table_mut().clone();
        table.compact();
        let (old, new) = (&self.state, State::from_table(table).unwrap());
        assert!(new.table == old.table && new.replies == old.replies);
        assert_eq!((new.summary(), &new.open), (old.summary(), &old.open));
        self.state = new;
    }
}

fn bytes(text: &str) -> Bytes {
    Bytes::copy_from_slice(text.as_bytes())
}

fn create(path: &str) -> Change {
    Change::Create { path: bytes(path), exclusive: true, attributes: Attributes::default() }
}

fn mkdir(path: &str) -> Change {
    Change::MakeDirectory { path: bytes(path), parents: true, attributes: Attributes::default() }
}

fn draft(path: &str) -> Change {
    Change::Draft { path: bytes(path), attributes: Attributes::default() }
}

fn put(path: &str, data: &str) -> Change {
    let attributes = Attributes::default();
    Change::PutTiny { path: bytes(path), data: bytes(data), replace: true, attributes }
}

fn begin(from: &str, to: &str) -> Action {
    Action::BeginSnapshot(BeginSnapshot { from: bytes(from), to: bytes(to), steps: 1 })
}

fn step(copy: FileId) -> Action {
    Action::ContinueSnapshot(ContinueSnapshot { copy, steps: 1 })
}

fn refusal<T: std::fmt::Debug>(outcome: Result<T>) -> ErrorCode {
    outcome.unwrap_err().code
}
