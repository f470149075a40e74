//! A server's figures for Prometheus. docs/monitoring.md lists them.

use std::fmt;

use gfs_client::Space;
use gfs_client::cluster::{DiskInfo, DiskState, Status};
use gfs_control::log::DiskRoom;
use gfs_wire::requests::BUCKETS_US;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use super::Server;
use super::http::Response;
use crate::health::status::is_healthy;

type Labels = Vec<(&'static str, String)>;

#[derive(Debug)]
enum Sample {
    Gauge(f64),
    Counter(u64),
    Histogram { seconds: f64, buckets: Vec<(f64, u64)> },
}

#[derive(Debug)]
struct Metric {
    name: &'static str,
    help: &'static str,
    samples: Vec<(Labels, Sample)>,
}

/// The figures of one moment.
#[derive(Debug, Default)]
struct Metrics(Vec<Metric>);

impl Collector for Metrics {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        for Metric { name, help, samples } in &self.0 {
            let kind = match samples[0].1 {
                Sample::Gauge(_) => MetricType::Gauge,
                Sample::Counter(_) => MetricType::Counter,
                Sample::Histogram { .. } => MetricType::Histogram,
            };
            let mut family = encoder.encode_descriptor(name, help, None, kind)?;
            for (labels, sample) in samples {
                let mut one = family.encode_family(labels)?;
                match sample {
                    Sample::Gauge(value) => one.encode_gauge(value)?,
                    Sample::Counter(count) => {
                        one.encode_counter::<NoLabelSet, _, u64>(count, None)?
                    }
                    Sample::Histogram { seconds, buckets } => one.encode_histogram::<NoLabelSet>(
                        *seconds,
                        buckets.iter().map(|it| it.1).sum(),
                        buckets,
                        None,
                    )?,
                }
            }
        }
        Ok(())
    }
}

fn gauge(value: impl Into<u64>) -> Sample {
    Sample::Gauge(value.into() as f64)
}

