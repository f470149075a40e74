//! `gfs status`.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use gfs_client::blocking::Client;
use gfs_client::cluster::{CloneLimits, DiskId, DiskState, DiskStatus, ServerStatus, Status};
use gfs_schema::level::stated;
use serde_json::{Value, json};

use super::disks;
use crate::config::ClusterFlags;
use crate::output::{Output, count};
use crate::units::{show_duration, show_size};

const POLL_INTERVAL: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Show {
    /// Wait until the cluster is healthy, and fail if it gets no nearer for --deadline
    #[arg(long)]
    wait: bool,
    /// Print a link that opens the status page in a browser, with your rights
    #[arg(long, conflicts_with = "wait")]
    page: bool,
}

impl Show {
    pub fn run(self, flags: &ClusterFlags, out: &mut Output) -> Result<()> {
        let client = flags.connect()?;
        if self.page {
            let url = client.page_link()?;
            return if out.wants_json() { out.json(&json!({ "url": url })) } else { out.line(url) };
        }
        let status = if self.wait {
            await_health(&client, flags.config()?.deadline)?
        } else {
            client.status()?
        };
        show(&status, out)?;
        ensure!(!self.wait || is_healthy(&status), "the cluster did not become healthy");
        Ok(())
    }
}

fn await_health(client: &Client, patience: Duration) -> Result<Status> {
    let (mut fewest, mut progress) = (u64::MAX, Instant::now());
    loop {
        let status = client.status()?;
        if status.below_goal < fewest {
            (fewest, progress) = (status.below_goal, Instant::now());
        }
        if is_healthy(&status) || progress.elapsed() > patience {
            return Ok(status);
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}

fn show(status: &Status, out: &mut Output) -> Result<()> {
    if out.wants_json() {
        return out.json(&to_json(status));
    }
    show_summary(status, out)?;
    out.line("")?;
    super::masters::show(&status.masters, out)?;
    out.line("")?;
    show_servers(status, out)?;
    out.line("")?;
    show_disks(status, out)
}

pub fn is_healthy(status: &Status) -> bool {
    status.writable
        && status.alarms.is_empty()
        && status.below_goal + status.unavailable == 0
        && status.masters.iter().all(|master| master.reachable && master.problem.is_empty())
        && status.servers.iter().all(|server| server.alive)
        && disks(status).all(|(_, disk)| disk.info.state == DiskState::Serving)
}

fn show_summary(status: &Status, out: &mut Output) -> Result<()> {
    let health = if is_healthy(status) { "healthy" } else { "degraded" };
    let writes = if status.writable { "takes writes" } else { "takes no writes" };
    let (cluster, chunk_size) = (status.cluster.id, show_size(status.cluster.chunk_size));
    let (files, directories) =
        (count(status.files, "file"), count(status.directories, "directory"));
    let Status {
        chunks, open_chunks, below_goal, unavailable, clones_running, clones_done, ..
    } = status;
    let mut rows = vec![
        ("cluster", format!("{cluster}: {health}, {writes}")),
        ("names", format!("{files}, {directories}, {} in the trash", status.trash_entries)),
        (
            "chunks",
            format!(
                "{chunks} of up to {chunk_size}: {open_chunks} open, {below_goal} below goal, {unavailable} unavailable"
            ),
        ),
        (
            "clones",
            format!(
                "{clones_running} running, {clones_done} done; {}",
                describe_limits(&status.clone_limits)
            ),
        ),
    ];
    rows.extend(super::upgrade::advice(status).map(|text| ("level", text)));
    let waiting = status
        .waiting
        .iter()
        .map(|waiting| format!("{}: {}", count(waiting.chunks, "chunk"), waiting.reason));
    rows.extend(waiting.map(|text| ("waiting", text)));
    rows.extend(status.alarms.iter().map(|alarm| ("ALARM", alarm.clone())));
    out.table(&rows.into_iter().map(|(label, text)| [label.into(), text]).collect::<Vec<_>>())
}

pub fn describe_limits(limits: &CloneLimits) -> String {
    let rate = match limits.bytes_per_second {
        0 => "at any speed".into(),
        bytes => format!("{}/s each", show_size(bytes)),
    };
    match limits.cluster {
        0 => "paused".into(),
        cluster => format!("at most {cluster} at once, {} for a server, {rate}", limits.server),
    }
}

fn show_servers(status: &Status, out: &mut Output) -> Result<()> {
    let mut rows =
        vec![["CHUNKSERVER", "STATE", "RACK", "SHARDS", "CONNECTIONS", "I/O"].map(String::from)];
    for ServerStatus { address, rack, alive, silent_ms, host, load, .. } in &status.servers {
        rows.push([
            address.clone(),
            if *alive { "alive".into() } else { format!("dead for {}", show_duration(*silent_ms)) },
            if rack.is_empty() { "-".into() } else { rack.clone() },
            host.shards.to_string(),
            load.connections.to_string(),
            remarked(&host.backend, &host.fallback),
        ]);
    }
    out.table(&rows)
}

fn show_disks(status: &Status, out: &mut Output) -> Result<()> {
    let mut rows = vec![
        ["DISK", "CHUNKSERVER", "STATE", "REPLICAS", "USED", "FREE", "FOLDER"].map(String::from),
    ];
    for (server, disk) in disks(status) {
        let DiskStatus { info, replicas, .. } = disk;
        let buffered = info.problem.is_empty() && info.state == DiskState::Serving && !info.direct;
        rows.push([
            if info.id == DiskId::NONE { "-".into() } else { info.id.to_string() },
            server.address.clone(),
            condition(server, disk).into(),
            replicas.to_string(),
            show_size(info.used_bytes),
            show_size(info.available_bytes),
            remarked(&info.path, if buffered { "no O_DIRECT" } else { &info.problem }),
        ]);
    }
    out.table(&rows)
}

pub fn remarked(text: &str, remark: &str) -> String {
    if remark.is_empty() { text.into() } else { format!("{text} ({remark})") }
}

pub fn condition(server: &ServerStatus, disk: &DiskStatus) -> &'static str {
    match (server.alive, disk.info.state, disk.draining, disk.replicas) {
        (false, ..) => "unreachable",
        (_, DiskState::Serving, true, 0) => "drained",
        (_, DiskState::Serving, true, _) => "draining",
        (_, state, ..) => state.name(),
    }
}

fn to_json(status: &Status) -> Value {
    let waiting = status
        .waiting
        .iter()
        .map(|waiting| json!({ "reason": waiting.reason, "chunks": waiting.chunks }));
    json!({
        "cluster": status.cluster.id.to_string(),
        "chunk_size": status.cluster.chunk_size,
        "level": stated(status.cluster.level),
        "supported_level": stated(status.supported_level),
        "healthy": is_healthy(status),
        "writable": status.writable,
        "alarms": status.alarms,
        "files": status.files,
        "directories": status.directories,
        "trash_entries": status.trash_entries,
        "chunks": status.chunks,
        "open_chunks": status.open_chunks,
        "below_goal": status.below_goal,
        "unavailable": status.unavailable,
        "waiting": waiting.collect::<Vec<_>>(),
        "clone_limits": limits_json(&status.clone_limits),
        "clones_running": status.clones_running,
        "clones_done": status.clones_done,
        "masters": super::masters::to_json(&status.masters),
        "chunkservers": status.servers.iter().map(server_json).collect::<Vec<_>>(),
    })
}

pub fn limits_json(limits: &CloneLimits) -> Value {
    json!({ "cluster": limits.cluster, "server": limits.server, "bytes_per_second": limits.bytes_per_second })
}

fn server_json(server: &ServerStatus) -> Value {
    json!({
        "addr": server.address,
        "rack": server.rack,
        "alive": server.alive,
        "silent_ms": server.silent_ms,
        "backend": server.host.backend,
        "fallback": unless_empty(&server.host.fallback),
        "shards": server.host.shards,
        "supported_level": stated(server.host.supported_level),
        "connections": server.load.connections,
        "request_memory_bytes": server.load.request_bytes,
        "disks": server.disks.iter().map(disk_json).collect::<Vec<_>>(),
    })
}

fn disk_json(DiskStatus { info, draining, replicas }: &DiskStatus) -> Value {
    json!({
        "id": (info.id != DiskId::NONE).then(|| info.id.to_string()),
        "dir": info.path,
        "state": info.state.name(),
        "problem": unless_empty(&info.problem),
        "draining": draining,
        "direct": info.direct,
        "replicas": replicas,
        "capacity_bytes": info.capacity_bytes,
        "available_bytes": info.available_bytes,
        "used_bytes": info.used_bytes,
    })
}

fn unless_empty(text: &str) -> Option<&str> {
    (!text.is_empty()).then_some(text)
}
