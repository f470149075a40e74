//! Replacing a file in one step.

use std::ops::Deref;
use std::rc::Rc;

use bytes::Bytes;
use gfs_schema::FileId;
use gfs_schema::master::Change;

use crate::session::Session;
use crate::{Client, ErrorKind, File, Result};

/// A file with no name yet. Write to it as to any [`File`], then publish it. One that is dropped
/// is discarded.
#[derive(Debug)]
pub struct Draft {
    client: Client,
    file: File,
    discard_on_drop: bool,
}

impl Draft {
    pub(crate) fn new(client: Client, file: File) -> Self {
        Self { client, file, discard_on_drop: true }
    }

    /// Flushes, and gives the file its name. A file that had that name goes to the trash.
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
        let id = self.file.id();
        let discarded = self.client.remote.command(move |session| discard(session, id)).await;
        discarded.map_err(|error| error.at(self.file.path()))
    }

    pub(crate) async fn name(mut self, replace: bool) -> Result<()> {
        self.file.clone().close().await?;
        let path = Bytes::copy_from_slice(self.file.path());
        let publish = Change::Publish { file: self.file.id(), path: path.clone(), replace };
        // From here on it may have a name, even if this future is dropped.
        self.discard_on_drop = false;
        let published = self.client.change(&path, publish).await;
        self.discard_on_drop =
            published.as_ref().is_err_and(|error| error.kind() != ErrorKind::UnknownOutcome);
        published.map(drop)
    }
}

async fn discard(session: Rc<Session>, file: FileId) -> Result<()> {
    session.master.change(Change::Discard { file }, session.courtesy_deadline()).await.map(drop)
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
            drop(self.client.remote.command(move |session| discard(session, id)));
        }
    }
}