impl Metrics {
    fn add(
        &mut self,
        name: &'static str,
        help: &'static str,
        labels: &[(&'static str, &str)],
        sample: Sample,
    ) {
        // The library writes a label's value as it is given.
        let escaped =
            |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let labels = labels.iter().map(|(key, value)| (*key, escaped(value))).collect();
        match self.0.iter_mut().find(|metric| metric.name == name) {
            Some(metric) => metric.samples.push((labels, sample)),
            None => self.0.push(Metric { name, help, samples: vec![(labels, sample)] }),
        }
    }

    fn add_requests(&mut self, server: &Server) {
        let (log, mut tallies) = (server.requests(), server.requests().tallies());
        // Prometheus sees no increase in a series that begins at 1, so those that an alert rests on
        // are there from the start.
        if matches!(server, Server::Chunkserver(_)) {
            tallies.entry("read").or_default();
        }
        for (name, mut tally) in tallies {
            let op = ("op", name);
            tally.outcomes.entry("corrupt").or_default();
            for (outcome, count) in tally.outcomes {
                self.add(
                    "gfs_requests",
                    "Requests served",
                    &[op, ("outcome", outcome)],
                    Sample::Counter(count),
                );
            }
            self.add(
                "gfs_request_bytes",
                "File data in requests that succeeded",
                &[op],
                Sample::Counter(tally.bytes),
            );
            let bounds = BUCKETS_US.iter().map(|&bound| bound as f64 / 1e6).chain([f64::MAX]);
            let times = Sample::Histogram {
                seconds: tally.took.as_secs_f64(),
                buckets: bounds.zip(tally.buckets).collect(),
            };
            self.add(
                "gfs_request_duration_seconds",
                "From a request's arrival to its reply",
                &[op],
                times,
            );
        }
        let dropped = Sample::Counter(log.dropped_lines());
        self.add(
            "gfs_request_log_dropped_lines",
            "Lines that the request log's disk did not take",
            &[],
            dropped,
        );
    }

    fn add_cluster(&mut self, status: &Status) {
        let space = Space::of(status);
        for (name, help, value) in [
            ("gfs_cluster_healthy", "Whether `gfs status` says healthy", is_healthy(status).into()),
            ("gfs_cluster_writable", "Whether a new file could be written", status.writable.into()),
            ("gfs_cluster_alarms", "Alarms in `gfs status`", status.alarms.len() as u64),
            ("gfs_cluster_files", "Files that have a path", status.files),
            ("gfs_cluster_directories", "Directories", status.directories),
            ("gfs_cluster_trash_entries", "Entries of the trash", status.trash_entries),
            ("gfs_cluster_chunks", "Chunks", status.chunks),
            ("gfs_cluster_open_chunks", "Chunks that are being written", status.open_chunks),
            (
                "gfs_cluster_chunks_below_goal",
                "Chunks with too few sound replicas",
                status.below_goal,
            ),
            (
                "gfs_cluster_unavailable_chunks",
                "Chunks with no replica in reach",
                status.unavailable,
            ),
            ("gfs_cluster_running_clones", "Copies under way", status.clones_running),
            ("gfs_cluster_capacity_bytes", "Size of the disks that serve", space.capacity_bytes),
            ("gfs_cluster_used_bytes", "Replicas on the disks that serve", space.used_bytes),
            ("gfs_cluster_available_bytes", "Room for more replicas", space.available_bytes),
        ] {
            self.add(name, help, &[], gauge(value));
        }
        self.add(
            "gfs_cluster_clones",
            "Copies made by this leader",
            &[],
            Sample::Counter(status.clones_done),
        );
        for master in &status.masters {
            let labels = [("master", &*master.address), ("id", &master.id.to_string())];
            self.add(
                "gfs_cluster_master_up",
                "Whether the leader hears this master",
                &labels,
                gauge(master.reachable),
            );
            self.add(
                "gfs_cluster_master_lag_entries",
                "How far its log is behind",
                &labels,
                gauge(master.lag),
            );
        }
        for server in &status.servers {
            let labels = [("chunkserver", &*server.address), ("rack", &server.rack)];
            self.add(
                "gfs_cluster_chunkserver_up",
                "Whether the leader hears this chunkserver",
                &labels,
                gauge(server.alive),
            );
        }
    }

    fn add_master_disk(&mut self, room: DiskRoom) {
        let space = room.space();
        for (name, help, value) in [
            ("gfs_master_disk_capacity_bytes", "Size of its file system", space.capacity_bytes),
            ("gfs_master_disk_available_bytes", "Free space there", space.available_bytes),
            ("gfs_master_disk_needed_bytes", "Room for its next checkpoint", room.needed_bytes()),
        ] {
            self.add(name, help, &[], gauge(value));
        }
    }

    fn add_disk(&mut self, disk: &DiskInfo) {
        for (name, help, value) in [
            (
                "gfs_disk_serving",
                "Whether the disk serves",
                u64::from(disk.state == DiskState::Serving),
            ),
            ("gfs_disk_capacity_bytes", "Size of its file system", disk.capacity_bytes),
            ("gfs_disk_used_bytes", "Its replicas", disk.used_bytes),
            ("gfs_disk_available_bytes", "Its room for more replicas", disk.available_bytes),
        ] {
            self.add(name, help, &[("dir", &disk.path)], gauge(value));
        }
    }
}

fn resident_bytes() -> Option<u64> {
    let pages: u64 =
        std::fs::read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse().ok()?;
    Some(pages * rustix::param::page_size() as u64)
}

pub async fn scrape(server: &Server) -> Response {
    let (mut metrics, version) = (Metrics::default(), env!("CARGO_PKG_VERSION"));
    metrics.add("gfs_build_info", "Always 1", &[("version", version)], gauge(true));
    let labels = [("role", server.role())];
    metrics.add(
        "gfs_server_healthy",
        "Whether /healthz says ok",
        &labels,
        gauge(server.problem().is_none()),
    );
    let gate = match server {
        Server::Master(master) => {
            match master.status().await {
                Ok(status) if master.leads() => metrics.add_cluster(&status),
                Ok(_) => {}
                Err(error) => tracing::debug!(%error, "the cluster's metrics are left out"),
            }
            metrics.add(
                "gfs_master_leads",
                "Whether this master leads",
                &[],
                gauge(master.leads()),
            );
            metrics.add_master_disk(master.disk_room());
            master.gate()
        }
        Server::Chunkserver(chunkserver) => {
            chunkserver.disks().iter().for_each(|disk| metrics.add_disk(disk));
            metrics.add(
                "gfs_request_memory_bytes",
                "Memory that requests hold",
                &[],
                gauge(chunkserver.load().request_bytes),
            );
            let damaged = Sample::Counter(chunkserver.damaged_replicas());
            metrics.add("gfs_damaged_replicas", "Replicas that were found damaged", &[], damaged);
            chunkserver.gate()
        }
    };
    metrics.add("gfs_connections", "Open connections", &[], gauge(gate.connections() as u64));
    metrics.add(
        "gfs_evicted_connections",
        "Connections dropped to make room",
        &[],
        Sample::Counter(gate.evictions()),
    );
    metrics.add(
        "process_resident_memory_bytes",
        "Resident memory",
        &[],
        gauge(resident_bytes().unwrap_or(0)),
    );
    metrics.add_requests(server);
    let (mut registry, mut body) = (Registry::default(), String::new());
    registry.register_collector(Box::new(metrics));
    text::encode(&mut body, &registry).expect("a string takes any text");
    let kind = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    Response { status: Response::OK, kind, headers: String::new(), body }
}
