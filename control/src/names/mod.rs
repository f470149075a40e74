//! A leader's side of the requests that change files and names, with what they wait for: path locks,
//! quotas and lock sessions. [`Names`] takes the requests.

mod change;
mod eviction;
mod fencing;
mod lock_queue;
mod lock_waiters;
mod open_files;
mod path_locks;
mod quota;
mod screen;
mod sessions;
mod shared_range;
mod snapshot;
mod staging;
mod writers;

use std::rc::Rc;

use gfs_schema::FileId;
use gfs_schema::master::NodeInfo;

use crate::chunks::Chunks;
use crate::office::Office;
use crate::repair::Garbage;
use crate::tokens::Tokens;
use eviction::Evictions;
pub use fencing::EndSessions;
use lock_waiters::LockWaiters;
use path_locks::PathLocks;
use quota::Quotas;
use sessions::LockSessions;

pub struct Names {
    office: Rc<Office>,
    chunks: Rc<Chunks>,
    garbage: Rc<Garbage>,
    tokens: Rc<Tokens>,
    paths: PathLocks,
    quotas: Quotas,
    evictions: Evictions,
    sessions: Rc<LockSessions>,
    lock_waiters: Rc<LockWaiters>,
    /// The nodes and chunks that one log entry of a snapshot copies.
    snapshot_steps: u32,
}

impl Names {
    pub fn new(
        chunks: Rc<Chunks>,
        garbage: Rc<Garbage>,
        tokens: Rc<Tokens>,
        snapshot_steps: u32,
    ) -> Self {
        let office = chunks.office().clone();
        let sessions = LockSessions::new(office.clone());
        Self {
            paths: PathLocks::new(chunks.clone()),
            quotas: Quotas::new(chunks.clone()),
            evictions: Evictions::new(office.clone(), sessions.clone(), garbage.clone()),
            lock_waiters: LockWaiters::new(office.clone()),
            office,
            chunks,
            garbage,
            tokens,
            sessions,
            snapshot_steps,
        }
    }

    pub fn sessions(&self) -> &Rc<LockSessions> {
        &self.sessions
    }

    pub fn lock_waiters(&self) -> &Rc<LockWaiters> {
        &self.lock_waiters
    }

    /// The node for the reply to a change, and the log position after it. The change was made, even if the node
    /// has been reclaimed since.
    fn changed_node(&self, id: FileId) -> (NodeInfo, u64) {
        let state = self.office.state();
        (state.info(id).unwrap_or(NodeInfo { id, ..NodeInfo::default() }), state.position())
    }
}
