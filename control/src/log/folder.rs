//! The master's folder: its lock, its label, and putting a file into it in one step.

use std::cell::Cell;
use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use gfs_host::fs::{self, File, Lock, OpenMode, Space};
use gfs_schema::raft::Label;
use gfs_schema::{Error, ErrorCode, Message, Result};
use tokio::sync::Mutex;

/// The latest format of a folder. Each format holds what the feature level of its number allows.
pub const FORMAT_MAX: u32 = gfs_schema::level::LEVEL_MAX;

pub const LABEL: &str = "label";
const LABEL_MAGIC: &[u8; 8] = b"GFSMASTR";
const LABEL_BYTES_MAX: usize = 4096;
/// Marks a file that is still being written, and counts for nothing.
const UNFINISHED: &str = ".new";
/// A master that has just ended may hold the lock while its last write lands.
const LOCK_WAIT: Duration = Duration::from_secs(1);
const LOCK_PAUSE: Duration = Duration::from_millis(20);

/// Whoever may still write to the folder holds one of these, and so keeps it locked.
pub struct Folder {
    dir: PathBuf,
    pub label: Label,
    /// The format that the label states.
    format: Rc<Cell<u32>>,
    relabelling: Mutex<()>,
    /// A task holds this while it receives a checkpoint.
    pub incoming: Arc<Mutex<()>>,
    _lock: Lock,
}

impl Folder {
    async fn lock(dir: &Path, label: Label, format: u32) -> Result<Self> {
        let (format, (relabelling, incoming)) = (Rc::new(format.into()), Default::default());
        Ok(Self {
            dir: dir.to_owned(),
            label,
            format,
            relabelling,
            incoming,
            _lock: lock(dir).await?,
        })
    }

    /// Claims an empty folder, making it if need be. It is a master's only once it has its label.
    pub async fn create(dir: &Path, label: Label, format: u32) -> Result<Self> {
        let failed = |error| io_error(dir, &error);
        fs::create_dir(dir).await.map_err(failed)?;
        let folder = Self::lock(dir, label, format).await?;
        if let Some(name) = folder.names().await?.iter().find(|name| *name != "lost+found") {
            let why = format!("holds `{name}`, and only an empty folder can be formatted");
            return Err(ErrorCode::Exists.because(why).about(dir.display()));
        }
        for parent in dir.ancestors().skip(1) {
            let parent = if parent.as_os_str().is_empty() { Path::new(".") } else { parent };
            use ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem};
            match fs::sync_dir(parent).await {
                // This master cannot have made anything in such a parent, so it needs no sync.
                Err(e)
                    if matches!(e.kind(), InvalidInput | PermissionDenied | ReadOnlyFilesystem) => {
                }
                synced => synced.map_err(|error| io_error(parent, &error))?,
            }
        }
        Ok(folder)
    }

    /// The folder's format, in a cell that changes when the label does.
    pub fn format(&self) -> &Rc<Cell<u32>> {
        &self.format
    }

    /// Comes before anything of that format is stored, so that an older gfs refuses the folder.
    pub async fn raise_format(&self, format: u32) -> Result<()> {
        if format > self.format.get() {
            let _turn = self.relabelling.lock().await;
            self.write_label(format.max(self.format.get())).await?;
            self.format.update(|known| known.max(format));
        }
        Ok(())
    }

    pub async fn write_label(&self, format: u32) -> Result<()> {
        let mut bytes = [LABEL_MAGIC, &format.to_le_bytes()[..]].concat();
        bytes.extend(self.label.encode());
        bytes.extend(crc32c::crc32c(&bytes).to_le_bytes());
        let written = async {
            let file = self.begin(LABEL).await?;
            file.write_at(0, vec![bytes.into()]).await?;
            file.sync().await?;
            self.finish(LABEL, LABEL).await
        };
        written.await.map_err(|error| self.io_error(LABEL, &error))
    }

    /// Locks a formatted folder, and changes nothing in it.
    pub async fn open(dir: &Path) -> Result<Self> {
        let path = dir.join(LABEL);
        let read =
            async { fs::open(&path, OpenMode::default()).await?.read_at(0, LABEL_BYTES_MAX).await };
        let (label, format) = match read.await {
            Ok(bytes) => parse_label(&bytes).map_err(|error| error.about(path.display()))?,
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let why = "holds no master's metadata. If the cluster has files, mount the \
                    master's disk or put its folder back from a copy, or in a group of masters see \
                    `gfs admin replace-master`. Run `gfs format` without --join only for a \
                    new cluster: the old one's chunkservers will not join it";
                return Err(ErrorCode::NotFound.because(why).about(dir.display()));
            }
            Err(error) => return Err(io_error(&path, &error)),
        };
        Self::lock(dir, label, format).await
    }

    pub async fn names(&self) -> Result<Vec<String>> {
        fs::list(&self.dir).await.map_err(|error| io_error(&self.dir, &error))
    }

    /// As [`Self::names`], but a folder that is gone has none.
    pub async fn names_if_any(&self) -> Result<Vec<String>> {
        match fs::list(&self.dir).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            listed => listed.map_err(|error| io_error(&self.dir, &error)),
        }
    }

    /// Whether `name` is this very file.
    pub async fn has(&self, name: &str, file: &dyn File) -> Result<bool> {
        file.is_at(&self.dir.join(name)).await.map_err(|error| self.io_error(name, &error))
    }

    pub async fn space(&self) -> Result<Space> {
        fs::space(&self.dir).await.map_err(|error| io_error(&self.dir, &error))
    }

    pub async fn open_file(&self, name: &str) -> io::Result<Rc<dyn File>> {
        fs::open(&self.dir.join(name), OpenMode::default()).await
    }

    /// An empty file under a passing name. There is one for each `kind` at a time.
    pub async fn begin(&self, kind: &str) -> io::Result<Rc<dyn File>> {
        self.abandon(kind).await?;
        fs::open(&self.unfinished(kind), OpenMode { create: true, direct: false }).await
    }

    /// Durably names the file that was begun, which the caller has synced.
    pub async fn finish(&self, kind: &str, name: &str) -> io::Result<()> {
        fs::rename(&self.unfinished(kind), &self.dir.join(name)).await?;
        fs::sync_dir(&self.dir).await
    }

    /// Removes the file that was begun, if there is one.
    pub async fn abandon(&self, kind: &str) -> io::Result<()> {
        match fs::remove(&self.unfinished(kind)).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }

    pub async fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove(&self.dir.join(name)).await
    }

    pub fn unfinished(&self, kind: &str) -> PathBuf {
        self.dir.join(format!("{kind}{UNFINISHED}"))
    }

    pub fn io_error(&self, name: &str, error: &io::Error) -> Error {
        io_error(&self.dir.join(name), error)
    }

    /// The refusal to go on from a file that cannot be trusted.
    pub fn damaged(&self, name: &str, why: impl Display) -> Error {
        damaged(why).about(self.dir.join(name).display())
    }
}

