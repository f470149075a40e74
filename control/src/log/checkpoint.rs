//! The checkpoint: the state's table as a base and a patch, with a note of the cluster and of how much
//! of the log it holds. Its files are mapped and used as they lie, and a Raft snapshot is their bytes.
//!
//! Whatever takes time in proportion to its size happens on another thread.

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use futures::channel::oneshot;
use futures::future::try_join;
use gfs_host::fs::{self, File, OpenMode};
use gfs_schema::{ClusterId, Error, ErrorCode, Message, Result, raft};
use tokio::sync::OwnedMutexGuard;

use super::folder::Folder;
use super::types::{self, Coverage};
use crate::state::State;
use crate::table::{Damage, Frozen, Merge, Patch, Stored, Table};

/// Holds the base. If it came from another master, a patch may follow.
pub const NAME: &str = "checkpoint";
const PATCH: &str = "patch";
/// The passing name of one that comes from another master.
pub const INCOMING: &str = "incoming";
/// A sync of the log may have to wait for all that is unsynced on its disk.
const UNSYNCED_BYTES_MAX: u64 = 2 << 20;
/// Less than this is checked faster than a thread is started.
const SMALL_BYTES: usize = 1 << 20;

/// A whole, verified checkpoint. It stays readable after a later one has taken its name.
#[derive(Clone)]
pub struct Checkpoint {
    pub coverage: Coverage,
    pub cluster: ClusterId,
    pub stored: Stored,
    /// Present while its file is the folder's incoming one, which it keeps from being replaced.
    turn: Option<Rc<OwnedMutexGuard<()>>>,
}

/// Which part of a checkpoint is written anew.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rewrite {
    Patch,
    Base,
}

impl Checkpoint {
    /// Replaces the folder's checkpoint. After a failure it holds the old one or this one. For a
    /// patch, the folder must have the table's base.
    pub async fn write(
        folder: &Folder,
        coverage: &Coverage,
        table: Frozen,
        rewrite: Rewrite,
    ) -> Result<Self> {
        let mut note = folder.label.cluster.0.to_le_bytes().to_vec();
        note.extend(types::store_coverage(coverage).encode());
        let (path, salt) = (folder.unfinished(NAME), gfs_host::random() as u32);
        let merge = move || async move {
            let writer = Writer::new(fs::open(&path, OpenMode::default()).await?);
            let base = table.stored.base.clone();
            let stored = match rewrite {
                Rewrite::Base => Stored::open(writer.all(Merge::new(table, salt, note)).await?),
                Rewrite::Patch => {
                    let bytes = writer.all(Patch::merge(table.clone(), salt, note)).await?;
                    Patch::open_merged(bytes, &table).map(|it| Stored { base, patch: Arc::new(it) })
                }
            };
            stored.map_err(io::Error::other)
        };
        let name = if rewrite == Rewrite::Base { NAME } else { PATCH };
        let written = async {
            folder.begin(NAME).await?;
            let stored = in_background(merge).await??;
            put_in_place(folder, NAME, name).await?;
            Ok(stored)
        };
        let written = written.await;
        if written.is_err() {
            // The log may need the room.
            folder.abandon(NAME).await.ok();
        }
        Self::on(written.map_err(|error| folder.io_error(name, &error))?)
    }

    /// The folder's checkpoint, if it has one, and the state in it.
    pub async fn find(folder: &Folder) -> Result<Option<(Self, State)>> {
        let refusal = |name, why: Error| match why.code {
            ErrorCode::Io => why,
            _ => folder.damaged(name, why),
        };
        let Some(bytes) = map(folder, NAME).await? else { return Ok(None) };
        let base = async { Self::verify(bytes).await.map_err(|why| refusal(NAME, why)) };
        let patch = async {
            let Some(bytes) = map(folder, PATCH).await? else { return Ok(None) };
            check(bytes, Patch::open).await.map(Some).map_err(|why| refusal(PATCH, why))
        };
        let (mut found, patch) = try_join(base, patch).await?;
        // A crash can leave a patch behind that `checkpoint` has overtaken.
        if let Some(patch) = patch.filter(|patch| patch.fits(&found.stored.base)) {
            let stored = Stored { base: found.stored.base.clone(), patch: Arc::new(patch) };
            let patched = Self::on(stored).map_err(|why| refusal(PATCH, why))?;
            if patched.coverage.last_log_id >= found.coverage.last_log_id {
                found = patched;
            }
        }
        let state = found.state_for(folder).map_err(|why| refusal(NAME, why))?;
        Ok(Some((found, state)))
    }

    /// Checks every one of `bytes`, which are [`Self::parts`] end to end.
    pub async fn verify(bytes: Bytes) -> Result<Self> {
        Self::on(check(bytes, Stored::open).await?)
    }

    fn state_for(&self, folder: &Folder) -> Result<State> {
        if self.cluster != folder.label.cluster {
            return Err(corrupt(format_args!("it belongs to cluster {}", self.cluster)));
        }
        self.state()
    }

    fn on(stored: Stored) -> Result<Self> {
        let (cluster, coverage) =
            stored.note().split_first_chunk().ok_or_else(|| corrupt("it names no cluster"))?;
        let coverage = types::load_coverage(raft::Coverage::decode(coverage).map_err(corrupt)?)?;
        let cluster = ClusterId(u64::from_le_bytes(*cluster));
        Ok(Self { coverage, cluster, stored, turn: None })
    }

