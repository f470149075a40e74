//! Backups of the metadata. One is a checkpoint file, and then a trailer that names its format.

use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use gfs_host::{Backoff, now};
use gfs_schema::peer::ReadBackupCall;
use gfs_schema::raft::{Coverage, EntryId, Record};
use gfs_schema::{ClusterId, ErrorCode, Result, Retry};
use gfs_wire::{MasterLink, Security};

use super::checkpoint::{self, Checkpoint};
use super::folder::FORMAT_MAX;
use super::{recovery, types};
use crate::state::{Counts, State};

const MAGIC: &[u8; 8] = b"GFSBACKP";
const PATIENCE: Duration = Duration::from_secs(5);
/// Leaves the counters room to grow, within the numbers that every reader of JSON takes exactly.
const EPOCH_MAX: u64 = (1 << 53) - (1 << 48);
/// No counter of a lost history can be this far ahead of the log's position.
const EPOCH_LEAP: u64 = 1 << 44;

/// A backup, every byte of which has been checked.
pub struct Backup {
    pub cluster: ClusterId,
    bytes: Bytes,
    state: State,
}

impl Backup {
    /// Has the leader, or with `shadow` any member, save all that it has, and fetches that. Failures
    /// are retried for `deadline`.
    pub async fn take(
        masters: Vec<String>,
        shadow: bool,
        deadline: Duration,
        security: &Security,
    ) -> Result<Self> {
        let link = if shadow { MasterLink::shadow } else { MasterLink::client }(
            masters,
            PATIENCE,
            security.clone(),
        );
        let (mut backoff, end) = (Backoff::new(PATIENCE / 500, PATIENCE / 10), now() + deadline);
        loop {
            match fetch(&link, shadow, security).await {
                Ok(bytes) => return Self::parse(bytes.into()).await,
                Err(error) if matches!(error.retry, Retry::Here | Retry::Leader) && now() < end => {
                    backoff.pause().await;
                }
                Err(error) => return Err(error),
            }
        }
    }

    pub async fn parse(bytes: Bytes) -> Result<Self> {
        let trailer = bytes.split_last_chunk().and_then(|(rest, version)| {
            Some((rest.strip_suffix(MAGIC)?.len(), u32::from_le_bytes(*version)))
        });
        let cut_short = || ErrorCode::Corrupt.because("it is no backup of gfs, or its end is lost");
        let (length, version) = trailer.ok_or_else(cut_short)?;
        if !(1..=FORMAT_MAX).contains(&version) {
            return Err(ErrorCode::Invalid.because(format_args!(
                "it has format version {version}, and this gfs reads up to version {FORMAT_MAX}"
            )));
        }
        let checkpoint = Checkpoint::verify(bytes.slice(..length)).await?;
        Ok(Self { cluster: checkpoint.cluster, state: checkpoint.state()?, bytes })
    }

    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub fn counts(&self) -> Counts {
        self.state.counts()
    }

    /// Makes `dir`, which must be empty or absent, the only master of the cluster, in a new epoch
    /// above `epoch_above`. Returns the epoch.
    pub async fn restore(mut self, dir: &Path, epoch_above: u64) -> Result<u64> {
        let wanted =
            (gfs_host::wall_clock().as_micros() as u64).max(epoch_above.saturating_add(EPOCH_LEAP));
        if wanted > EPOCH_MAX {
            return Err(ErrorCode::Invalid.because(format_args!("an epoch is at most {EPOCH_MAX}")));
        }
        let folder =
            recovery::claim(dir, self.cluster, self.state.chunk_bytes(), self.state.level())
                .await?;
        let epoch = self.state.begin_epoch(wanted);
        let last = EntryId { term: 0, leader: folder.label.member, index: epoch };
        let membership = recovery::alone(&folder);
        let coverage = Coverage { last: Some(last), membership, membership_entry: Some(last) };
        let table = self.state.table_mut().freeze();
        let note = checkpoint::note(&folder, &types::load_coverage(coverage)?);
        Checkpoint::write_base(&folder, table, note).await?;
        recovery::finish(&folder, &[Record::Purge(last)]).await?;
        tracing::info!(event = "backup_restored", epoch);
        Ok(epoch)
    }
}

async fn fetch(link: &MasterLink, shadow: bool, security: &Security) -> Result<Vec<u8>> {
    // This makes the link move on if its master has gone or has been deposed.
    link.call(&gfs_schema::master::StatusCall {}).await?;
    let (master, mut bytes) =
        (MasterLink::peer(link.address().await?, PATIENCE, security.clone()), Vec::new());
    loop {
        let piece = master.call(&ReadBackupCall { offset: bytes.len() as u64, shadow }).await?;
        if piece.data.is_empty() {
            bytes.extend([&MAGIC[..], &piece.format.to_le_bytes()].concat());
            return Ok(bytes);
        }
        bytes.extend_from_slice(&piece.data);
    }
}
