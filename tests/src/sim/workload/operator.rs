//! An operator who changes goals, drains disks, limits copying, finalizes an upgrade and looks at replicas.

use gfs_client::cluster::{CloneLimits, Condition, Location, Order};
use gfs_client::{Client, ErrorKind};
use gfs_schema::level::LEVEL_MAX;
use gfs_schema::{DiskId, ErrorCode};

use super::Stage;
use crate::sim::dice::{between, one_in, pick};
use crate::sim::promise::Promise;
use crate::sim::{Inspector, events, levels};

pub(super) async fn give_orders(stage: &Stage, client: &Client) {
    while stage.next_turn().await {
        let outcome = match between(0..=7) {
            0..=2 => client.set_goal(pick(&stage.paths()), stage.plan.goal()).await,
            3 | 4 => toggle_drain(stage, client).await,
            5 => {
                let bytes_per_second = pick(&[0, 1, 4]) * client.cluster().chunk_size;
                let limits = CloneLimits {
                    cluster: pick(&[0, 1, 8]),
                    server: pick(&[1, 4]),
                    bytes_per_second,
                };
                tracing::info!(event = "order_clone_limits", ?limits);
                client.administer(Order::LimitClones(limits)).await
            }
            6 => {
                levels::note_order_to_raise();
                order_unless_unsafe(stage, client, Order::RaiseLevel(LEVEL_MAX)).await
            }
            _ => Ok(()),
        };
        stage.excuse(outcome);
    }
}

/// While servers are down or full, the master rightly refuses to drain another or to raise the level.
async fn order_unless_unsafe(
    stage: &Stage,
    client: &Client,
    order: Order,
) -> gfs_client::Result<()> {
    match client.administer(order).await {
        Err(error) if error.kind() == ErrorKind::InvalidInput && !stage.plan.faults.is_empty() => {
            Ok(())
        }
        outcome => outcome,
    }
}

/// Drains one disk at a time, so that writers still have somewhere to go.
async fn toggle_drain(stage: &Stage, client: &Client) -> gfs_client::Result<()> {
    let status = client.status().await?;
    let known = status.servers.iter().flat_map(|server| &server.disks);
    let disks: Vec<_> = known.filter(|disk| disk.info.id != DiskId::NONE).collect();
    let (disk, draining) = match disks.iter().find(|disk| disk.draining) {
        Some(disk) if one_in(2) => (disk.info.id, false),
        None if !disks.is_empty() && stage.plan.layout.servers > 3 => (pick(&disks).info.id, true),
        _ => return Ok(()),
    };
    tracing::info!(event = "order_drain", %disk, draining);
    match order_unless_unsafe(stage, client, Order::Drain { disks: vec![disk], draining }).await {
        // A master that has restarted since may not have logged the disk.
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}

/// Compares replicas while faults go on, before repair can hide a difference.
pub(super) async fn inspect(stage: &Stage, client: &Client) {
    let inspector = Inspector::default();
    while stage.next_turn().await {
        let path = pick(&stage.paths());
        let Some(mut chunks) = stage.excuse(client.locate(path).await) else { continue };
        chunks.retain(|location| location.chunk.closed);
        if !chunks.is_empty() {
            stage.excuse(compare_replicas(stage, client, &inspector, path, &pick(&chunks)).await);
        }
    }
}

/// Ends the run if the replicas of a closed chunk differ, or if one is damaged on a disk that was
/// never harmed, and was not copied from damaged ones. Otherwise gives the errors of those that could not be read.
pub async fn compare_replicas(
    stage: &Stage,
    client: &Client,
    inspector: &Inspector,
    path: &str,
    location: &Location,
) -> gfs_client::Result<Vec<gfs_schema::Error>> {
    let subject = format!("{path}: chunk {}", location.chunk.handle);
    let demand_suspect = |disk: DiskId| {
        let suspects = stage.suspects.borrow();
        let is_inherited =
            !suspects.is_empty() && events::was_salvaged(location.chunk.handle, disk);
        if !suspects.contains(&disk) && !is_inherited {
            let detail = format!("its replica on disk {disk}, which was never harmed, is damaged");
            Promise::Durable.broken(detail).raise(&subject);
        }
    };
    let damaged = location.others.iter().filter(|copy| copy.condition == Condition::Damaged);
    damaged.for_each(|copy| demand_suspect(copy.replica.disk));
    let (mut copies, mut errors) = (Vec::new(), Vec::new());
    for replica in &location.replicas {
        match inspector.read(location, replica).await {
            Ok(bytes) => copies.push((replica.disk, bytes)),
            Err(error) if error.code == ErrorCode::Corrupt => {
                demand_suspect(replica.disk);
                errors.push(error);
            }
            Err(error) => errors.push(error),
        }
    }
    let is_odd = |bytes: &Vec<u8>| *bytes != copies[0].1 || bytes.len() as u64 != location.length;
    if let Some((disk, _)) = copies.iter().find(|(_, bytes)| is_odd(bytes)) {
        // A writer may have opened the chunk again between the reads.
        let unchanged = |now: &Location| now.chunk == location.chunk && now.span == location.span;
        if client.locate(path).await?.iter().any(unchanged) {
            let detail =
                format!("disk {disk} differs from disk {} or from {location:?}", copies[0].0);
            Promise::IdenticalReplicas.broken(detail).raise(&subject);
        }
    }
    Ok(errors)
}
