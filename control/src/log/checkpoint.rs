//! The checkpoint: the state's table as a base and patches, with a note of the cluster and of how much
//! of the log it holds. Its files are mapped and used as they lie, and a Raft snapshot is their bytes.
//!
//! A patch's file is named for the first entry that it holds, so the files form a chain. A merge takes
//! the name of the lowest that it replaces, which cuts the others out of the chain in one step.
//!
//! Whatever takes time in proportion to its size happens on another thread.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::rc::Rc;

use bytes::Bytes;
use futures::future::{join_all, try_join};
use gfs_host::Logged;
use gfs_host::fs::{self, OpenMode};
use gfs_schema::{ClusterId, Error, ErrorCode, Message, Result, raft};
use openraft::LogIdOptionExt;
use tokio::sync::OwnedMutexGuard;

use super::background::{Writer, in_background};
use super::folder::Folder;
use super::types::{self, Coverage};
use crate::state::State;
use crate::table::{Damage, Frozen, Merge, Patch, Stored, Table};

/// Holds the base. If it came from another master, patches may follow.
pub const NAME: &str = "checkpoint";
const PATCH: &str = "checkpoint-patch";
/// The passing name of one that comes from another master.
const INCOMING: &str = "incoming";
/// A file smaller than this is checked in less time than it takes to start a thread.
const SMALL_BYTES: usize = 1 << 20;

/// A whole, verified checkpoint. It stays readable after a later one has taken its name.
#[derive(Clone)]
pub struct Checkpoint {
    pub coverage: Coverage,
    pub cluster: ClusterId,
    pub stored: Stored,
    /// How many patches no later one may take in, since they share the base's file or are becoming a base.
    pub settled: usize,
    /// Present while its file is the folder's incoming one, which it keeps from being replaced.
    turn: Option<Rc<OwnedMutexGuard<()>>>,
}

/// A new note for a table. Its random end tells it from the table of any other history.
pub fn note(folder: &Folder, coverage: &Coverage) -> Vec<u8> {
    let (cluster, stamp) = (folder.label.cluster.0.to_le_bytes(), gfs_host::random().to_le_bytes());
    [&cluster[..], &types::store_coverage(coverage).encode(), &stamp].concat()
}

fn read_note(note: &[u8]) -> Result<(ClusterId, Coverage)> {
    let (cluster, rest) = note.split_first_chunk().ok_or_else(|| corrupt("it names no cluster"))?;
    let coverage = types::load_coverage(raft::Coverage::decode(rest).map_err(corrupt)?)?;
    Ok((ClusterId(u64::from_le_bytes(*cluster)), coverage))
}

/// The name of the patch to the table that has this note.
fn patch_name(note: &[u8]) -> Result<String> {
    Ok(format!("{PATCH}-{:020}", read_note(note)?.1.last_log_id.next_index()))
}

async fn patch_names(folder: &Folder) -> Result<Vec<String>> {
    let is_patch = |name: &String| name.strip_prefix(PATCH).is_some_and(|it| it.starts_with('-'));
    Ok(folder.names().await?.into_iter().filter(is_patch).collect())
}

impl Checkpoint {
    /// Replaces the folder's base. After a failure it holds the old one or this one.
    pub async fn write_base(folder: &Folder, table: Frozen, note: Vec<u8>) -> Result<Self> {
        let merge = move |salt| Merge::new(table, salt, note);
        Self::on(write(folder, NAME, NAME, merge, Stored::open).await?)
    }

    /// Makes the next checkpoint from `table`, whose files are this one's. After a failure the folder
    /// holds either, and only the same call may follow.
    pub async fn write_patch(&self, folder: &Folder, table: Frozen, note: Vec<u8>) -> Result<Self> {
        let kept = table.patches_to_keep(self.settled);
        let mut stored = self.stored.lowest(kept);
        let (name, merge) =
            (patch_name(stored.note())?, move |salt| Patch::merge(table, kept, salt, note));
        let patch = write(folder, PATCH, &name, merge, Patch::open).await?;
        assert!(stored.push(patch), "the table has other files than its checkpoint");
        tracing::debug!(event = "master_checkpoint_patched");
        if kept > 0 && kept < self.stored.patches.len() {
            tracing::debug!(event = "master_upper_patches_merged");
        }
        Ok(Self { settled: self.settled, ..Self::on(stored)? })
    }

    /// The same checkpoint on `base`, which was merged from its settled patches.
    pub fn rebased(&self, base: &Self) -> Self {
        let patches = self.stored.patches[self.settled..].to_vec();
        Self { stored: Stored { patches, ..base.stored.clone() }, settled: 0, ..self.clone() }
    }

