//! Which lock sessions may be able to write to which open chunks. No I/O.
//!
//! A lease is good for one version of a chunk. A leader knows who has asked it for a version that it
//! made. Of a version that it inherited it knows nothing, so any session may hold that.

use std::collections::{BTreeMap, BTreeSet};

use gfs_schema::common::Chunk;
use gfs_schema::{ChunkHandle, SessionId, Version};

#[derive(Default)]
pub struct LeaseHolders {
    /// Earlier leaders made the versions below this one.
    first_own_version: Version,
    given: BTreeMap<ChunkHandle, (Version, BTreeSet<SessionId>)>,
    /// Ended sessions whose locks may have gone to others while they could still write somewhere.
    unfenced: BTreeSet<SessionId>,
    /// This leader has tried to end every lease that was granted after the restored backup.
    has_fenced_restore: bool,
}

impl LeaseHolders {
    /// For a new leader, which cannot tell what the `ended` sessions had locked.
    pub fn inherit(first_own_version: Version, ended: BTreeSet<SessionId>) -> Self {
        Self { first_own_version, unfenced: ended, ..Self::default() }
    }

    pub fn note(&mut self, session: SessionId, chunk: &Chunk) {
        if session == SessionId::NONE || chunk.closed {
            return;
        }
        let (version, sessions) = self.given.entry(chunk.handle).or_default();
        if *version < chunk.version {
            *version = chunk.version;
            sessions.clear();
        }
        sessions.insert(session);
    }

    /// For a chunk that is open at `version`.
    pub fn may_hold(&self, session: SessionId, handle: ChunkHandle, version: Version) -> bool {
        version < self.first_own_version
            || self.given.get(&handle).is_some_and(|it| it.0 == version && it.1.contains(&session))
    }

    /// Whether a session that has lost its locks may still write to this open chunk.
    pub fn has_unfenced_holder(&self, handle: ChunkHandle, version: Version) -> bool {
        self.unfenced.iter().any(|&session| self.may_hold(session, handle, version))
    }

    pub fn is_unfenced(&self, session: SessionId) -> bool {
        self.unfenced.contains(&session)
    }

    pub fn mark_unfenced(&mut self, session: SessionId) {
        self.unfenced.insert(session);
    }

    pub fn has_fenced_restore(&self) -> bool {
        self.has_fenced_restore
    }

    pub fn mark_restore_fenced(&mut self) {
        self.has_fenced_restore = true;
    }

    /// Drops the chunks that have closed, and the sessions that the log has forgotten.
    pub fn retain(
        &mut self,
        is_open: impl Fn(ChunkHandle) -> bool,
        is_known: impl Fn(&SessionId) -> bool,
    ) {
        self.unfenced.retain(&is_known);
        self.given.retain(|handle, (_, sessions)| {
            sessions.retain(&is_known);
            !sessions.is_empty() && is_open(*handle)
        });
    }
}
