//! Tests of the state, and the driver that they share.

mod chunks;
mod model;
mod namespace;
mod random;
mod requests;

use bytes::Bytes;
use gfs_schema::checkpoint::Part;
use gfs_schema::log::{Action, AddChunk, Command, SetChunk};
use gfs_schema::master::{Change, RequestId};
use gfs_schema::{ChunkHandle, DiskId, ErrorCode, FileId, Message, Result, Version};

use super::{Applied, Cursor, State};

const CHUNK_BYTES: u64 = 100;
const TRASH_MS: u64 = 1000;

struct Driver {
    state: State,
    clock_ms: u64,
}

impl Driver {
    fn new() -> Self {
        let mut driver = Self { state: State::new(CHUNK_BYTES), clock_ms: 0 };
        driver.act(Action::BeginEra(7)).unwrap();
        driver
    }

    fn send(&mut self, request: Option<RequestId>, action: Action) -> Result<Applied> {
        let (index, era, clock_ms) =
            (self.state.position() + 1, self.state.mark().era, self.clock_ms);
        let command = Command { request, wall_ns: index, clock_ms, keep_ms: TRASH_MS, action, era };
        self.state.apply(index, &command)
    }

    fn act(&mut self, action: Action) -> Result<FileId> {
        self.send(None, action).map(|applied| applied.node)
    }

    fn change(&mut self, change: Change) -> Result<FileId> {
        self.act(Action::Change(change))
    }

    fn mkdir(&mut self, path: &str) -> FileId {
        self.change(Change::MakeDirectory { path: bytes(path), parents: true }).unwrap()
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

    fn parts(&self) -> Vec<Part> {
        let mut cursor = Cursor::default();
        std::iter::from_fn(|| self.state.next_part(&mut cursor)).collect()
    }

    /// Also checks all that the state derives, since restoring derives it afresh.
    fn assert_survives_a_checkpoint(&mut self) {
        self.state.take_touched();
        let parts = self.parts().into_iter().map(|part| Ok(Part::decode(&part.encode()).unwrap()));
        assert!(State::restore(CHUNK_BYTES, parts).unwrap() == self.state);
    }
}

fn bytes(text: &str) -> Bytes {
    Bytes::copy_from_slice(text.as_bytes())
}

fn create(path: &str) -> Change {
    Change::Create { path: bytes(path), exclusive: true }
}

fn refusal<T: std::fmt::Debug>(outcome: Result<T>) -> ErrorCode {
    outcome.unwrap_err().code
}
