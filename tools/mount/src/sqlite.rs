//! Lets only one mount at a time use an SQLite database in WAL mode.
//!
//! Its connections share an index through a mapping of the `-shm` file, which only works within one
//! kernel. Each of them holds a lock on one byte of that file. Before a mount takes that lock, it claims
//! the file by a lock of its own, on a byte that no program can name.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, Mutex};

use fuser::asynchronous::Result;
use gfs_client::{Client, ErrorKind, FileId, Lock, LockMode, SessionId};

use crate::convert::errno;
use crate::locks::{LAST_BYTE, unlock_at_master};
use crate::open_file::OpenFile;
use crate::shared::{Shared, locked};

/// The byte that each connection locks. SQLite calls it the dead-man switch.
const CONNECTION_BYTE: u64 = 128;
const CLAIM: Lock = Lock::new(0, LockMode::Exclusive).range(LAST_BYTE + 2..=LAST_BYTE + 2);

/// A file beside the database.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Sidecar {
    Index,
    Log,
}

impl Sidecar {
    fn named(name: &OsStr) -> Option<Self> {
        let endings = [(b"-shm", Self::Index), (b"-wal", Self::Log)];
        endings.into_iter().find(|it| name.as_bytes().ends_with(it.0)).map(|it| it.1)
    }
}

/// SQLite decides by the presence of these files whether a database needs recovery.
pub fn is_beside_database(name: &OsStr) -> bool {
    Sidecar::named(name).is_some() || name.as_bytes().ends_with(b"-journal")
}

/// The indexes that this mount has claimed, with the session in which it did.
#[derive(Default)]
pub struct Claims(Mutex<BTreeMap<FileId, SessionId>>);

impl Claims {
    /// Forgets a claim whose session has ended.
    pub fn forget(&self, file: FileId) {
        locked(&self.0).remove(&file);
    }
}

impl Shared {
    fn is_sidecar(&self, file: FileId, sidecar: Sidecar) -> bool {
        self.inodes
            .entry_of(self.ino(file))
            .is_some_and(|it| Sidecar::named(&it.1) == Some(sidecar))
    }

    fn lacks_claim(&self, file: FileId, lock: &Lock) -> bool {
        (lock.flock, lock.start, lock.last) == (false, CONNECTION_BYTE, CONNECTION_BYTE)
            && self.is_sidecar(file, Sidecar::Index)
            && locked(&self.sqlite_claims.0).get(&file) != Some(&self.session.id())
    }

    /// The open logs, and the locked files, among which the databases are. SQLite expects all of its
    /// connections to see their writes at once.
    fn database_files(&self) -> Vec<Arc<OpenFile>> {
        let is_locked = |id| locked(&self.holders).session_of(id).is_some();
        let files = self.handles.files().into_iter();
        let files = files.filter(|id| self.is_sidecar(*id, Sidecar::Log) || is_locked(*id));
        files.filter_map(|id| self.handles.open_file(id)).collect()
    }

    /// Another mount's claim, if it keeps out `lock`. SQLite then waits, and in the end gives up.
    pub async fn conflicting_claim(
        &self,
        client: &Client,
        file: FileId,
        lock: Lock,
    ) -> gfs_client::Result<Option<Lock>> {
        if !self.lacks_claim(file, &lock) || client.test_lock(file, CLAIM).await?.is_none() {
            return Ok(None);
        }
        tracing::warn!(event = "sqlite_wal_refused", %file, "another mount has this database open in WAL mode");
        Ok(Some(lock.mode(LockMode::Exclusive)))
    }

    /// Claims the file if `lock` needs that, before the lock is taken. Tells whether a new claim was made.
    pub async fn claim(
        &self,
        (client, session): (&Client, SessionId),
        file: FileId,
        lock: &Lock,
    ) -> gfs_client::Result<bool> {
        if !self.lacks_claim(file, lock) {
            return Ok(false);
        }
        let outcome = client.lock(file, CLAIM).await;
        if outcome.as_ref().err().is_none_or(|it| it.kind() == ErrorKind::UnknownOutcome) {
            locked(&self.sqlite_claims.0).insert(file, session);
        }
        outcome.map(|()| true)
    }

    /// Called after a new claim, since the database and its log may have been opened while another mount
    /// still wrote them.
    pub async fn refresh_databases(&self) -> Result<()> {
        for file in self.database_files() {
            file.mark_stale();
            self.kernel()?.invalidate(self.ino(file.id()))?;
            self.drop_pages(file.id()).await?;
        }
        Ok(())
    }

    /// Gives up the claim of a file on which this mount has no other lock left.
    pub async fn drop_unused_claim(&self, client: &Client, file: FileId) -> Result<()> {
        if locked(&self.holders).session_of(file).is_some() {
            return Ok(());
        }
        if locked(&self.sqlite_claims.0).remove(&file) != Some(self.session.id()) {
            return Ok(());
        }
        for file in self.database_files() {
            file.wait_for_writes().await;
        }
        unlock_at_master(client, file, CLAIM.mode(LockMode::None)).await.map_err(errno)
    }
}
