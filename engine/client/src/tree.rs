//! The calls about whole trees: snapshots and searches.

use gfs_schema::limits::{LIST_ENTRIES_MAX, NAME_BYTES_MAX, PATH_BYTES_MAX};
use gfs_schema::master::FindCall;

use crate::client::{checked, named};
use crate::{Client, DirEntry, Matches, Result};

impl Client {
    /// Copies a file or a tree as it is at one instant, without copying its chunks. `to` must not
    /// exist, and may lie inside `from`.
    ///
    /// The copy holds all that was acknowledged before the call, and no part of a record. Changes
    /// to `from` wait meanwhile. Afterwards either side can be changed without the other.
    pub async fn snapshot(&self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Result<()> {
        let (from, to) = (checked(from)?, checked(to)?);
        let subject = from.clone();
        let taken = self.remote.command(|session| async move {
            session.master.snapshot(from, to, session.deadline()).await
        });
        taken.await.map_err(|error| named(error, &subject))
    }

    /// Everything whose path matches `glob`, each with its whole path as its name.
    ///
    /// `*` and `?` match within a name, `**` across names, `[a-z]` one byte, and `{a,b}` either.
    pub async fn find(&self, glob: &str) -> Result<Vec<DirEntry>> {
        let (mut all, mut next) = (Vec::new(), Some(Default::default()));
        while let Some(after) = next {
            let page = self.find_page(glob, after, LIST_ENTRIES_MAX).await?;
            all.extend(page.entries);
            next = page.next;
        }
        Ok(all)
    }

    /// One step of [`Self::find`]: at most `limit` matches, and at most 1,000. `after` is empty at
    /// first, and then the last [`Matches::next`].
    pub async fn find_page(
        &self,
        glob: &str,
        after: impl AsRef<[u8]>,
        limit: u32,
    ) -> Result<Matches> {
        // A rename can put a node a name beyond the longest path.
        let after = after.as_ref();
        let after = after[..after.len().min(PATH_BYTES_MAX + NAME_BYTES_MAX)].to_vec().into();
        let call = FindCall { glob: checked(glob)?, after, limit };
        let reply = self.ask(call).await.map_err(|error| named(error, glob.as_bytes()))?;
        let entries = reply.entries.into_iter().map(DirEntry::new).collect();
        Ok(Matches { entries, next: Some(reply.next).filter(|next| !next.is_empty()) })
    }
}
