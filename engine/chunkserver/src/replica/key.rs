//! The name of one replica, and errors about it.

use gfs_schema::bulk::Request;
use gfs_schema::{ChunkHandle, DiskId, Error, ErrorCode};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub disk: DiskId,
    pub handle: ChunkHandle,
}

impl Key {
    pub fn of(request: &Request) -> Self {
        Self { disk: request.disk, handle: request.handle }
    }

    pub fn error(self, code: ErrorCode, cause: impl std::fmt::Display) -> Error {
        code.because(format!("chunk {} on disk {}: {cause}", self.handle, self.disk))
    }

    pub fn absent(self) -> Error {
        self.error(ErrorCode::NoReplica, "there is no such replica")
    }
}
