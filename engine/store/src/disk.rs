//! What the shards of one disk share: its identity, its lock, its space and its mark.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, PoisonError};

use gfs_host::fs::{self, OpenMode, Space};
use gfs_schema::common::Mark;
use gfs_schema::disk::Label;
use gfs_schema::{ClusterId, DiskId, ErrorCode, Result};

use crate::device::{At, Device};
use crate::layout::{CHUNKS, Division, ShardFiles};
use crate::{Options, label, reshard};

/// A labelled folder, locked for as long as any clone or volume of it lives.
#[derive(Clone)]
pub struct Disk {
    shared: Arc<Shared>,
    division: Division,
    shares: Arc<[Share]>,
}

struct Shared {
    path: PathBuf,
    label: Label,
    direct: bool,
    options: Options,
    capacity_bytes: AtomicU64,
    /// The free space as it was last measured, less what has been claimed since.
    free_bytes: AtomicU64,
    damaged_replicas: AtomicU64,
    mark: Mutex<Mark>,
    _lock: fs::Lock,
}

/// What one shard publishes.
#[derive(Default)]
pub(crate) struct Share {
    pub open: AtomicBool,
    pub used_bytes: AtomicU64,
}

impl Disk {
    /// Opens the disk at `dir` for `shards` volumes, dividing it anew if it had another number.
    /// A folder without a label gives `NotFound` and is left untouched.
    pub async fn open(dir: &Path, shards: usize, options: &Options) -> Result<Self> {
        if shards == 0 {
            return Err(ErrorCode::Invalid
                .because("needs at least one shard")
                .about(dir.display()));
        }
        let lock = label::lock(dir).await?;
        let shared = Arc::new(Shared {
            label: label::read(dir).await?,
            direct: takes_direct_io(dir).await?,
            path: dir.to_owned(),
            options: options.clone(),
            capacity_bytes: AtomicU64::new(0),
            free_bytes: AtomicU64::new(0),
            damaged_replicas: AtomicU64::new(0),
            mark: Mutex::default(),
            _lock: lock,
        });
        fs::create_dir(&dir.join(CHUNKS)).await.at(dir)?;
        // A process that died may have left renames that are not yet durable.
        fs::sync_dir(dir).await.at(dir)?;
        let names = fs::list(dir).await.at(dir)?;
        let found = names.iter().filter_map(|name| Division::parse(name)).max();
        let disk = match found.map(|division| Self::divided(&shared, division)) {
            Some(disk) if disk.shards() == shards => disk,
            old => {
                let epoch = found.map_or(1, |division| division.epoch + 1);
                let new = Self::divided(&shared, Division { epoch, shards });
                reshard::divide(old.as_ref(), &new).await?;
                new
            }
        };
        reshard::remove_other_divisions(&disk).await?;
        disk.refresh_space().await?;
        Ok(disk)
    }

    fn divided(shared: &Arc<Shared>, division: Division) -> Self {
        let shares = (0..division.shards).map(|_| Share::default()).collect();
        Self { shared: shared.clone(), division, shares }
    }

    pub fn id(&self) -> DiskId {
        self.shared.label.disk
    }

    pub fn cluster(&self) -> ClusterId {
        self.shared.label.cluster
    }

    pub fn path(&self) -> &Path {
        &self.shared.path
    }

    pub fn shards(&self) -> usize {
        self.division.shards
    }

    /// Whether its file system takes O_DIRECT.
    pub fn is_direct(&self) -> bool {
        self.shared.direct
    }

    pub async fn refresh_space(&self) -> Result<()> {
        self.measure_space(&Device::new(self.is_direct())).await
    }

    pub(crate) async fn measure_space(&self, device: &Device) -> Result<()> {
        let space = device.run(fs::space(self.path())).await.at(self.path())?;
        self.shared.capacity_bytes.store(space.capacity_bytes, Relaxed);
        self.shared.free_bytes.store(space.available_bytes, Relaxed);
        Ok(())
    }

    /// The available bytes are those that replicas may take: the reserve is taken off.
    pub fn space(&self) -> Space {
        let free_bytes = self.shared.free_bytes.load(Relaxed);
        Space {
            capacity_bytes: self.shared.capacity_bytes.load(Relaxed),
            available_bytes: free_bytes.saturating_sub(self.options().reserve_bytes),
        }
    }

    /// The lengths of the replicas of its open volumes, summed.
    pub fn used_bytes(&self) -> u64 {
        self.shares.iter().map(|share| share.used_bytes.load(Relaxed)).sum()
    }

    /// How often a replica has been found damaged since the disk was opened.
    pub fn damaged_replicas(&self) -> u64 {
        self.shared.damaged_replicas.load(Relaxed)
    }

    pub(crate) fn count_damage(&self) {
        self.shared.damaged_replicas.fetch_add(1, Relaxed);
    }

    /// The furthest mark that is durable here. It is complete once every volume has been opened.
    pub fn mark(&self) -> Mark {
        *self.shared.mark.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn raise_mark(&self, durable: Mark) {
        let mut mark = self.shared.mark.lock().unwrap_or_else(PoisonError::into_inner);
        if durable.index > mark.index {
            *mark = durable;
        }
    }

    /// Counts `bytes` as taken, unless they would eat into the reserve.
    pub(crate) async fn claim_space(&self, device: &Device, bytes: u64) -> Result<()> {
        let needed = bytes.saturating_add(self.options().reserve_bytes);
        let take = |free: u64| (free >= needed).then(|| free - bytes);
        let claim = || self.shared.free_bytes.fetch_update(Relaxed, Relaxed, take).is_ok();
        if bytes == 0 || claim() {
            return Ok(());
        }
        self.measure_space(device).await?;
        if claim() {
            return Ok(());
        }
        tracing::debug!(event = "disk_full", path = %self.path().display(), bytes);
        let problem = format!(
            "no space for {bytes} more bytes; see `gfs df`, and free some with `gfs trash purge --all` or \
             `gfs rm --purge`, or add a disk"
        );
        Err(ErrorCode::NoSpace.because(problem).about(self.path().display()))
    }

    pub(crate) fn options(&self) -> &Options {
        &self.shared.options
    }

    pub(crate) fn division(&self) -> Division {
        self.division
    }

    pub(crate) fn share(&self, shard: usize) -> &Share {
        &self.shares[shard]
    }

    /// The files of `shard`, in the folder named `folder`.
    pub(crate) fn shard_files(&self, folder: &str, shard: usize) -> ShardFiles {
        ShardFiles::new(self.path().join(folder), self.shared.label.secret, self.division, shard)
    }
}

impl std::fmt::Debug for Disk {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Disk({} at {})", self.id(), self.path().display())
    }
}

async fn takes_direct_io(dir: &Path) -> Result<bool> {
    let path = dir.join(label::LABEL);
    let probe = async {
        let file = fs::open(&path, OpenMode { create: false, direct: true }).await?;
        file.read_at(0, gfs_host::ALIGNMENT).await
    };
    match probe.await {
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
            tracing::warn!(
                event = "direct_io_refused",
                path = %dir.display(),
                "the file system refuses O_DIRECT, so this disk goes through the page cache"
            );
            Ok(false)
        }
        result => result.map(|_| true).at(&path),
    }
}
