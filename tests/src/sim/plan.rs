//! Everything that a seed decides before its run starts.

use std::time::Duration;

use gfs_control::Timers;
use gfs_machine::NetworkOptions;

use super::Layout;
use super::dice::{between, millis, one_in, pick, scaled};
use super::faults::Fault;

#[derive(Clone, Debug)]
pub struct Plan {
    pub layout: Layout,
    pub network: NetworkOptions,
    pub disk_latency_max: Duration,
    pub clients: usize,
    /// Each has faults, then a healed cluster and an audit.
    pub rounds: u64,
    pub faults_per_round: u64,
    /// The kinds of fault in this run. A few at a time reach deeper than all at once.
    pub faults: Vec<Fault>,
    /// Whether the trash is emptied within the run.
    pub trash_expires: bool,
    /// On the directory of the logs and documents, while the clients work.
    pub quota_bytes: Option<u64>,
    pub goal_min: u8,
    pub goal_max: u8,
}

impl Plan {
    pub fn draw() -> Self {
        let masters = pick(&[1, 3, 3, 3, 3, 3, 3, 3, 3, 5]);
        let faults = if one_in(32) { Vec::new() } else { Fault::draw_kinds(masters) };
        let trash_expires = one_in(2);
        let layout = Layout {
            masters,
            level: pick(&[1, 2, 2]),
            ..draw_layout(trash_expires, !faults.is_empty())
        };
        let network = NetworkOptions {
            latency: Duration::from_micros(50)..=millis(1..=20),
            window_bytes: (layout.chunk_bytes as usize) << between(0..=3) >> 2,
            fragment_one_in: pick(&[0, 4, 32]),
        };
        Self {
            network,
            disk_latency_max: millis(1..=30),
            clients: between(2..=3) as usize,
            rounds: pick(&[1, 1, 2]),
            faults_per_round: between(2..=8),
            trash_expires,
            quota_bytes: one_in(8).then(|| scaled(layout.chunk_bytes..=16 * layout.chunk_bytes)),
            // A single copy survives no damage.
            goal_min: if faults.iter().any(|fault| fault.destroys()) { 2 } else { 1 },
            goal_max: layout.servers.min(4) as u8,
            faults,
            layout,
        }
    }

    pub fn goal(&self) -> u8 {
        between(self.goal_min.into()..=self.goal_max.into()) as u8
    }
}

fn draw_layout(trash_expires: bool, has_faults: bool) -> Layout {
    let heartbeat = Duration::from_millis(between(200..=500));
    let timers = Timers {
        session: Timers::default().session,
        heartbeat,
        dead_after: heartbeat * between(4..=8) as u32,
        lease: heartbeat * between(3..=10) as u32,
        peer_timeout: Duration::from_millis(between(300..=800)),
        repair_delay: pick(&[Duration::ZERO, Duration::ZERO, heartbeat * 4]),
        trash: if trash_expires { millis(200..=3000) } else { Duration::from_secs(86_400) },
        token_lifetime: Duration::from_secs(pick(&[3, 600])),
    };
    let usual = Layout::default();
    let store = gfs_store::Options {
        journal_bytes: pick(&[64 << 10, 128 << 10, 1 << 20]),
        direct_write_bytes_min: pick(&[4 << 10, 16 << 10, 64 << 10]),
        stall_after: millis(500..=2000),
        outcome_bytes: if has_faults && one_in(8) { 1 << 10 } else { usual.store.outcome_bytes },
        open_files: pick(&[2, 256]),
        ..usual.store.clone()
    };
    Layout {
        servers: pick(&[3, 3, 4, 4, 5]),
        disks_per_server: pick(&[1, 1, 2]),
        racks: between(0..=3) as usize,
        // Several checksum blocks need 128 KiB, and a push of several pieces over 256 KiB.
        chunk_bytes: pick(&[4, 4, 8, 16, 16, 32, 64, 132, 132, 320]) << 10,
        timers,
        election_timeout: Duration::from_millis(between(200..=500)),
        checkpoint_log_bytes: scaled(2 << 10..=64 << 10),
        snapshot_steps: pick(&[1, 3, usual.snapshot_steps]),
        store,
        server_memory_bytes: if one_in(6) { 512 << 10 } else { usual.server_memory_bytes },
        scrub_bytes_per_second: pick(&[0, 0, 8 << 20]),
        scrub_interval: millis(1000..=10_000),
        ..usual
    }
}
