//! The async handle to a cluster: the namespace, and opening files.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use gfs_schema::master::{Change, ClusterInfo, ListCall, NodeInfo, NodeRef};
use gfs_schema::{Call, limits};

use crate::budget::Budget;
use crate::remote::Remote;
use crate::resolve::{self, LastLink};
use crate::{
    Attributes, Config, DirEntry, Error, ErrorKind, File, Metadata, OpenOptions, Page,
    RemoveOptions, Result, read,
};

/// A connection to a cluster. Clones share it, and work from any thread and any executor.
///
/// Dropping the future of a change does not call the change back.
#[derive(Clone, Debug)]
pub struct Client {
    pub(crate) remote: Remote,
    pub(crate) write_budget: Budget,
    /// See [`Self::without_resolving`].
    pub(crate) resolves: bool,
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

    fn log_in(remote: Remote) -> BoxFuture<'static, Result<Self>> {
        let login = remote.query(|session| async move {
            Ok((session.log_in().await?, session.write_budget.clone()))
        });
        Box::pin(async {
            let (cluster, write_budget) = login.await?;
            Ok(Self { remote, write_budget, resolves: true, cluster: Arc::new(cluster) })
        })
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

    /// The most bytes that [`Self::put`] stores with a single change at the master.
    #[doc(hidden)]
    pub fn staged_bytes_max(&self) -> usize {
        limits::staged_bytes_max(self.cluster.chunk_size) as usize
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
        let path = Bytes::copy_from_slice(path.as_ref());
        if !(options.create || options.create_new) {
            let file = File::open(self, path).await?;
            if options.truncate {
                file.set_len(0).await?;
            }
            return Ok(file);
        }
        let create = |exclusive| {
            let attributes = options.attributes.0;
            self.change_node_at(&path, move |path| Change::Create { path, exclusive, attributes })
        };
        // A file that exists is truncated even if it is empty, because a write that was given up
        // may yet reach it. So this first tries to make a new one.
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

    /// Describes a file or directory, or what a symbolic link leads to. The size of a file that is
    /// being written comes from its replicas.
    pub async fn stat(&self, path: impl AsRef<[u8]>) -> Result<Metadata> {
        self.describe(path.as_ref(), true, |path| self.stat_node(NodeRef::Path(path))).await
    }

    /// As [`Self::stat`], but it describes a symbolic link itself.
    pub async fn stat_link(&self, path: impl AsRef<[u8]>) -> Result<Metadata> {
        self.describe(path.as_ref(), false, |path| self.stat_node(NodeRef::Path(path))).await
    }

    pub(crate) fn stat_node(&self, node: NodeRef) -> BoxFuture<'static, Result<Metadata>> {
        Box::pin(self.remote.query(|session| async move { read::stat(&session, node).await }))
    }

