//! A replica's part in a change of version (§4.5): create, fence and adopt.

use gfs_schema::bulk::{Adopt, Create};
use gfs_schema::common::Range;
use gfs_schema::limits::CHUNK_BYTES_MAX;
use gfs_schema::replica::{LastBatch, ReplicaState, Trust};
use gfs_schema::{ErrorCode, Payload, Result, Version};
use gfs_store::{Change, Exclusive};

use crate::read::is_at;
use crate::shard::{Key, Mounted, Shard};

impl Shard {
    pub async fn create(&self, key: Key, create: Create, data: Payload) -> Result<()> {
        let Create { version, span } = create;
        let length = data.len();
        if version == Version::NONE || !(length.max(1)..=CHUNK_BYTES_MAX).contains(&span) {
            return Err(key.error(ErrorCode::Invalid, "a new chunk needs a version and a span"));
        }
        let disk = self.disk(key)?;
        let created = disk.watch(key, async {
            let guard = disk.volume.exclusive(key.handle).await;
            if guard.replica().is_some() {
                return Err(key.error(ErrorCode::Exists, "it exists already"));
            }
            let (fence, last) = (version, LastBatch { prior_length: length, ..Default::default() });
            let state = ReplicaState { version, fence, length, span, last, ..Default::default() };
            let writes = Vec::from_iter((length > 0).then_some((0, data)));
            guard.update(Change { state, writes, ..Change::default() }).await
        });
        created.await
    }

    /// Once this returns, no batch of an older version can be committed.
    pub async fn fence(&self, key: Key, fence: Version) -> Result<ReplicaState> {
        let disk = self.disk(key)?;
        self.abdicate_before(key, fence);
        let fenced = disk.watch(key, async {
            let guard = disk.volume.exclusive(key.handle).await;
            let state = state_of(key, &guard)?;
            if state.fence > fence {
                return Err(overtaken(key, fence));
            }
            guard
                .update(Change { state: ReplicaState { fence, ..state }, ..Change::default() })
                .await?;
            state_of(key, &guard)
        });
        fenced.await
    }

    /// Brings the replica to the target by the cheapest way, and gives it the new version.
    pub async fn adopt(
        &self,
        key: Key,
        adopt: Adopt,
        wanted: &dyn Fn() -> bool,
    ) -> Result<ReplicaState> {
        let disk = self.disk(key)?;
        if adopt.version < adopt.target.version || adopt.target.version == Version::NONE {
            return Err(key.error(ErrorCode::Invalid, "a version never goes back"));
        }
        self.abdicate_before(key, adopt.version);
        let adopted = disk.watch(key, async {
            if adopt.copy.is_none()
                && let Some(state) = self.adopt_in_place(key, &disk, &adopt).await?
            {
                return Ok(state);
            }
            self.copy(key, &disk, &adopt, wanted).await
        });
        let outcome = adopted.await;
        disk.volume.mark_changed(key.handle);
        outcome
    }

    /// `None` if the replica is too far from the target.
    async fn adopt_in_place(
        &self,
        key: Key,
        disk: &Mounted,
        adopt: &Adopt,
    ) -> Result<Option<ReplicaState>> {
        let one_behind = |own: &ReplicaState| {
            own.version >= adopt.target.version && own.serial.next() == adopt.target.serial
        };
        // Fetched before the lock is taken, or this could wait for ever: the fetch needs memory that
        // readers hold, and they may be waiting for this lock, or for a batch that is.
        let mut fetched = None;
        if let Some(replica) = disk.volume.replica(key.handle).filter(|it| one_behind(&it.state)) {
            fetched = Some((self.last_batch(key, &replica, adopt).await?, replica.state.clone()));
        }
        let guard = disk.volume.exclusive(key.handle).await;
        let Some(replica) = guard.replica() else { return Ok(None) };
        let own = &replica.state;
        check_not_overtaken(key, own, adopt)?;
        if one_behind(own) {
            let Some((change, _)) = fetched.filter(|(_, before)| before == own) else {
                return Err(key.error(ErrorCode::Busy, "it changed while it was catching up"));
            };
            // The version stays, so that a crash here leaves an ordinary member with one more batch.
            guard.update(change).await?;
            tracing::debug!(event = "replica_caught_up", handle = %key.handle);
        } else if !is_at(own, adopt.target) {
            return Ok(None);
        }
        take_version(key, &guard, adopt).await.map(Some)
    }
}

fn state_of(key: Key, guard: &Exclusive) -> Result<ReplicaState> {
    Ok(guard.replica().ok_or_else(|| key.absent())?.state.clone())
}

fn overtaken(key: Key, version: Version) -> gfs_schema::Error {
    key.error(ErrorCode::NoReplica, format_args!("it has seen a version after {version}"))
}

/// A late order must not change a replica after a newer fence has reported its state. A copy of the
/// committed version is exempt, or the fence of an abandoned change would block repair for ever.
pub fn check_not_overtaken(key: Key, own: &ReplicaState, adopt: &Adopt) -> Result<()> {
    let seen = if adopt.version == adopt.target.version { own.version } else { own.fence };
    if seen > adopt.version { Err(overtaken(key, adopt.version)) } else { Ok(()) }
}

/// The last step of an adoption, for a replica that has reached the target.
pub async fn take_version(key: Key, guard: &Exclusive, adopt: &Adopt) -> Result<ReplicaState> {
    let before = state_of(key, guard)?;
    let mut state = before.clone();
    (state.version, state.fence) = (adopt.version, state.fence.max(adopt.version));
    state.trust = Trust::Whole;
    state.sealed |= adopt.seal;
    if (1..state.span).contains(&adopt.span) {
        let span = adopt.span;
        (state.span, state.length) = (span, state.length.min(span));
        state.last.prior_length = state.last.prior_length.min(span);
        let cut = |it: &Range| Range { start: it.start, end: it.end.min(span) };
        state.last.written =
            before.last.written.iter().filter(|it| it.start < span).map(cut).collect();
    }
    if state != before {
        guard.update(Change { state, ..Change::default() }).await?;
    }
    state_of(key, guard)
}
