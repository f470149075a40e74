//! Storing a whole file in one step: in the master if it is tiny, as a staged chunk if it is small, and
//! otherwise through a draft.

use bytes::Bytes;
use futures::future::BoxFuture;
use gfs_host::Buffer;
use gfs_schema::Payload;
use gfs_schema::master::{Change, NodeRef, Staged};

use crate::client::{checked, named};
use crate::resolve::LastLink;
use crate::{Attributes, Client, Error, ErrorKind, Result, staging};

fn last_link(replace: bool) -> LastLink {
    if replace { LastLink::Follow } else { LastLink::Keep }
}

impl Client {
    /// Stores a whole file in one step. A file that had that name goes to the trash. A new file of up
    /// to [`Self::tiny_bytes_max`] bytes takes one call to the master, and one of up to 256 KiB
    /// takes a call to the chunkservers before that.
    pub async fn put(&self, path: impl AsRef<[u8]>, data: &[u8]) -> Result<()> {
        self.put_with(path, data, Attributes::new()).await
    }

    /// As [`Self::put`], with attributes as for [`Self::draft_with`].
    pub async fn put_with(
        &self,
        path: impl AsRef<[u8]>,
        data: &[u8],
        attributes: Attributes,
    ) -> Result<()> {
        self.store(path.as_ref(), data, true, attributes).await
    }

    /// As [`Self::put`], but fails if the name is taken.
    pub async fn put_new(&self, path: impl AsRef<[u8]>, data: &[u8]) -> Result<()> {
        self.store(path.as_ref(), data, false, Attributes::new()).await
    }

    fn store<'a>(
        &'a self,
        path: &'a [u8],
        data: &'a [u8],
        replace: bool,
        attributes: Attributes,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            if self.store_small(path, data, replace, attributes).await? {
                return Ok(());
            }
            let draft = self.start_draft(path, last_link(replace), attributes).await;
            let draft = draft.map_err(|error| match error.kind() {
                // A draft does not know yet that it must replace nothing.
                ErrorKind::IsADirectory if !replace => {
                    named(Error::new(ErrorKind::AlreadyExists, "already exists"), path)
                }
                _ => error,
            })?;
            // A write is refused after an earlier one has failed, and `flush` tells why that did.
            if let Err(refusal) = draft.write_at(0, data).await {
                let cause = draft.flush().await.err().unwrap_or(refusal);
                draft.give_up().await;
                return Err(cause);
            }
            draft.name(replace).await
        })
    }

    /// Returns false if the bytes need a draft.
    async fn store_small(
        &self,
        path: &[u8],
        data: &[u8],
        replace: bool,
        attributes: Attributes,
    ) -> Result<bool> {
        let attributes = attributes.0;
        if data.len() <= self.tiny_bytes_max() {
            let data = Bytes::copy_from_slice(data);
            let put =
                |path, replace| Change::PutTiny { path, data: data.clone(), replace, attributes };
            return self.place(path, replace, put).await;
        }
        if data.len() > self.staged_bytes_max() {
            return Ok(false);
        }
        let place = match self.is_direct(path) {
            true => checked(path)?,
            false => self.resolve_as(path, last_link(replace)).await?,
        };
        let Some(chunk) = self.stage(place, data).await? else { return Ok(false) };
        let put =
            |path, replace| Change::PutStaged { path, chunk: chunk.clone(), replace, attributes };
        self.place(path, replace, put).await
    }

    async fn stage(&self, place: Bytes, data: &[u8]) -> Result<Option<Staged>> {
        let charge = self.write_budget.charge_via(&self.remote, data.len() as u64).await?;
        let data = Payload::new(Buffer::copy_of(data).freeze());
        let staged = self.remote.query(|session| async move {
            let _charge = charge;
            Ok(staging::stage(&session, NodeRef::Path(place), data).await)
        });
        staged.await
    }

    /// Sends `put` with where `path` leads, and with whether it may replace what is there.
    async fn place(
        &self,
        path: &[u8],
        replace: bool,
        put: impl Fn(Bytes, bool) -> Change,
    ) -> Result<bool> {
        // The master would replace a symbolic link, so only a name that is free needs no look-up.
        if self.follows_links(path) && self.is_direct(path) {
            let needs_look_up = |kind| {
                kind == ErrorKind::NotADirectory || (replace && kind == ErrorKind::AlreadyExists)
            };
            match self.send_put(path, put(checked(path)?, false)).await {
                Err(error) if needs_look_up(error.kind()) => {}
                outcome => return outcome,
            }
        }
        self.send_put(path, put(self.resolve_as(path, last_link(replace)).await?, replace)).await
    }

    async fn send_put(&self, path: &[u8], put: Change) -> Result<bool> {
        let stored = self.remote.command(|session| async move {
            let (master, deadline) = (&session.master, session.deadline());
            master.require_level(put.level(), "this change", deadline).await?;
            let reply = master.store(master.next_sequence(), put, deadline).await?;
            if reply.is_none() {
                tracing::debug!(event = "staged_chunk_refused");
                session.tickets.discard();
            }
            Ok(reply.is_some())
        });
        stored.await.map_err(|error| named(error, path))
    }
}
