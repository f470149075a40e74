//! The chunks that one file has had opened, and giving them back.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use gfs_host::{Instant, Logged, now};
use gfs_schema::master::{Failure, LeaseCall, Location, Target};
use gfs_schema::{DiskId, ErrorCode, FileId, Result};
use tokio::sync::Semaphore;

use crate::session::Session;

const HELD_MAX: usize = 64;
const RELEASES_MAX: u32 = 8;
/// After this long unused, a lease may well have ended. Asking the master is then cheaper than
/// having it open the chunk again just to tell an outcome.
const FRESH: Duration = Duration::from_secs(1);

pub struct Lease {
    /// Its first replica is the primary, unless it is closed and only tells outcomes.
    pub location: Location,
    /// A push has failed, so data goes through the primary.
    pub inline: bool,
    for_appends: bool,
    fresh_until: Instant,
}

impl Lease {
    pub fn end(&self) -> u64 {
        self.location.start.saturating_add(self.location.span)
    }

    pub fn holds(&self, offset: u64) -> bool {
        (self.location.start..self.end()).contains(&offset)
    }

    pub fn failure(&self, culprit: DiskId) -> Failure {
        let chunk = self.location.chunk;
        Failure { handle: chunk.handle, version: chunk.version, culprit }
    }

    fn serves(&self, target: &Target) -> bool {
        match *target {
            Target::Offset(offset) => self.holds(offset) && !self.location.chunk.closed,
            Target::End(sealed) => self.for_appends && self.location.chunk.handle != sealed,
            Target::Chunk(handle) => self.location.chunk.handle == handle,
        }
    }
}

pub struct Leases {
    session: Rc<Session>,
    file: FileId,
    /// The file's count, as of the last time that the master asked for it.
    truncations: u64,
    /// The least recently used first.
    held: Vec<Lease>,
    releasing: Arc<Semaphore>,
}

impl Leases {
    pub fn new(session: Rc<Session>, file: FileId) -> Self {
        let releasing = Arc::new(Semaphore::new(RELEASES_MAX as usize));
        Self { session, file, truncations: 0, held: Vec::new(), releasing }
    }

    /// Takes a lease out, or gets one from the master for a mutation of `bytes`. Give it to
    /// [`Self::keep`] if it worked.
    pub async fn take(
        &mut self,
        target: Target,
        bytes: u64,
        mut failure: Option<Failure>,
        deadline: Instant,
    ) -> Result<Lease> {
        let usable = |lease: &Lease| {
            lease.serves(&target)
                && now() < lease.fresh_until
                && !self.session.doubts.cover(&lease.location.chunk)
        };
        if let Some(index) = self.held.iter().rposition(usable).filter(|_| failure.is_none()) {
            return Ok(self.held.remove(index));
        }
        while now() < deadline {
            let lease = self.ask(&target, bytes, failure, deadline).await?;
            if !self.session.doubts.cover(&lease.location.chunk) {
                return Ok(lease);
            }
            tracing::debug!(event = "doubted_lease_replaced", handle = %lease.location.chunk.handle);
            failure = Some(lease.failure(DiskId::NONE));
        }
        Err(ErrorCode::Unavailable.because("no usable lease before the deadline"))
    }

    async fn ask(
        &mut self,
        target: &Target,
        bytes: u64,
        failure: Option<Failure>,
        deadline: Instant,
    ) -> Result<Lease> {
        let Self { file, truncations, .. } = *self;
        let mut call = LeaseCall { file, target: target.clone(), failure, bytes, truncations };
        let location = self.session.master.lease(&mut call, deadline).await?;
        self.truncations = call.truncations;
        let for_appends = !matches!(target, Target::Offset(_));
        let lease = Lease { location, inline: false, for_appends, fresh_until: now() };
        if lease.location.replicas.is_empty() || !lease.serves(target) {
            return Err(ErrorCode::Unavailable.because("the master granted an unusable lease"));
        }
        self.held.retain(|held| held.location.chunk.handle != lease.location.chunk.handle);
        // Appends have one chunk at a time.
        self.held.iter_mut().for_each(|held| held.for_appends &= !for_appends);
        Ok(lease)
    }

    pub async fn keep(&mut self, lease: Lease) {
        if lease.location.chunk.closed {
            return;
        }
        self.held.push(Lease { fresh_until: now() + FRESH, ..lease });
        if self.held.len() > HELD_MAX {
            let oldest = self.held.remove(0);
            self.release(oldest).await;
        }
    }

    /// Stops relying on the leases that are held, since a truncation may have ended any of them.
    pub fn distrust(&mut self) {
        self.held.iter_mut().for_each(|lease| lease.fresh_until = Instant::default());
    }

    /// Starts giving a lease back.
    pub async fn release(&self, lease: Lease) {
        let (session, chunk) = (self.session.clone(), lease.location.chunk);
        let slot = self.releasing.clone().acquire_owned().await;
        gfs_host::spawn(async move {
            session.release(chunk.handle, chunk.version).await;
            drop(slot);
        });
    }

    pub async fn release_all(&mut self) {
        let (held, deadline) = (std::mem::take(&mut self.held), self.session.cleanup_deadline());
        let all = async {
            for lease in held {
                self.release(lease).await;
            }
            drop(self.releasing.acquire_many(RELEASES_MAX).await);
        };
        gfs_host::timeout_at(deadline, all).await.or_debug("some leases are left to expire");
    }
}
