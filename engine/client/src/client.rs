//! The async handle to a cluster: the namespace, and opening files.

use std::sync::Arc;

use bytes::Bytes;
use gfs_schema::master::{Change, ClusterInfo, ListCall, NodeRef};
use gfs_schema::{Call, limits};

use crate::budget::Budget;
use crate::remote::Remote;
use crate::{
    Attributes, Config, DirEntry, Draft, Error, ErrorKind, File, Metadata, OpenOptions, Page,
    RemoveOptions, Result, read,
};

/// A connection to a cluster. Clones share it, and work from any thread and any executor.
///
/// Dropping the future of a change does not call the change back.
#[derive(Clone, Debug)]
pub struct Client {
    pub(crate) remote: Remote,
    pub(crate) write_budget: Budget,
    cluster: Arc<ClusterInfo>,
}

impl Client {
    /// Starts the client's thread, which ends with the last handle, and logs in. Fails at once if
    /// no master listens.
    pub async fn connect(config: Config) -> Result<Self> {
        config.validate()?;
        Self::log_in(Remote::on_new_thread(config)?).await
    }

    /// As [`Self::connect`], but the client runs on this thread's `gfs_host`.
    #[doc(hidden)]
    pub async fn connect_on_host(config: Config) -> Result<Self> {
        config.validate()?;
        Self::log_in(Remote::on_this_host(config)?).await
    }

    async fn log_in(remote: Remote) -> Result<Self> {
        let login = remote.query(|session| async move {
            Ok((session.log_in().await?, session.write_budget.clone()))
        });
        let (cluster, write_budget) = login.await?;
        Ok(Self { remote, write_budget, cluster: Arc::new(cluster) })
    }

    #[doc(hidden)]
    pub fn cluster(&self) -> &ClusterInfo {
        &self.cluster
    }

    /// The size of a chunk, which is fixed when the cluster is formatted.
    pub fn chunk_bytes(&self) -> u64 {
        self.cluster.chunk_size
    }

    /// The largest record that can be appended: a quarter of a chunk, and at most 16 MiB.
    pub fn record_bytes_max(&self) -> usize {
        limits::record_bytes_max(self.cluster.chunk_size) as usize
    }

    /// The most bytes that a file keeps at the master, using no chunk: 4 KiB, and at most a quarter
    /// of a chunk.
    pub fn tiny_bytes_max(&self) -> usize {
        limits::tiny_bytes_max(self.cluster.chunk_size) as usize
    }

    /// Opens a file that exists.
    pub async fn open(&self, path: impl AsRef<[u8]>) -> Result<File> {
        self.open_with(path, OpenOptions::new()).await
    }

    /// Creates a file, or empties the one that is there. See also [`Self::draft`].
    pub async fn create(&self, path: impl AsRef<[u8]>) -> Result<File> {
        self.open_with(path, OpenOptions::new().create(true).truncate(true)).await
    }

    /// Opens a file as `options` say.
    pub async fn open_with(&self, path: impl AsRef<[u8]>, options: OpenOptions) -> Result<File> {
        let path = checked(path)?;
        if !(options.create || options.create_new) {
            let file = File::open(self, path).await?;
            if options.truncate {
                file.set_len(0).await?;
            }
            return Ok(file);
        }
        let create = |exclusive| {
            let attributes = Default::default();
            self.change(&path, Change::Create { path: path.clone(), exclusive, attributes })
        };
        // Only a new file needs no truncation. A write that was given up may yet reach an empty one.
        let mut is_new = options.create_new || options.truncate;
        let Metadata { id, tiny, .. } = match create(is_new).await {
            Err(error) if error.kind() == ErrorKind::AlreadyExists && !options.create_new => {
                is_new = false;
                create(false).await?
            }
            created => created?,
        };
        let file = File::new(self, path, id, tiny, None);
        if options.truncate && !is_new {
            file.set_len(0).await?;
        }
        Ok(file)
    }

    /// Starts a file that nobody sees until it is published at `path`, whole and in one step.
    pub async fn draft(&self, path: impl AsRef<[u8]>) -> Result<Draft> {
        let path = checked(path)?;
        let draft = Change::Draft { path: path.clone(), attributes: Default::default() };
        let id = self.change(&path, draft).await?.id;
        Ok(Draft::new(self.clone(), File::new(self, path, id, true, None)))
    }

    /// Stores a whole file in one step. A file that had that name goes to the trash. Up to
    /// [`Self::tiny_bytes_max`] bytes take one call to the master.
    pub async fn put(&self, path: impl AsRef<[u8]>, data: &[u8]) -> Result<()> {
        self.store(path, data, true).await
    }

    /// As [`Self::put`], but fails if the name is taken.
    pub async fn put_new(&self, path: impl AsRef<[u8]>, data: &[u8]) -> Result<()> {
        self.store(path, data, false).await
    }

    async fn store(&self, path: impl AsRef<[u8]>, data: &[u8], replace: bool) -> Result<()> {
        if data.len() > self.tiny_bytes_max() {
            let draft = self.draft(path).await?;
            draft.write_at(0, data).await?;
            return draft.name(replace).await;
        }
        let (data, attributes) = (Bytes::copy_from_slice(data), Default::default());
        self.change_at(path, |path| Change::PutTiny { path, data, replace, attributes }).await
    }