    /// All entries of a directory, sorted by name. A large one is read in several steps.
    pub async fn list(&self, path: impl AsRef<[u8]>) -> Result<Vec<DirEntry>> {
        let (path, mut all) = (path.as_ref(), Vec::<DirEntry>::new());
        loop {
            let after = all.last().map(|entry| entry.name.clone()).unwrap_or_default();
            let page = self.list_page(path, after, limits::LIST_ENTRIES_MAX).await?;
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
        let after = checked(after)?;
        let list = |path| self.ask(ListCall { path, after: after.clone(), limit });
        let reply = self.at_path(path.as_ref(), LastLink::Follow, list).await?;
        let entries = reply.entries.into_iter().map(DirEntry::new);
        Ok(Page { entries: entries.collect(), more: reply.more })
    }

    /// Moves a file or directory in one step. A file may replace a file, which goes to the trash,
    /// and a directory an empty directory.
    pub async fn rename(&self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Result<()> {
        let rename = |from, to| Change::Rename { from, to, replace: true };
        self.move_to(from.as_ref(), to.as_ref(), rename).await
    }

    /// As [`Self::rename`], but fails if `to` exists.
    pub async fn rename_new(&self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Result<()> {
        let rename = |from, to| Change::Rename { from, to, replace: false };
        self.move_to(from.as_ref(), to.as_ref(), rename).await
    }

    /// Swaps what two paths name, in one step. They may be of different kinds. It needs feature level 2.
    pub async fn exchange(&self, path: impl AsRef<[u8]>, other: impl AsRef<[u8]>) -> Result<()> {
        self.move_to(path.as_ref(), other.as_ref(), |path, other| Change::Exchange { path, other })
            .await
    }

    async fn move_to(
        &self,
        from: &[u8],
        to: &[u8],
        change: fn(Bytes, Bytes) -> Change,
    ) -> Result<()> {
        check_last_name(from).and(check_last_name(to))?;
        let rename = |old, new| self.change(from, change(old, new));
        let paths = [from, to];
        if paths.into_iter().all(|path| self.is_direct(path)) {
            match rename(checked(from)?, checked(to)?).await {
                Err(error)
                    if error.kind() == ErrorKind::NotADirectory
                        && paths.into_iter().any(|path| self.follows_links(path)) => {}
                outcome => return outcome.map(drop),
            }
        }
        // The master ignores a final slash, and would give a file such a name.
        if to.ends_with(b"/")
            && !self.look_up(from, false).await?.is_dir()
            && self.look_up(to, true).await.is_err()
        {
            return Err(Error::new(ErrorKind::NotADirectory, "not a directory").at(to));
        }
        rename(self.resolve_parent(from).await?, self.resolve_parent(to).await?).await.map(drop)
    }

    /// Moves a file or an empty directory to the trash.
    pub async fn remove(&self, path: impl AsRef<[u8]>) -> Result<()> {
        self.remove_with(path, RemoveOptions::new()).await
    }

    /// Removes as `options` say.
    pub async fn remove_with(&self, path: impl AsRef<[u8]>, options: RemoveOptions) -> Result<()> {
        let RemoveOptions { recursive, purge } = options;
        check_last_name(path.as_ref())?;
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
        change: impl FnOnce(Bytes) -> Change + Clone,
    ) -> Result<()> {
        self.change_node_at(path.as_ref(), change).await.map(drop)
    }

    /// Makes a change where `path` leads. It follows a last symbolic link if Linux's like call does.
    pub(crate) async fn change_node_at(
        &self,
        path: &[u8],
        change: impl FnOnce(Bytes) -> Change + Clone,
    ) -> Result<Metadata> {
        let send = |sent| self.change(path, change.clone()(sent));
        match change.clone()(Bytes::new()) {
            // The master would apply these changes to a symbolic link itself, so it is followed
            // first.
            Change::SetGoal { .. } | Change::SetAttributes { .. } => {
                send(self.resolve_as(path, LastLink::Follow).await?).await
            }
            // The trash knows a path as it was, and a link may have come into it since.
            Change::Undelete { to, .. } => {
                let to = self.resolve_parent(to).await?;
                let send =
                    |sent| self.change(path, Change::Undelete { path: sent, to: to.clone() });
                match self.at_path(path, LastLink::Keep, send).await {
                    Err(error) if error.kind() == ErrorKind::NotFound => {
                        send(self.resolve_parent(path).await.map_err(|_| error)?).await
                    }
                    outcome => outcome,
                }
            }
            Change::Create { exclusive: false, .. } | Change::SetQuota { .. } => {
                self.at_path(path, LastLink::Follow, send).await
            }
            _ => self.at_path(path, LastLink::Keep, send).await,
        }
    }

    pub(crate) async fn change(&self, path: &[u8], change: Change) -> Result<Metadata> {
        Ok(Metadata::new(&self.send_change(change).await.map_err(|error| named(error, path))?))
    }

    pub(crate) fn send_change(&self, change: Change) -> BoxFuture<'static, Result<NodeInfo>> {
        Box::pin(self.remote.command(|session| async move {
            session.master.change(change, session.deadline()).await
        }))
    }
}

/// The master judges paths. This only keeps out one that its transport would refuse.
pub(crate) fn checked(path: impl AsRef<[u8]>) -> Result<Bytes> {
    let path = path.as_ref();
    if path.len() > limits::PATH_BYTES_MAX {
        let cause = format!("a path has at most {} bytes", limits::PATH_BYTES_MAX);
        return Err(named(Error::new(ErrorKind::InvalidInput, cause), path));
    }
    Ok(Bytes::copy_from_slice(path))
}

/// As on Linux, `.` and `..` are no entries that could be moved, replaced or removed.
fn check_last_name(path: &[u8]) -> Result<()> {
    if resolve::names(path).next_back().is_some_and(resolve::is_dots) {
        let rule = "a path that ends in . or .. cannot be moved, replaced or removed";
        return Err(named(Error::new(ErrorKind::InvalidInput, rule), path));
    }
    Ok(())
}

/// Names `path` in an error from the master, unless the master has done so.
pub(crate) fn named(error: Error, path: &[u8]) -> Error {
    const END_BYTES: usize = 256;
    let text = String::from_utf8_lossy;
    let subject = match path.len() {
        ..=limits::PATH_BYTES_MAX => text(path).into_owned(),
        length => format!("{}...{}", text(&path[..END_BYTES]), text(&path[length - END_BYTES..])),
    };
    if error.to_string().starts_with(&format!("{subject}: ")) {
        error
    } else {
        error.about(subject)
    }
}
