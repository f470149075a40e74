//! Writers' requests for leases: who may have one, and which chunk it is for.

use gfs_schema::master::{Failure, LeaseCall, Location, NodeRef, ReleaseCall, Target};
use gfs_schema::{ChunkHandle, Error, ErrorCode, FileId, Result};
use gfs_wire::token::{Access, denied};

use super::Names;
use super::path_locks::Claim;
use crate::chunks::{ChunkGuard, Mutation};
use crate::state::{ChunkRecord, Extent, READ, WRITE};
use crate::visitor::Visitor;

impl Names {
    pub async fn lease(&self, visitor: &Visitor, mut call: LeaseCall) -> Result<Location> {
        let office = &self.office;
        office.check_writable().await?;
        office.log().confirm().await?;
        let (user, file) = (visitor.user()?, call.file);
        let checked = office.state().check(user, &NodeRef::Id(file), WRITE);
        // Anyone may ask a shared or truncated chunk for an append's outcome, since it has no lease
        // that could be broken.
        let is_guarded = |owner| {
            let checked = office.state().check(user, &NodeRef::Id(owner), WRITE);
            checked.is_err_and(|it| it.code == ErrorCode::Denied)
        };
        let is_foreign = |handle: ChunkHandle| {
            user.is_some()
                && office.record(handle).is_ok_and(|it| {
                    it.file != file && (!it.sealed || (!it.shared && is_guarded(it.file)))
                })
        };
        let for_outcome = matches!(call.target, Target::Chunk(_));
        match (&checked, &call.target) {
            (_, Target::Chunk(handle)) if is_foreign(*handle) => {
                return Err(denied("the chunk is another file's"));
            }
            (Err(error), _) if !for_outcome || error.code != ErrorCode::NotFound => {
                return Err(error.clone());
            }
            _ => {}
        }
        call.failure.take_if(|failure| is_foreign(failure.handle));
        office.state().sessions().check(visitor.session())?;
        let location = self.lease_with_room(call).await?;
        // The session may have ended meanwhile. If it has not, it is noted as a holder, so fencing it
        // later ends this lease.
        office.state().sessions().check(visitor.session())?;
        self.chunks.holders().note(visitor.session(), &location.chunk);
        let is_own =
            checked.is_ok() && office.record(location.chunk.handle).is_ok_and(|it| it.file == file);
        let access = if !location.shared && (is_own || !for_outcome) {
            Access::Write
        } else {
            Access::Append
        };
        Ok(self.tokens.sign(visitor, access, location))
    }

    /// Makes room under the file's quotas and on the disks, as far as the lease needs it.
    async fn lease_with_room(&self, call: LeaseCall) -> Result<Location> {
        let LeaseCall { file, target, failure, bytes, truncations } = call;
        failure.inspect(|failure| self.chunks.leases().note_failure(*failure));
        let (mutation, full) = match target {
            Target::Offset(offset) => (Mutation::write(offset, bytes), ChunkHandle::NONE),
            Target::End(full) => (Mutation::append(bytes), full),
            Target::Chunk(_) => (Mutation::append(bytes), ChunkHandle::NONE),
        };
        let leased = async || match target {
            Target::Chunk(handle) => self.lease_for_outcome(handle, mutation, failure).await,
            _ => self.lease_in(file, mutation, full, truncations).await,
        };
        self.quotas.await_room(file).await;
        self.evictions.for_write(file, mutation).await?;
        let claims = [Claim::Node(file)];
        let within_quota = async || self.quotas.making_room(&claims, &[], &leased).await;
        match self.garbage.freeing_space(failure, within_quota).await {
            Err(busy) if busy.code == ErrorCode::Busy => {
                Err(Box::pin(self.evictions.explain_busy(file, mutation, busy)).await)
            }
            outcome => outcome,
        }
    }

