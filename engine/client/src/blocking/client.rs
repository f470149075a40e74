//! The blocking handle to a cluster.

use std::time::Duration;

use super::{Draft, File, block_on};
use crate::cluster::{ClusterInfo, Location, Order, Status};
use crate::{
    Attributes, Bytes, Config, DirEntry, Extended, ExtendedChange, FileCheck, FileId, Lock,
    Matches, Metadata, NewNode, OpenOptions, Page, Quota, RemoveOptions, Result, SessionId, Space,
    TrashEntry, Usage,
};

/// A connection to a cluster. Clones share it, and work from any thread.
#[derive(Clone, Debug)]
pub struct Client(crate::Client);

impl From<crate::Client> for Client {
    fn from(client: crate::Client) -> Self {
        Self(client)
    }
}

macro_rules! forward {
    ($($(#[$hidden:meta])? fn $name:ident($($argument:ident: $type:ty),*) -> $output:ty;)*) => {$(
        #[doc = concat!("See [`crate::Client::", stringify!($name), "`].")]
        $(#[$hidden])?
        pub fn $name(&self, $($argument: $type),*) -> Result<$output> {
            block_on(self.0.$name($($argument),*)).map(Into::into)
        }
    )*};
}

impl Client {
    /// See [`crate::Client::connect`].
    pub fn connect(config: Config) -> Result<Self> {
        block_on(crate::Client::connect(config)).map(Self)
    }

    /// The async handle to the same connection.
    pub fn as_async(&self) -> &crate::Client {
        &self.0
    }

    #[doc(hidden)]
    pub fn cluster(&self) -> &ClusterInfo {
        self.0.cluster()
    }

    /// See [`crate::Client::without_resolving`].
    #[must_use]
    pub fn without_resolving(&self) -> Self {
        Self(self.0.without_resolving())
    }

    /// See [`crate::Client::chunk_bytes`].
    pub fn chunk_bytes(&self) -> u64 {
        self.0.chunk_bytes()
    }

    /// See [`crate::Client::open_id`].
    pub fn open_id(&self, file: FileId) -> File {
        self.0.open_id(file).into()
    }

    /// See [`crate::Client::record_bytes_max`].
    pub fn record_bytes_max(&self) -> usize {
        self.0.record_bytes_max()
    }

    /// See [`crate::Client::tiny_bytes_max`].
    pub fn tiny_bytes_max(&self) -> usize {
        self.0.tiny_bytes_max()
    }

    forward! {
        fn open(path: impl AsRef<[u8]>) -> File;
        fn create(path: impl AsRef<[u8]>) -> File;
        fn open_with(path: impl AsRef<[u8]>, options: OpenOptions) -> File;
        fn draft(path: impl AsRef<[u8]>) -> Draft;
        fn draft_with(path: impl AsRef<[u8]>, attributes: Attributes) -> Draft;
        fn discard_draft(draft: FileId) -> ();
        fn put(path: impl AsRef<[u8]>, data: &[u8]) -> ();
        fn put_with(path: impl AsRef<[u8]>, data: &[u8], attributes: Attributes) -> ();
        fn put_new(path: impl AsRef<[u8]>, data: &[u8]) -> ();
        fn stat(path: impl AsRef<[u8]>) -> Metadata;
        fn stat_link(path: impl AsRef<[u8]>) -> Metadata;
        fn resolve(path: impl AsRef<[u8]>) -> Bytes;
        fn resolve_parent(path: impl AsRef<[u8]>) -> Bytes;
        fn list(path: impl AsRef<[u8]>) -> Vec<DirEntry>;
        fn list_page(path: impl AsRef<[u8]>, after: impl AsRef<[u8]>, limit: u32) -> Page<DirEntry>;
        fn create_dir(path: impl AsRef<[u8]>) -> ();
        fn create_dir_all(path: impl AsRef<[u8]>) -> ();
        fn create_dir_all_with(path: impl AsRef<[u8]>, attributes: Attributes) -> ();
        fn rename(from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> ();
        fn rename_new(from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> ();
        fn exchange(path: impl AsRef<[u8]>, other: impl AsRef<[u8]>) -> ();
        fn remove(path: impl AsRef<[u8]>) -> ();
        fn remove_with(path: impl AsRef<[u8]>, options: RemoveOptions) -> ();
        fn undelete(path: impl AsRef<[u8]>) -> ();
        fn undelete_to(path: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> ();
        fn trash() -> Vec<TrashEntry>;
        fn trash_page(after: FileId, limit: u32) -> Page<TrashEntry>;
        fn drafts_page(after: FileId, limit: u32) -> Page<TrashEntry>;
        fn purge_trash(entries: &[TrashEntry]) -> ();
        fn set_goal(path: impl AsRef<[u8]>, goal: u8) -> ();
        fn set_attributes(path: impl AsRef<[u8]>, attributes: Attributes) -> ();
        fn snapshot(from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> ();
        fn usage(path: impl AsRef<[u8]>) -> (Usage, Quota);
        fn set_quota(path: impl AsRef<[u8]>, quota: Quota) -> ();
        fn find(glob: &str) -> Vec<DirEntry>;
        fn find_page(glob: &str, after: impl AsRef<[u8]>, limit: u32) -> Matches;
        fn space() -> Space;
        fn make(path: impl AsRef<[u8]>, new: NewNode<'_>, attributes: Attributes) -> Metadata;
        fn link(file: FileId, path: impl AsRef<[u8]>) -> ();
        fn make_draft(directory: FileId, attributes: Attributes) -> Metadata;
        fn publish_draft(file: FileId, path: impl AsRef<[u8]>) -> ();
        fn stat_id(id: FileId) -> Metadata;
        fn set_attributes_of(id: FileId, attributes: Attributes) -> Metadata;
        fn extended(id: FileId) -> Vec<Extended>;
        fn set_extended(id: FileId, name: &[u8], change: ExtendedChange<'_>) -> ();
        fn begin_session() -> SessionId;
        fn renew_session(session: SessionId, open: Vec<FileId>) -> Duration;
        fn end_session(session: SessionId) -> ();
        fn check_session(session: SessionId) -> ();
        fn lock(file: FileId, lock: Lock) -> ();
        fn await_lock(file: FileId, lock: Lock, patience: Duration) -> bool;
        fn stop_awaiting_lock(file: FileId, lock: Lock) -> ();
        fn test_lock(file: FileId, lock: Lock) -> Option<Lock>;
        #[doc(hidden)] fn look_up(path: impl AsRef<[u8]>, follow: bool) -> Metadata;
        #[doc(hidden)] fn locate(path: impl AsRef<[u8]>) -> Vec<Location>;
        #[doc(hidden)] fn check(path: impl AsRef<[u8]>, deep: bool) -> FileCheck;
        #[doc(hidden)] fn status() -> Status;
        #[doc(hidden)] fn space_by_kind() -> gfs_schema::master::SpaceByKind;
        #[doc(hidden)] fn page_link() -> String;
        #[doc(hidden)] fn administer(order: Order) -> ();
    }
}