    /// Describes a file or directory. The size of a file that is being written comes from its
    /// replicas.
    pub async fn stat(&self, path: impl AsRef<[u8]>) -> Result<Metadata> {
        let path = checked(path)?;
        let node = NodeRef::Path(path.clone());
        let stat = self.remote.query(|session| async move { read::stat(&session, node).await });
        stat.await.map_err(|error| named(error, &path))
    }

    /// All entries of a directory, sorted by name. A large one is read in several steps.
    pub async fn list(&self, path: impl AsRef<[u8]>) -> Result<Vec<DirEntry>> {
        let (path, mut all) = (checked(path)?, Vec::<DirEntry>::new());
        loop {
            let after = all.last().map(|entry| entry.name.clone()).unwrap_or_default();
            let page = self.list_page(&path, after, limits::LIST_ENTRIES_MAX).await?;
            let done = !page.more || page.entries.is_empty();
            all.extend(page.entries);
            if done {
                return Ok(all);
            }
        }
    }

    /// The entries whose names sort after `after`, which is empty at first: at most `limit`, and
    /// at most 1,000.
    pub async fn list_page(
        &self,
        path: impl AsRef<[u8]>,
        after: impl AsRef<[u8]>,
        limit: u32,
    ) -> Result<Page<DirEntry>> {
        let path = checked(path)?;
        let call = ListCall { path: path.clone(), after: checked(after)?, limit };
        let reply = self.ask(call).await.map_err(|error| named(error, &path))?;
        let entries = reply.entries.into_iter().map(DirEntry::new);
        Ok(Page { entries: entries.collect(), more: reply.more })
    }

    /// Makes a directory in one that exists.
    pub async fn create_dir(&self, path: impl AsRef<[u8]>) -> Result<()> {
        self.make_directory(path, false).await
    }

    /// Makes a directory and its missing parents. It may exist already.
    pub async fn create_dir_all(&self, path: impl AsRef<[u8]>) -> Result<()> {
        self.make_directory(path, true).await
    }

    async fn make_directory(&self, path: impl AsRef<[u8]>, parents: bool) -> Result<()> {
        let attributes = Default::default();
        self.change_at(path, |path| Change::MakeDirectory { path, parents, attributes }).await
    }

    /// Moves a file or directory in one step. A file may replace a file, which goes to the trash,
    /// and a directory an empty directory.
    pub async fn rename(&self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Result<()> {
        let to = checked(to)?;
        self.change_at(from, |from| Change::Rename { from, to, replace: true }).await
    }

    /// As [`Self::rename`], but fails if `to` exists.
    pub async fn rename_new(&self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Result<()> {
        let to = checked(to)?;
        self.change_at(from, |from| Change::Rename { from, to, replace: false }).await
    }

    /// Moves a file or an empty directory to the trash.
    pub async fn remove(&self, path: impl AsRef<[u8]>) -> Result<()> {
        self.remove_with(path, RemoveOptions::new()).await
    }

    /// Removes as `options` say.
    pub async fn remove_with(&self, path: impl AsRef<[u8]>, options: RemoveOptions) -> Result<()> {
        let RemoveOptions { recursive, purge } = options;
        self.change_at(path, |path| Change::Remove { path, recursive, purge }).await
    }

    /// Sets the number of copies of a file, or of what is made in a directory from now on.
    pub async fn set_goal(&self, path: impl AsRef<[u8]>, goal: u8) -> Result<()> {
        self.change_at(path, |path| Change::SetGoal { path, goal }).await
    }

    /// Changes the owner, the group, the mode or the times of a file or directory.
    pub async fn set_attributes(
        &self,
        path: impl AsRef<[u8]>,
        attributes: Attributes,
    ) -> Result<()> {
        let attributes = attributes.0;
        self.change_at(path, |path| Change::SetAttributes { node: NodeRef::Path(path), attributes })
            .await
    }

    pub(crate) async fn ask<C: Call<Reply: Send> + Send>(&self, call: C) -> Result<C::Reply> {
        let reply = self.remote.query(|session| async move {
            Ok(session.master.call(&call, session.deadline()).await?)
        });
        reply.await
    }

    pub(crate) async fn change_at(
        &self,
        path: impl AsRef<[u8]>,
        change: impl FnOnce(Bytes) -> Change,
    ) -> Result<()> {
        let path = checked(path)?;
        self.change(&path, change(path.clone())).await.map(drop)
    }

    pub(crate) async fn change(&self, path: &[u8], change: Change) -> Result<Metadata> {
        let info = self.remote.command(|session| async move {
            session.master.change(change, session.deadline()).await
        });
        Ok(Metadata::new(&info.await.map_err(|error| named(error, path))?))
    }
}

/// The master judges paths. This only keeps out one that its transport would refuse.
pub(crate) fn checked(path: impl AsRef<[u8]>) -> Result<Bytes> {
    let path = path.as_ref();
    if path.len() > limits::PATH_BYTES_MAX {
        let cause = format!("a path has at most {} bytes", limits::PATH_BYTES_MAX);
        let start = String::from_utf8_lossy(&path[..64]);
        return Err(Error::new(ErrorKind::InvalidInput, cause).about(format!("{start}...")));
    }
    Ok(Bytes::copy_from_slice(path))
}

/// Names `path` in an error from the master, unless the master has done so.
pub(crate) fn named(error: Error, path: &[u8]) -> Error {
    let subject = format!("{}: ", String::from_utf8_lossy(path));
    if error.to_string().starts_with(&subject) { error } else { error.at(path) }
}