fn damaged(why: impl Display) -> Error {
    tracing::error!(event = "master_metadata_damaged", %why);
    ErrorCode::Corrupt.because(format_args!(
        "{why}. Nothing was changed. In a group of masters, see `gfs admin replace-master`; \
         otherwise put the master's whole folder back from a copy, or see `gfs admin restore`"
    ))
}

fn io_error(path: &Path, error: &io::Error) -> Error {
    let full = matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded);
    let code = if full { ErrorCode::NoSpace } else { ErrorCode::Io };
    code.because(error).about(path.display())
}

async fn lock(dir: &Path) -> Result<Lock> {
    let deadline = gfs_host::now() + LOCK_WAIT;
    loop {
        match fs::lock(dir).await {
            Ok(lock) => return Ok(lock),
            Err(error) if error.kind() != ErrorKind::WouldBlock => {
                return Err(io_error(dir, &error));
            }
            Err(_) if gfs_host::now() < deadline => gfs_host::sleep(LOCK_PAUSE).await,
            Err(_) => {
                let why = "is in use by a server: stop that one, or name another folder";
                return Err(ErrorCode::Busy.because(why).about(dir.display()));
            }
        }
    }
}

/// The version is read before the checksum, since a later format may check its label differently.
fn parse_label(bytes: &[u8]) -> Result<(Label, u32)> {
    let Some((version, rest)) =
        bytes.strip_prefix(LABEL_MAGIC).and_then(|rest| rest.split_first_chunk())
    else {
        let why = "is not a master's label: it is damaged, or the folder is a chunkserver's";
        return Err(ErrorCode::Corrupt.because(why));
    };
    let version = u32::from_le_bytes(*version);
    if version > FORMAT_MAX {
        return Err(ErrorCode::Invalid.because(format_args!(
            "has format version {version}, and this gfs reads up to version {FORMAT_MAX}. \
             Nothing was changed: run a newer gfs"
        )));
    }
    match rest.split_last_chunk() {
        Some((message, checksum))
            if u32::from_le_bytes(*checksum) == crc32c::crc32c(&bytes[..bytes.len() - 4]) =>
        {
            Ok((Label::decode(message).map_err(damaged)?, version))
        }
        _ => Err(damaged("it fails its checksum")),
    }
}
