//! The kinds of fault, and when they strike.
//!
//! An acknowledged byte has two copies at least, so whatever destroys data strikes a single disk,
//! the victim. Another disk becomes the victim only after that one was replaced and the cluster has
//! healed. Faults that destroy nothing strike anywhere, in any number.

mod disks;
mod machines;
mod masters;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use futures::future::{join_all, select};
use gfs_client::Client;
use gfs_host::{sleep, timeout};
use gfs_schema::DiskId;

use super::dice::{between, millis, one_in, pick};
use super::workload::Stage;
use super::{Cluster, Drive, Node, events};

macro_rules! faults {
    ($($fault:ident $name:literal $weight:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Fault { $($fault,)* }

        /// With the event that counts each, and how likely a run is to have it.
        const FAULTS: &[(Fault, &str, usize)] = &[$((Fault::$fault, $name, $weight),)*];
    };
}

faults! {
    KillChunkserver "fault_kill_chunkserver" 4,
    KillMaster "fault_kill_master" 5,
    LeaderCutOff "fault_leader_cut_off" 3,
    LeaderPaused "fault_leader_paused" 2,
    HandOver "fault_hand_over" 2,
    MasterAdded "fault_master_added" 2,
    MasterMoved "fault_master_moved" 3,
    MasterWiped "fault_master_wiped" 3,
    KillClient "fault_kill_client" 1,
    PowerCut "fault_power_cut" 3,
    PowerCutInWrite "fault_power_cut_in_write" 3,
    Blackout "fault_power_cut_everywhere" 4,
    CopyInterrupted "fault_copy_interrupted" 3,
    Pause "fault_pause" 3,
    OneWayPartition "fault_partition_one_way" 3,
    Partition "fault_partition_two_way" 3,
    Isolation "fault_isolation" 2,
    Resets "fault_connection_resets" 3,
    SlowNetwork "fault_slow_network" 2,
    ClockDrift "fault_clock_drift" 2,
    WallClockJump "fault_wall_clock_jump" 1,
    DiskSlow "fault_disk_slow" 1,
    DiskHangs "fault_disk_hangs" 2,
    DiskFills "fault_disk_fills" 2,
    DiskErrors "fault_disk_errors" 2,
    DiskAdded "fault_disk_added" 1,
    MasterSyncFails "fault_master_sync_fails" 1,
    SyncFails "fault_sync_fails" 2,
    DataRots "fault_rot_in_chunk" 3,
    MetadataRots "fault_rot_in_metadata" 2,
    ChunkFileLost "fault_chunk_file_lost" 1,
    DiskDies "fault_disk_dies" 2,
}

/// The events that count faults.
pub fn fault_names() -> impl Iterator<Item = &'static str> {
    FAULTS.iter().map(|(_, name, _)| *name)
}

impl Fault {
    pub fn draw_kinds(masters: usize) -> Vec<Self> {
        let possible = FAULTS.iter().filter(|(fault, ..)| masters > 1 || !fault.needs_group());
        let weighted: Vec<_> =
            possible.flat_map(|&(fault, _, weight)| vec![fault; weight]).collect();
        (0..between(2..=7)).map(|_| pick(&weighted)).collect()
    }

    /// Whether it may take an acknowledged copy for good.
    pub fn destroys(self) -> bool {
        use Fault::*;
        matches!(self, SyncFails | DataRots | MetadataRots | ChunkFileLost | DiskDies)
    }

    fn needs_group(self) -> bool {
        use Fault::*;
        matches!(self, LeaderCutOff | HandOver | MasterMoved | MasterWiped)
    }

    pub fn denies_space(self) -> bool {
        self == Self::DiskFills
    }

    fn announce(self, target: impl std::fmt::Display) {
        tracing::info!(event = FAULTS[self as usize].1, %target);
    }
}

pub struct Nemesis<'a> {
    cluster: &'a Cluster<'a>,
    stage: &'a Stage,
    clients: &'a [Rc<Node>],
    victim: RefCell<Option<Drive>>,
    /// The machines whose disks have returned errors since the last healing.
    ailing: RefCell<BTreeSet<String>>,
    group: masters::Group,
}

