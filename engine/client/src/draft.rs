//! Replacing a file in one step.

use std::ops::Deref;
use std::rc::Rc;

use bytes::Bytes;
use gfs_host::Logged;
use gfs_schema::FileId;
use gfs_schema::master::Change;

use crate::resolve::LastLink;
use crate::session::Session;
use crate::{Attributes, Client, ErrorKind, File, Result};

/// A file with no name yet. Write to it as to any [`File`], then publish it. One that is dropped
/// is discarded.
#[derive(Debug)]
pub struct Draft {
    client: Client,
    file: File,
    /// Where its path led when it was made.
    place: Bytes,
    discard_on_drop: bool,
}

impl Draft {
    /// Flushes, and gives the file its name. A file that had that name goes to the trash. A
    /// draft that is refused has been discarded when this returns.
    pub async fn publish(self) -> Result<()> {
        self.name(true).await
    }

    /// As [`Self::publish`], but fails if the name is taken.
    pub async fn publish_new(self) -> Result<()> {
        self.name(false).await
    }

    /// Gives the draft up. If the master cannot be told soon, it reclaims the draft after a day.
    pub async fn discard(mut self) -> Result<()> {
        self.discard_on_drop = false;
        self.file.abort();
        let discarded = self.client.discard_draft(self.file.id()).await;
        discarded.map_err(|error| error.at(self.file.path()))
    }

    /// Discards it for a caller that has another error to report, or nobody to report to. Unlike
    /// dropping it, this cannot be cut short by the end of the process.
    pub(crate) async fn give_up(self) {
        if let Err(error) = self.discard().await {
            tracing::warn!(event = "discard_failed", %error);
        }
    }

    pub(crate) async fn name(mut self, replace: bool) -> Result<()> {
        if let Err(error) = self.file.clone().close().await {
            self.give_up().await;
            return Err(error);
        }
        let publish = Change::Publish { file: self.file.id(), path: self.place.clone(), replace };
        // From here on it may have a name, even if this future is dropped.
        self.discard_on_drop = false;
        let published = self.client.change(self.file.path(), publish).await;
        if published.as_ref().is_err_and(|error| error.kind() != ErrorKind::UnknownOutcome) {
            self.discard_on_drop = true;
            self.give_up().await;
        }
        published.map(drop)
    }
}

impl Client {
    /// Starts a file that nobody sees until it is published at `path`, whole and in one step.
    pub async fn draft(&self, path: impl AsRef<[u8]>) -> Result<Draft> {
        self.draft_with(path, Attributes::new()).await
    }

    /// As [`Self::draft`]. These attributes take the place of those that it would get from the file
    /// that it replaces, or by default.
    pub async fn draft_with(
        &self,
        path: impl AsRef<[u8]>,
        attributes: Attributes,
    ) -> Result<Draft> {
        self.start_draft(path.as_ref(), LastLink::Follow, attributes).await
    }

    /// Gives up the draft with this id, as [`Draft::discard`] does, while another thread holds it.
    pub async fn discard_draft(&self, draft: FileId) -> Result<()> {
        self.remote.command(move |session| discard(session, draft)).await
    }

    pub(crate) async fn start_draft(
        &self,
        path: &[u8],
        last: LastLink,
        attributes: Attributes,
    ) -> Result<Draft> {
        let place = self.resolve_as(path, last).await?;
        let draft = Change::Draft { path: place.clone(), attributes: attributes.0 };
        let id = self.change(path, draft).await?.id;
        let file = File::new(self, Bytes::copy_from_slice(path), id, true, None);
        Ok(Draft { client: self.clone(), file, place, discard_on_drop: true })
    }
}

async fn discard(session: Rc<Session>, file: FileId) -> Result<()> {
    session.master.change(Change::Discard { file }, session.cleanup_deadline()).await.map(drop)
}

impl Deref for Draft {
    type Target = File;

    fn deref(&self) -> &File {
        &self.file
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if self.discard_on_drop {
            self.file.abort();
            let id = self.file.id();
            drop(self.client.remote.command(move |session| async move {
                discard(session, id).await.or_debug("a dropped draft stays until it expires");
                Ok(())
            }));
        }
    }
}
