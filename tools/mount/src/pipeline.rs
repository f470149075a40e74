//! The client's file through which one user, in one lock session, reads and writes an open file.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fuser::asynchronous::Result;
use futures::FutureExt;
use gfs_client::{Client, File, FileId, SessionId};

use crate::clients::Caller;
use crate::convert::errno_by_id;
use crate::shared::locked;

/// Keeps the writes of its handles in order and sends them together. It also caches the file's layout.
pub struct Pipeline {
    caller: Caller,
    session: SessionId,
    client: Client,
    file: File,
    /// The generation of the open file that the cached layout includes.
    generation: AtomicU64,
    refreshed: Mutex<Instant>,
    /// Until it is first used, it has cached no layout that could be old.
    is_used: AtomicBool,
    /// It has failed, and the file was opened again since. Only its earlier handles still use it.
    is_retired: AtomicBool,
}

impl Pipeline {
    /// The `client` must be that of this caller and session.
    pub fn new(client: Client, id: FileId, caller: Caller, session: SessionId) -> Self {
        Self {
            caller,
            session,
            file: client.open_id(id),
            client,
            generation: 0.into(),
            refreshed: Instant::now().into(),
            is_used: false.into(),
            is_retired: false.into(),
        }
    }

    pub fn client(&self) -> &Client {
        &self.client
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn caller(&self) -> &Caller {
        &self.caller
    }

    pub fn session(&self) -> SessionId {
        self.session
    }

    /// Whether its writes are refused once a lock session has ended.
    pub fn is_fenced(&self) -> bool {
        self.session != SessionId::NONE
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.file.flush().now_or_never(), Some(Err(_)))
    }

    pub fn retire(&self) {
        self.is_retired.store(true, SeqCst);
    }

    pub fn is_retired(&self) -> bool {
        self.is_retired.load(SeqCst)
    }

    pub fn is_behind(&self, generation: u64) -> bool {
        self.generation.load(SeqCst) < generation
    }

    /// Records that its own mutation has ended a `generation`. A pipeline sees its own mutations, so
    /// that does not put it behind.
    pub fn note_mutation(&self, generation: u64) {
        self.is_used.store(true, SeqCst);
        if !self.is_behind(generation) {
            self.generation.fetch_add(1, SeqCst);
        }
    }

    /// The time since its last refresh began.
    pub fn age(&self) -> Duration {
        locked(&self.refreshed).elapsed()
    }

    /// Makes later reads see all that others have written, which includes this `generation`.
    pub async fn refresh(&self, generation: u64) -> Result<()> {
        let began = Instant::now();
        if self.is_used.swap(true, SeqCst) {
            self.file.refresh().await.map_err(errno_by_id)?;
        }
        *locked(&self.refreshed) = began;
        self.generation.fetch_max(generation, SeqCst);
        Ok(())
    }

    pub async fn flush(&self) -> Result<()> {
        self.file.flush().await.map_err(errno_by_id)
    }
}
