//! The label, which gives a disk its identity, and formatting, which writes it.

use std::io;
use std::path::Path;

use bytes::Buf;
use gfs_host::fs::{self, OpenMode};
use gfs_host::{ALIGNMENT, Buffer};
use gfs_schema::disk::Label;
use gfs_schema::{ClusterId, DiskId, ErrorCode, Message, Result};

use crate::device::At;

/// The newest disk format that this build reads, and the one that it writes.
pub const FORMAT_VERSION: u32 = 1;
pub const LABEL: &str = "label";
const NEW_LABEL: &str = "label.new";
const MAGIC: &[u8; 8] = b"GFSDISK\n";
/// Each has a sector to itself, so that one bad sector does not cost the whole disk.
const COPIES: usize = 2;

/// Makes `dir`, which must be absent or empty, a disk of `cluster`.
pub async fn format(dir: &Path, cluster: ClusterId) -> Result<DiskId> {
    fs::create_dir(dir).await.at(dir)?;
    let _lock = lock(dir).await?;
    let names = fs::list(dir).await.at(dir)?;
    if names.iter().any(|name| name == LABEL) {
        return Err(ErrorCode::Exists.because("is already a gfs disk").about(dir.display()));
    }
    if let Some(name) = names.iter().find(|name| ![NEW_LABEL, "lost+found"].contains(&&name[..])) {
        let problem = format!("holds {name}; only an empty folder can be formatted");
        return Err(ErrorCode::NotEmpty.because(problem).about(dir.display()));
    }
    sync_ancestors(dir).await?;
    let disk = DiskId(gfs_host::random().clamp(1, u64::MAX - 1));
    write(dir, &Label { cluster, disk, secret: gfs_host::random() }).await?;
    Ok(disk)
}

/// Any of the folders above `dir` may have been made for it.
async fn sync_ancestors(dir: &Path) -> Result<()> {
    for ancestor in dir.ancestors().skip(1) {
        let ancestor = if ancestor.as_os_str().is_empty() { Path::new(".") } else { ancestor };
        match fs::sync_dir(ancestor).await {
            // We made no folder where we may not read, or on a file system without syncs.
            Err(error) if is_foreign(&error) => break,
            result => result.at(ancestor)?,
        }
    }
    Ok(())
}

fn is_foreign(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem};
    matches!(error.kind(), PermissionDenied | InvalidInput | ReadOnlyFilesystem)
}

pub async fn lock(dir: &Path) -> Result<fs::Lock> {
    match fs::lock(dir).await {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
            Err(ErrorCode::Busy.because("is already in use by a chunkserver").about(dir.display()))
        }
        result => result.if_found(dir)?.ok_or_else(|| unlabelled(dir)),
    }
}

fn unlabelled(dir: &Path) -> gfs_schema::Error {
    let problem = "has no gfs label; mount the disk, or run `gfs format` if it is new";
    ErrorCode::NotFound.because(problem).about(dir.display())
}

async fn write(dir: &Path, label: &Label) -> Result<()> {
    let body = label.encode();
    let (version, length) = (FORMAT_VERSION.to_le_bytes(), (body.len() as u32).to_le_bytes());
    let mut copy = [&MAGIC[..], &version, &length, &body].concat();
    copy.resize(ALIGNMENT - 4, 0);
    copy.extend(crc32c::crc32c(&copy).to_le_bytes());
    let path = dir.join(NEW_LABEL);
    let file = fs::open(&path, OpenMode { create: true, direct: false }).await.at(&path)?;
    file.write_at(0, vec![Buffer::copy_of(&copy.repeat(COPIES)).freeze()]).await.at(&path)?;
    file.sync().await.at(&path)?;
    fs::rename(&path, &dir.join(LABEL)).await.at(&path)?;
    fs::sync_dir(dir).await.at(dir)
}

/// Reads the label, and mends it if one copy is damaged.
pub async fn read(dir: &Path) -> Result<Label> {
    let path = dir.join(LABEL);
    let file = fs::open(&path, OpenMode::default()).await.if_found(&path)?;
    let file = file.ok_or_else(|| unlabelled(dir))?;
    let mut sectors = Vec::new();
    for copy in 0..COPIES {
        sectors.push(file.read_at((copy * ALIGNMENT) as u64, ALIGNMENT).await.at(&path));
    }
    let copies: Vec<_> = sectors.iter().flatten().filter_map(|it| unwrap_copy(it)).collect();
    if let (true, Some(Err(error))) = (copies.is_empty(), sectors.iter().find(|it| it.is_err())) {
        return Err(error.clone());
    }
    if let Some((version, _)) = copies.iter().find(|(version, _)| *version != FORMAT_VERSION) {
        let problem = format!(
            "has disk format {version}, but this gfs reads only format {FORMAT_VERSION}; \
             run a newer gfs"
        );
        return Err(ErrorCode::Invalid.because(problem).about(dir.display()));
    }
    let label = copies.iter().find_map(|(_, body)| Label::decode(body).ok()).ok_or_else(|| {
        let problem = "is damaged; restore it, or empty the disk and format it again";
        ErrorCode::Corrupt.because(problem).about(path.display())
    })?;
    if copies.len() < COPIES {
        let error = write(dir, &label).await.err().map(|error| error.message);
        tracing::warn!(event = "label_copy_damaged", path = %path.display(), error);
    }
    Ok(label)
}

/// The format version and the body of an intact copy.
fn unwrap_copy(sector: &[u8]) -> Option<(u32, &[u8])> {
    let (covered, checksum) = sector.split_last_chunk()?;
    let mut rest = covered.strip_prefix(MAGIC)?;
    let (version, length) = (rest.try_get_u32_le().ok()?, rest.try_get_u32_le().ok()?);
    let intact = crc32c::crc32c(covered) == u32::from_le_bytes(*checksum);
    intact.then(|| (version, rest.get(..length as usize).unwrap_or_default()))
}
