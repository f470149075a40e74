//! The checkpoint file: the state's table, with a note of the cluster and of how much of the log it
//! holds. It is mapped and used as it lies, and a Raft snapshot is its bytes.
//!
//! Whatever takes time in proportion to its size happens on another thread.

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use futures::channel::oneshot;
use gfs_host::fs::{self, File, OpenMode};
use gfs_schema::{ClusterId, ErrorCode, Message, Result, raft};
use tokio::sync::OwnedMutexGuard;

use super::folder::Folder;
use super::types::{self, Coverage};
use crate::state::State;
use crate::table::{Base, Frozen, Merge, Table};

pub const NAME: &str = "checkpoint";
/// The passing name of one that comes from another master.
pub const INCOMING: &str = "incoming";
/// A sync of the log may have to wait for all that is unsynced on its disk.
const UNSYNCED_BYTES_MAX: u64 = 8 << 20;
/// Less than this is checked faster than a thread is started.
const SMALL_BYTES: usize = 1 << 20;

/// A whole, verified checkpoint. It stays readable after a later one has taken its name.
#[derive(Clone)]
pub struct Checkpoint {
    pub coverage: Coverage,
    pub cluster: ClusterId,
    pub base: Arc<Base>,
    /// Present while its file is the folder's incoming one, which it keeps from being replaced.
    turn: Option<Rc<OwnedMutexGuard<()>>>,
}

impl Checkpoint {
    /// Replaces the folder's checkpoint. After a failure it holds the old one or this one.
    pub async fn write(folder: &Folder, coverage: &Coverage, table: Frozen) -> Result<Self> {
        let mut note = folder.label.cluster.0.to_le_bytes().to_vec();
        note.extend(types::store_coverage(coverage).encode());
        let (path, salt) = (folder.unfinished(NAME), gfs_host::random() as u32);
        let merge = move || async move {
            let mut writer = Writer::new(fs::open(&path, OpenMode::default()).await?);
            for piece in Merge::new(table, salt, note) {
                writer.write(piece.into()).await?;
            }
            Base::open(writer.finish().await?).map_err(io::Error::other)
        };
        let written = async {
            folder.begin(NAME).await?;
            let base = in_background(merge).await??;
            folder.finish(NAME, NAME).await?;
            Ok(base)
        };
        let written = written.await;
        if written.is_err() {
            // The log may need the room.
            folder.abandon(NAME).await.ok();
        }
        Self::on(written.map_err(|error| folder.io_error(NAME, &error))?)
    }

    /// The folder's checkpoint, if it has one, and the state in it.
    pub async fn find(folder: &Folder) -> Result<Option<(Self, State)>> {
        let bytes = match async { folder.open_file(NAME).await?.map().await }.await {
            Ok(bytes) => bytes,
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            Err(error) => return Err(folder.io_error(NAME, &error)),
        };
        Self::load(folder, bytes).await.map(Some).map_err(|why| match why.code {
            ErrorCode::Io => why,
            _ => folder.damaged(NAME, why),
        })
    }

    /// Checks every one of `bytes`.
    pub async fn verify(bytes: Bytes) -> Result<Self> {
        let opened = match bytes.len() < SMALL_BYTES {
            true => Ok(Base::open(bytes)),
            false => in_background(|| async { Base::open(bytes) }).await,
        };
        Self::on(opened.map_err(|error| ErrorCode::Io.because(error))?.map_err(corrupt)?)
    }

    async fn load(folder: &Folder, bytes: Bytes) -> Result<(Self, State)> {
        let checkpoint = Self::verify(bytes).await?;
        if checkpoint.cluster != folder.label.cluster {
            return Err(corrupt(format_args!("it belongs to cluster {}", checkpoint.cluster)));
        }
        let state = checkpoint.state()?;
        Ok((checkpoint, state))
    }

    fn on(base: Base) -> Result<Self> {
        let (cluster, coverage) =
            base.note().split_first_chunk().ok_or_else(|| corrupt("it names no cluster"))?;
        let coverage = types::load_coverage(raft::Coverage::decode(coverage).map_err(corrupt)?)?;
        let cluster = ClusterId(u64::from_le_bytes(*cluster));
        Ok(Self { coverage, cluster, base: Arc::new(base), turn: None })
    }

    pub fn state(&self) -> Result<State> {
        State::from_table(Table::on(self.base.clone()))
    }

    /// The whole file. Slices of it cost no copy.
    pub fn bytes(&self) -> &Bytes {
        self.base.bytes()
    }

    /// Makes it the folder's checkpoint, copying it there unless it was received there.
    pub async fn adopt(mut self, folder: &Rc<Folder>) -> Result<Self> {
        if self.turn.is_none() {
            let mut incoming = Incoming::begin(folder.clone()).await?;
            incoming.write(self.bytes().clone()).await?;
            self = incoming.finish().await?;
        }
        folder.finish(INCOMING, NAME).await.map_err(|error| folder.io_error(NAME, &error))?;
        Ok(Self { turn: None, ..self })
    }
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
        let loaded = Checkpoint::load(&folder, bytes).await;
        let (checkpoint, _) = loaded.map_err(|why| why.about("the checkpoint that was sent"))?;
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

fn corrupt(why: impl Display) -> gfs_schema::Error {
    ErrorCode::Corrupt.because(why)
}
