//! Which lock sessions may be able to write to which open chunks. No I/O.
//!
//! A lease is good for one version of a chunk. A leader knows who has asked it for a version that it
//! made. Of a version that it inherited it knows nothing, so any session may hold that.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use gfs_schema::common::Chunk;
use gfs_schema::{ChunkHandle, SessionId, Version};

use super::restore::has_later_copy;
use crate::office::Office;
use crate::state::ChunkRecord;

pub struct LeaseHolders {
    office: Rc<Office>,
    /// Earlier leaders made the versions below this one.
    first_own_version: Version,
    given: RefCell<BTreeMap<ChunkHandle, (Version, BTreeSet<SessionId>)>>,
    /// Ended sessions whose locks may have gone to others while they could still write somewhere.
    unfenced: RefCell<BTreeSet<SessionId>>,
    /// This leader has tried to end every lease that was granted after the restored backup.
    has_fenced_restore: Cell<bool>,
}

impl LeaseHolders {
    /// A new leader cannot tell what the sessions that have ended had locked, so all count as unfenced.
    pub(super) fn inherit(office: Rc<Office>) -> Self {
        let first_own_version = Version(office.state().numbers_end());
        let unfenced = RefCell::new(office.state().sessions().ended.clone());
        let (given, has_fenced_restore) = Default::default();
        Self { office, first_own_version, given, unfenced, has_fenced_restore }
    }

    pub fn note(&self, session: SessionId, chunk: &Chunk) {
        if session == SessionId::NONE || chunk.closed {
            return;
        }
        let mut given = self.given.borrow_mut();
        let (version, sessions) = given.entry(chunk.handle).or_default();
        if *version < chunk.version {
            *version = chunk.version;
            sessions.clear();
        }
        sessions.insert(session);
    }

    /// Whether the session may have a lease on a chunk that is open at `version`.
    pub fn may_hold(&self, session: SessionId, handle: ChunkHandle, version: Version) -> bool {
        version < self.first_own_version
            || self
                .given
                .borrow()
                .get(&handle)
                .is_some_and(|it| it.0 == version && it.1.contains(&session))
    }

    /// Whether a writer that the master has not been able to stop may still change the chunk, so that
    /// its replicas must not be named.
    pub(super) fn is_withheld(&self, handle: ChunkHandle, record: &ChunkRecord) -> bool {
        let may_write = |&session: &SessionId| self.may_hold(session, handle, record.version);
        let has_writer = record.open && self.unfenced.borrow().iter().any(may_write);
        // Until the restore's fence has run, nobody can get a lock, so a late write breaks no lock and
        // reads are allowed.
        (has_writer || has_later_copy(&self.office, handle)) && !self.awaits_restore_fence()
    }

    pub fn is_unfenced(&self, session: SessionId) -> bool {
        self.unfenced.borrow().contains(&session)
    }

    pub fn mark_unfenced(&self, session: SessionId) {
        self.unfenced.borrow_mut().insert(session);
    }

    /// Whether the masters were restored, and the leases from after the backup have yet to be ended.
    pub fn awaits_restore_fence(&self) -> bool {
        let state = self.office.state();
        !self.has_fenced_restore.get() && state.sessions().ended.contains(&state.lost_session())
    }

    pub fn mark_restore_fenced(&self) {
        self.has_fenced_restore.set(true);
    }

    /// Drops the chunks that have closed, and the sessions that the log has forgotten.
    pub fn prune(&self) {
        let state = self.office.state();
        let sessions = state.sessions();
        let is_known = |it: &SessionId| sessions.live.contains(it) || sessions.ended.contains(it);
        self.unfenced.borrow_mut().retain(is_known);
        self.given.borrow_mut().retain(|handle, (_, holders)| {
            holders.retain(is_known);
            !holders.is_empty() && state.is_open(*handle)
        });
    }
}