impl<'a> Nemesis<'a> {
    pub fn new(cluster: &'a Cluster<'a>, stage: &'a Stage, clients: &'a [Rc<Node>]) -> Self {
        let (victim, ailing, group) = Default::default();
        Self { cluster, stage, clients, victim, ailing, group }
    }

    /// Deals out one round's faults, which overlap, and undoes those that can be undone.
    pub async fn rage(&self) {
        let mut start = Duration::ZERO;
        let strikes = (0..self.stage.plan.faults_per_round).map(|_| {
            start += millis(20..=2000);
            let delay = start;
            async move {
                sleep(delay).await;
                self.take_aim().await;
                if !self.stage.plan.faults.is_empty() {
                    self.strike(pick(&self.stage.plan.faults)).await;
                }
            }
        });
        select(Box::pin(join_all(strikes)), Box::pin(self.stir_at_events())).await;
    }

    /// Has clients at work while servers change versions, copy chunks or recover.
    async fn stir_at_events(&self) {
        loop {
            events::next().await;
            if one_in(3) {
                self.stage.stir.notify_waiters();
                sleep(millis(200..=1000)).await;
            }
        }
    }

    /// Waits for a telling moment: amid work, just after an acknowledgement, or amid a recovery.
    async fn take_aim(&self) {
        let patience = Duration::from_secs(1);
        match between(0..=2) {
            0 => {
                self.stage.stir.notify_waiters();
                sleep(millis(1..=50)).await;
            }
            1 => self.await_acknowledgements(patience / 4).await,
            _ => {
                for _ in 0..between(1..=4) {
                    timeout(patience / 2, events::next()).await.ok();
                }
                sleep(millis(0..=30)).await;
            }
        }
    }

    async fn await_acknowledgements(&self, patience: Duration) {
        self.stage.stir.notify_waiters();
        for _ in 0..between(1..=8) {
            if timeout(patience, self.stage.acknowledged.notified()).await.is_err() {
                return;
            }
        }
    }

    /// A client for orders that go with a fault, and that other faults may well foil.
    async fn hasty_client(&self) -> gfs_client::Result<Client> {
        let mut config = self.cluster.client_config();
        config.deadline = Duration::from_secs(2);
        Client::connect_on_host(config).await
    }

    async fn strike(&self, fault: Fault) {
        use Fault::*;
        match fault {
            KillChunkserver | KillMaster | KillClient | PowerCut => self.stop(fault).await,
            PowerCutInWrite => self.cut_power_in_write().await,
            Blackout => self.black_out().await,
            CopyInterrupted => self.interrupt_copy().await,
            Pause | LeaderPaused => self.pause(fault).await,
            LeaderCutOff => self.cut_off_leader().await,
            HandOver => self.hand_over().await,
            MasterAdded | MasterMoved | MasterWiped => self.regroup(fault).await,
            OneWayPartition | Partition | Isolation => self.partition(fault).await,
            Resets => self.reset_connections().await,
            SlowNetwork | ClockDrift | WallClockJump => self.distort_time(fault).await,
            DiskSlow | DiskHangs | DiskFills | DiskErrors => self.trouble_disk(fault).await,
            DiskAdded => self.add_disk().await,
            MasterSyncFails | SyncFails => self.fail_sync(fault).await,
            DataRots | MetadataRots | ChunkFileLost | DiskDies => self.damage(fault).await,
        }
    }

    /// Waits for as long as a fault lasts: from less than any timeout to more than all.
    async fn outage(&self) {
        sleep(if one_in(2) { millis(5..=1000) } else { millis(1000..=5000) }).await;
    }

    fn everyone(&self) -> Vec<Rc<Node>> {
        [&self.cluster.nodes(), self.clients].concat()
    }

    /// The disk that may lose data. It is chosen late, when it is clear which disks hold any.
    fn victim(&self) -> Drive {
        let choose = || {
            let [first, second] = [(); 2].map(|()| pick(&self.cluster.drives()));
            std::cmp::max_by_key(first, second, |drive| drive.chunks().len())
        };
        let victim = self.victim.borrow_mut().get_or_insert_with(choose).clone();
        self.suspect(&victim);
        victim
    }

    fn suspect(&self, drive: &Drive) {
        if drive.id != DiskId::NONE {
            self.stage.suspects.borrow_mut().insert(drive.id);
        }
    }
}