    /// `full` is a chunk that has refused an append.
    async fn lease_in(
        &self,
        file: FileId,
        mutation: Mutation,
        full: ChunkHandle,
        truncations: u64,
    ) -> Result<Location> {
        let chunks = &self.chunks;
        chunks.restored().roll_forward_at(file, mutation.offset().unwrap_or(u64::MAX)).await?;
        {
            let _file = self.paths.share_file(file).await;
            if let Some((Extent { handle, .. }, false)) = self.existing(file, mutation, full)? {
                let chunk = chunks.locks().lock(handle).await?;
                // Another writer may have had its span cut to fit a quota.
                if self.existing(file, mutation, full)?.is_some_and(|(it, _)| it.handle == handle) {
                    return self.open(&chunk, mutation).await;
                }
            }
        }
        let guard = self.paths.lock_file(file).await;
        chunks.move_tiny(&guard, mutation).await?;
        let new = match (self.existing(file, mutation, full)?, mutation.offset()) {
            (Some((extent, false)), _) => {
                return self.open(&chunks.locks().lock(extent.handle).await?, mutation).await;
            }
            (Some((extent, true)), _) => chunks.copy_on_write(&guard, extent, mutation).await,
            (None, Some(offset)) => {
                chunks.add_chunk_around(&guard, offset, mutation, truncations).await
            }
            (None, None) => chunks.add_last_chunk(&guard, mutation).await,
        };
        chunks.own_location(new?)
    }

    async fn open(&self, chunk: &ChunkGuard<'_>, mutation: Mutation) -> Result<Location> {
        self.chunks.leases().open(chunk, mutation).await?;
        self.chunks.own_location(chunk.handle())
    }

    /// The chunk that the mutation belongs in, and whether it is shared.
    fn existing(
        &self,
        file: FileId,
        mutation: Mutation,
        full: ChunkHandle,
    ) -> Result<Option<(Extent, bool)>> {
        let state = self.office.state();
        state.file(file)?;
        let extent = match mutation.offset() {
            Some(offset) => state.extents_from(file, offset).next().filter(|it| it.start <= offset),
            None => state.last_extent(file).filter(|last| last.handle != full),
        };
        Ok(extent.and_then(|extent| {
            let record = state.chunk(extent.handle)?;
            (mutation.offset().is_some() || !record.sealed).then_some((extent, record.shared))
        }))
    }

    /// For an append that was sent to this chunk and not answered. A chunk that takes no more is
    /// left closed, so asking can never change a shared one.
    async fn lease_for_outcome(
        &self,
        handle: ChunkHandle,
        mutation: Mutation,
        failure: Option<Failure>,
    ) -> Result<Location> {
        let record =
            || self.office.record(handle).map_err(|error| ErrorCode::UnknownOutcome.because(error));
        let is_final = |record: ChunkRecord| record.sealed && !record.open;
        if !is_final(record()?) {
            let _file = self.paths.share_file(record()?.file).await;
            let chunk = self.chunks.locks().lock(handle).await?;
            if !is_final(record()?) {
                match self.open(&chunk, mutation).await {
                    // There is no room to open it, or no file.
                    Err(Error { code: ErrorCode::QuotaExceeded | ErrorCode::NotFound, .. }) => {
                        self.chunks.leases().seal(&chunk).await?
                    }
                    opened => return opened,
                }
            }
        }
        let mut location = self.chunks.own_location(handle)?;
        if location.replicas.is_empty() {
            let cause = format!("chunk {handle}: no current replica can be reached");
            return Err(ErrorCode::Unavailable.because(cause));
        }
        let first = gfs_host::random_below(location.replicas.len());
        location.replicas.rotate_left(first);
        location
            .replicas
            .sort_by_key(|it| failure.is_some_and(|failure| failure.culprit == it.disk));
        Ok(location)
    }

    /// Only the writers and readers of a chunk's file may have it closed. A shared chunk has other files.
    pub async fn release(&self, visitor: &Visitor, call: ReleaseCall) -> Result<()> {
        let user = visitor.user()?;
        if let Ok(record) = self.office.record(call.handle)
            && record.open
            && !record.shared
        {
            let check = |wanted| self.office.state().check(user, &NodeRef::Id(record.file), wanted);
            if let Some(refusal) = check(WRITE)
                .or_else(|_| check(READ))
                .err()
                .filter(|it| it.code == ErrorCode::Denied)
            {
                return Err(refusal);
            }
        }
        self.chunks.leases().release(call.handle, call.version).await
    }
}
