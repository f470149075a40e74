//! A replica's part in a change of version (§4.5): create, fence and adopt.

mod copy;
mod rules;
mod sources;

use std::rc::Rc;

use gfs_schema::bulk::{Adopt, Create};
use gfs_schema::limits::CHUNK_BYTES_MAX;
use gfs_schema::replica::{LastBatch, ReplicaState};
use gfs_schema::{ErrorCode, Payload, Result, Version};
use gfs_store::Change;

pub use copy::Copier;

use crate::primary::Primary;
use crate::replica::state::is_at;
use crate::replica::{Key, OpenVolume, Volumes};
use rules::{check_not_overtaken, overtaken, state_of, take_version};

pub struct Versions {
    volumes: Rc<Volumes>,
    primary: Rc<Primary>,
    copier: Copier,
}

impl Versions {
    pub fn new(volumes: Rc<Volumes>, primary: Rc<Primary>, copier: Copier) -> Self {
        Self { volumes, primary, copier }
    }

    pub async fn create(&self, key: Key, create: Create, data: Payload) -> Result<()> {
        let Create { version, span } = create;
        let length = data.len();
        if version == Version::NONE || !(length.max(1)..=CHUNK_BYTES_MAX).contains(&span) {
            return Err(key.error(ErrorCode::Invalid, "a new chunk needs a version and a span"));
        }
        let volume = self.volumes.of(key)?;
        let created = volume.watch(key, async {
            let guard = volume.store().exclusive(key.handle).await;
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
        let volume = self.volumes.of(key)?;
        self.primary.give_up_before(key, fence);
        let fenced = volume.watch(key, async {
            let guard = volume.store().exclusive(key.handle).await;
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

    /// Brings the replica to the target with the least copying, and gives it the new version.
    pub async fn adopt(
        &self,
        key: Key,
        adopt: Adopt,
        wanted: &dyn Fn() -> bool,
    ) -> Result<ReplicaState> {
        let volume = self.volumes.of(key)?;
        if adopt.version < adopt.target.version || adopt.target.version == Version::NONE {
            return Err(key.error(ErrorCode::Invalid, "a version never goes back"));
        }
        self.primary.give_up_before(key, adopt.version);
        let adopted = volume.watch(key, async {
            if adopt.copy.is_none()
                && let Some(state) = self.adopt_in_place(key, &volume, &adopt).await?
            {
                return Ok(state);
            }
            self.copier.copy(key, &volume, &adopt, wanted).await
        });
        let outcome = adopted.await;
        volume.store().mark_changed(key.handle);
        outcome
    }

    /// Returns `None` if the replica is more than one batch from the target.
    async fn adopt_in_place(
        &self,
        key: Key,
        volume: &OpenVolume,
        adopt: &Adopt,
    ) -> Result<Option<ReplicaState>> {
        let one_behind = |own: &ReplicaState| {
            own.version >= adopt.target.version && own.serial.next() == adopt.target.serial
        };
        // The batch is fetched before the lock is taken, or this could wait for ever: the fetch needs
        // memory that readers hold, and they may be waiting for this lock or for a batch that needs it.
        let mut fetched = None;
        if let Some(replica) = volume.store().replica(key.handle).filter(|it| one_behind(&it.state))
        {
            fetched =
                Some((self.copier.last_batch(key, &replica, adopt).await?, replica.state.clone()));
        }
        let guard = volume.store().exclusive(key.handle).await;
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