    /// The files that it needs, but for patches that are or will be part of the base's file.
    pub fn names(&self) -> Vec<String> {
        let patches = self.stored.patches[self.settled..].iter();
        patches.filter_map(|patch| patch_name(patch.follows()).ok()).chain([NAME.into()]).collect()
    }

    /// Removes the patches that this one has overtaken. No patch may be being written, and the names of
    /// its own files must be durable. One that stays only takes room.
    pub async fn remove_others(&self, folder: &Folder) {
        let own = self.stored.patches.iter().filter_map(|patch| patch_name(patch.follows()).ok());
        let own: BTreeSet<_> = own.collect();
        let names = patch_names(folder).await;
        names.as_ref().or_warn("cannot look for old patches");
        for name in names.unwrap_or_default() {
            if !own.contains(&name) {
                folder.remove(&name).await.or_warn("cannot remove an old patch");
            }
        }
    }

    /// Removes what was being written when the master last ended.
    pub async fn abandon_unfinished(folder: &Folder) {
        for kind in [NAME, PATCH, INCOMING] {
            folder.abandon(kind).await.or_debug("cannot remove an unfinished checkpoint");
        }
    }

    /// The folder's checkpoint, if it has one, and the state in it.
    pub async fn find(folder: &Folder) -> Result<Option<(Self, State)>> {
        let refusal = |name: &str, why: Error| match why.code {
            ErrorCode::Io => why,
            _ => folder.damaged(name, why),
        };
        let base = async {
            let Some(bytes) = map(folder, NAME).await? else { return Ok(None) };
            Self::verify(bytes).await.map(Some).map_err(|why| refusal(NAME, why))
        };
        let open = async |name: String| {
            let opened =
                async { check(map(folder, &name).await?.unwrap_or_default(), Patch::open).await };
            (name.clone(), opened.await)
        };
        let patches =
            async { Ok(join_all(patch_names(folder).await?.into_iter().map(open)).await) };
        let (base, patches) = try_join(base, patches).await?;
        let Some(Self { mut stored, settled, .. }) = base else { return Ok(None) };
        // A crash can leave patches behind that are out of the chain.
        let mut patches = BTreeMap::from_iter(patches);
        while let Some((name, patch)) = patches.remove_entry(&patch_name(stored.note())?) {
            stored.push(patch.map_err(|why| refusal(&name, why))?);
        }
        let found = Self { settled, ..Self::on(stored)? };
        let state = found.state_for(folder).map_err(|why| refusal(NAME, why))?;
        Ok(Some((found, state)))
    }

    /// Checks every one of `bytes`, which are [`Stored::parts`] end to end.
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
        let (cluster, coverage) = read_note(stored.note())?;
        Ok(Self { coverage, cluster, settled: stored.patches.len(), stored, turn: None })
    }

    pub fn state(&self) -> Result<State> {
        State::from_table(Table::on(self.stored.clone()))
    }

    pub fn length(&self) -> u64 {
        let patches = self.stored.patches.iter().map(|patch| patch.bytes().len());
        (self.stored.base.bytes().len() + patches.sum::<usize>()) as u64
    }

    /// Makes it the folder's checkpoint, copying it there unless it was received there.
    pub async fn adopt(mut self, folder: &Rc<Folder>) -> Result<Self> {
        if self.turn.is_none() {
            let mut incoming = Incoming::begin(folder.clone()).await?;
            for part in self.stored.parts() {
                incoming.write(part).await?;
            }
            self = incoming.finish().await?;
        }
        folder.finish(INCOMING, NAME).await.map_err(|it| folder.io_error(NAME, &it))?;
        self.remove_others(folder).await;
        Ok(Self { turn: None, ..self })
    }
}

/// Writes the pieces of a merge under the passing name of `kind`, checks them and gives them `name`.
async fn write<T: Send + 'static, P: Iterator<Item = Vec<u8>> + 'static>(
    folder: &Folder,
    kind: &str,
    name: &str,
    merge: impl FnOnce(u32) -> P + Send + 'static,
    open: fn(Bytes) -> std::result::Result<T, Damage>,
) -> Result<T> {
    let (path, salt) = (folder.unfinished(kind), gfs_host::random() as u32);
    let work = move || async move {
        let writer = Writer::new(fs::open(&path, OpenMode::default()).await?);
        open(writer.all(merge(salt)).await?).map_err(io::Error::other)
    };
    let written = async {
        folder.begin(kind).await?;
        let opened = in_background(work).await??;
        folder.finish(kind, name).await.map(|()| opened)
    };
    let written = written.await;
    if written.is_err() {
        // The unfinished file is removed at once, because the log may need its room.
        folder.abandon(kind).await.or_debug("cannot remove an unfinished checkpoint");
    }
    written.map_err(|error| folder.io_error(name, &error))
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

fn corrupt(why: impl Display) -> Error {
    ErrorCode::Corrupt.because(why)
}
