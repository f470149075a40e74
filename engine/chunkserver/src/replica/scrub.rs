//! Checks replicas that nobody reads (§5.2), so that decay is found while good copies remain.

use std::rc::Weak;
use std::time::Duration;

use gfs_host::{now, random_below, sleep, sleep_until};
use gfs_schema::replica::ReplicaState;
use gfs_schema::{ChunkHandle, DiskId, ErrorCode, Result};

use super::{Key, OpenVolume, Volumes};

const STEP_BYTES: u64 = 1 << 20;
/// A smaller replica counts as this much against the rate. Each costs an open and a seek, and at the
/// rate of their bytes alone, small ones would keep a disk and a good part of a core busy.
const REPLICA_BYTES_MIN: u64 = 256 << 10;
/// A restarted server leaves its disks to its clients for this long.
const FIRST_PASS_AFTER: Duration = Duration::from_secs(600);

/// Scrubs one shard's part of a disk for as long as it is open, at `rate` bytes a second.
pub async fn run(id: DiskId, volume: Weak<OpenVolume>, interval: Duration, rate: u64) {
    let mut next_pass = now() + interval.min(FIRST_PASS_AFTER);
    while rate > 0 && volume.strong_count() > 0 {
        sleep_until(next_pass).await;
        next_pass = now() + interval.max(Duration::from_millis(10));
        let all = volume
            .upgrade()
            .map(|volume| volume.store().handles_after(ChunkHandle::NONE, usize::MAX));
        let mut handles = all.unwrap_or_default();
        // A server that restarts often would otherwise check the same replicas every time.
        let start = random_below(handles.len() + 1);
        handles.rotate_left(start);
        for handle in handles {
            let Some(volume) = volume.upgrade() else { return };
            match check(&volume, Key { disk: id, handle }, Some(rate)).await {
                Ok(()) => {}
                Err(error) if error.code == ErrorCode::Corrupt => {
                    tracing::debug!(event = "scrub_found_damage", %error);
                }
                Err(error) => tracing::debug!(%error, "the scrubber passes over a replica"),
            }
        }
    }
}

/// Reads every block. The store marks the replica as damaged if one fails.
async fn check(volume: &OpenVolume, key: Key, bytes_per_second: Option<u64>) -> Result<()> {
    let mut offset = 0;
    loop {
        volume.yield_to_clients().await;
        let step = volume.watch(key, async {
            let guard = volume.store().shared(key.handle).await;
            let length = guard.replica().ok_or_else(|| key.absent())?.state.length;
            match offset < length {
                true => Ok(guard.read(offset..length.min(offset + STEP_BYTES)).await?.len()),
                false => Ok(0),
            }
        });
        let bytes = step.await?;
        if let Some(rate) = bytes_per_second {
            let counted_bytes = if offset == 0 { bytes.max(REPLICA_BYTES_MIN) } else { bytes };
            sleep(Duration::from_secs_f64(counted_bytes as f64 / rate as f64)).await;
        }
        if bytes < STEP_BYTES {
            return Ok(());
        }
        offset += bytes;
    }
}

/// The replica's state after all its blocks have been read.
pub async fn verify(volumes: &Volumes, key: Key) -> Result<ReplicaState> {
    let volume = volumes.of(key)?;
    check(&volume, key, None).await?;
    Ok(volume.store().replica(key.handle).ok_or_else(|| key.absent())?.state.clone())
}