    pub fn state(&self) -> Result<State> {
        State::from_table(Table::on(self.stored.clone()))
    }

    /// The base, and the patch, which may be empty. Slices of them cost no copy.
    pub fn parts(&self) -> [Bytes; 2] {
        [self.stored.base.bytes().clone(), self.stored.patch.bytes().clone()]
    }

    pub fn length(&self) -> u64 {
        (self.stored.base.bytes().len() + self.stored.patch.bytes().len()) as u64
    }

    /// Makes it the folder's checkpoint, copying it there unless it was received there.
    pub async fn adopt(mut self, folder: &Rc<Folder>) -> Result<Self> {
        if self.turn.is_none() {
            let mut incoming = Incoming::begin(folder.clone()).await?;
            for part in self.parts() {
                incoming.write(part).await?;
            }
            self = incoming.finish().await?;
        }
        put_in_place(folder, INCOMING, NAME).await.map_err(|it| folder.io_error(NAME, &it))?;
        Ok(Self { turn: None, ..self })
    }
}

async fn put_in_place(folder: &Folder, kind: &str, name: &str) -> io::Result<()> {
    folder.finish(kind, name).await?;
    if name == NAME {
        // One that stays only takes room.
        folder.remove(PATCH).await.ok();
    }
    Ok(())
}

async fn map(folder: &Folder, name: &str) -> Result<Option<Bytes>> {
    match async { folder.open_file(name).await?.map().await }.await {
        Ok(bytes) => Ok(Some(bytes)),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(folder.io_error(name, &error)),
    }
}

async fn check<T: Send + 'static>(
    bytes: Bytes,
    open: fn(Bytes) -> std::result::Result<T, Damage>,
) -> Result<T> {
    let opened = match bytes.len() < SMALL_BYTES {
        true => Ok(open(bytes)),
        false => in_background(move || async move { open(bytes) }).await,
    };
    opened.map_err(|error| ErrorCode::Io.because(error))?.map_err(corrupt)
}

/// A checkpoint that arrives in pieces. After an error, begin again.
pub struct Incoming {
    folder: Rc<Folder>,
    writer: Writer,
    turn: OwnedMutexGuard<()>,
}

impl Incoming {
    /// Waits until the one before, and the checkpoint that came of it, is installed or dropped.
    pub async fn begin(folder: Rc<Folder>) -> Result<Self> {
        let turn = folder.incoming.clone().lock_owned().await;
        let file = folder.begin(INCOMING).await.map_err(|error| folder.io_error(NAME, &error))?;
        Ok(Self { folder, writer: Writer::new(file), turn })
    }

    pub async fn write(&mut self, piece: Bytes) -> Result<()> {
        self.writer.write(piece).await.map_err(|error| self.folder.io_error(NAME, &error))
    }

    /// Makes it durable and checks all of it. It counts for nothing until it is installed.
    pub async fn finish(self) -> Result<Checkpoint> {
        let Self { folder, writer, turn } = self;
        let bytes = writer.finish().await.map_err(|error| folder.io_error(NAME, &error))?;
        let verified = Checkpoint::verify(bytes).await;
        let usable = verified.and_then(|it| it.state_for(&folder).map(|_| it));
        let checkpoint = usable.map_err(|why| why.about("the checkpoint that was sent"))?;
        Ok(Checkpoint { turn: Some(Rc::new(turn)), ..checkpoint })
    }
}

struct Writer {
    file: Rc<dyn File>,
    written_bytes: u64,
    synced_bytes: u64,
}

impl Writer {
    fn new(file: Rc<dyn File>) -> Self {
        Self { file, written_bytes: 0, synced_bytes: 0 }
    }

    async fn write(&mut self, piece: Bytes) -> io::Result<()> {
        let length = piece.len() as u64;
        self.file.write_at(self.written_bytes, vec![piece]).await?;
        self.written_bytes += length;
        if self.written_bytes - self.synced_bytes >= UNSYNCED_BYTES_MAX {
            self.file.sync().await?;
            self.synced_bytes = self.written_bytes;
        }
        Ok(())
    }

    async fn all(mut self, pieces: impl Iterator<Item = Vec<u8>>) -> io::Result<Bytes> {
        for piece in pieces {
            self.write(piece.into()).await?;
        }
        self.finish().await
    }

    async fn finish(self) -> io::Result<Bytes> {
        self.file.sync().await?;
        self.file.map().await
    }
}

async fn in_background<F: Future<Output: Send + 'static> + 'static>(
    work: impl FnOnce() -> F + Send + 'static,
) -> io::Result<F::Output> {
    let (done, outcome) = oneshot::channel();
    gfs_host::spawn_thread("gfs-checkpoint", None, || async { drop(done.send(work().await)) })?;
    outcome.await.map_err(io::Error::other)
}

/// Frees a table's memory on another thread, or on this one if there can be no other.
pub fn discard(table: impl Send + 'static) {
    gfs_host::spawn_thread("gfs-discard", None, || async { drop(table) }).ok();
}

fn corrupt(why: impl Display) -> Error {
    ErrorCode::Corrupt.because(why)
}
