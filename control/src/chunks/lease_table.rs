//! What a leader knows of the lease of each open chunk. No I/O.

use std::collections::BTreeMap;
use std::time::Duration;

use gfs_host::Instant;
use gfs_schema::master::Failure;
use gfs_schema::{ChunkHandle, DiskId, Version};

/// The failures of one chunk that are remembered.
const BLAMES_MAX: usize = 4;
/// The idle chunks that are being closed at once.
const IDLE_CLOSES_MAX: usize = 64;

#[derive(Clone, Debug, Default)]
pub struct Lease {
    version: Version,
    /// `None` if an earlier leader granted it.
    granted: Option<Instant>,
    /// On the master's clock.
    expires: Duration,
    /// It has failed, or may have, and the version must change.
    broken: bool,
    suspect: DiskId,
    blamed: Vec<DiskId>,
    closing: bool,
}

impl Lease {
    /// Whether writers can go on under it at this version of the chunk.
    pub fn serves(&self, version: Version) -> bool {
        self.version == version && !self.broken
    }

    pub fn is_broken(&self) -> bool {
        self.broken
    }

    /// False if it is not known when it was granted.
    pub fn was_granted_after(&self, time: Instant) -> bool {
        self.granted.is_some_and(|granted| time < granted)
    }

    /// The disk that was blamed when it broke.
    pub fn suspect(&self) -> DiskId {
        self.suspect
    }

    /// The disks that were blamed for the chunk's last failures, the latest first.
    pub fn blamed(&self) -> &[DiskId] {
        &self.blamed
    }
}

#[derive(Default)]
pub struct LeaseTable(BTreeMap<ChunkHandle, Lease>);

impl LeaseTable {
    /// A copy, which is empty if there is no lease.
    pub fn get(&self, handle: ChunkHandle) -> Lease {
        self.0.get(&handle).cloned().unwrap_or_default()
    }

    pub fn contains(&self, handle: ChunkHandle) -> bool {
        self.0.contains_key(&handle)
    }

    /// Records a lease that an earlier leader granted.
    pub fn inherit(&mut self, handle: ChunkHandle, version: Version, expires: Duration) {
        self.0.insert(handle, Lease { version, expires, ..Lease::default() });
    }

    /// The chunk keeps the blames of its `last` lease.
    pub fn grant(&mut self, handle: ChunkHandle, version: Version, expires: Duration, last: Lease) {
        let (granted, blamed) = (Some(gfs_host::now()), last.blamed);
        self.0.insert(handle, Lease { version, granted, expires, blamed, ..Lease::default() });
    }

    /// False if there is no such lease, or it has broken.
    pub fn extend(&mut self, handle: ChunkHandle, version: Version, expires: Duration) -> bool {
        let lease = self.0.get_mut(&handle).filter(|it| it.serves(version));
        lease.map(|lease| lease.expires = expires).is_some()
    }

    /// Only the first failure of a lease counts.
    pub fn note_failure(&mut self, Failure { handle, version, culprit }: Failure) {
        if let Some(lease) = self.0.get_mut(&handle).filter(|it| it.serves(version)) {
            tracing::debug!(event = "lease_failure_reported", %handle);
            (lease.broken, lease.suspect) = (true, culprit);
            lease.blamed.insert(0, culprit);
            lease.blamed.truncate(BLAMES_MAX);
        }
    }

    pub fn remove(&mut self, handle: ChunkHandle) {
        self.0.remove(&handle);
    }

    pub fn retain(&mut self, is_open: impl Fn(ChunkHandle) -> bool) {
        self.0.retain(|handle, _| is_open(*handle));
    }

    /// Gives some leases that have expired by `clock` and pass `may_close`, and marks them as closing.
    pub fn begin_closing(
        &mut self,
        clock: Duration,
        may_close: impl Fn(ChunkHandle) -> bool,
    ) -> Vec<(ChunkHandle, Version)> {
        let room = IDLE_CLOSES_MAX.saturating_sub(self.closing());
        let idle = self.0.iter_mut().filter(|(handle, lease)| {
            !lease.closing && lease.expires <= clock && may_close(**handle)
        });
        let begin = |(handle, lease): (&ChunkHandle, &mut Lease)| {
            lease.closing = true;
            (*handle, lease.version)
        };
        idle.take(room).map(begin).collect()
    }

    /// If the chunk is still open, it is not tried again before `retry_at`.
    pub fn end_closing(&mut self, handle: ChunkHandle, retry_at: Duration) {
        if let Some(lease) = self.0.get_mut(&handle) {
            (lease.closing, lease.expires) = (false, lease.expires.max(retry_at));
        }
    }

    pub fn closing(&self) -> usize {
        self.0.values().filter(|lease| lease.closing).count()
    }
}
