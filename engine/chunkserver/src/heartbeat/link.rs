//! Keeps one master informed: every replica after registering, and from then on the changes.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use gfs_host::{Backoff, Logged, sleep};
use gfs_schema::cluster::{
    DiskInfo, DiskReport, DiskState, HeartbeatCall, HeartbeatReply, HostInfo, RegisterCall,
    TokenKey,
};
use gfs_schema::common::Mark;
use gfs_schema::{CredentialId, DiskId, Error, ErrorCode, Result};
use gfs_store::{Disk, Health};
use gfs_wire::MasterLink;

use super::masters::Masters;
use crate::disks::{Condition, Disks};
use crate::process::Process;
use crate::shard::{FIRST_PEER_TIMEOUT, Reporter, ShardHandle, VolumeReport};

/// Replicas in one heartbeat, which keeps it well inside the master's limit on a message.
const REPLICAS_MAX: usize = 16 << 10;
const RETRY_FIRST: Duration = Duration::from_millis(20);
/// After this many failures in a row no changes are kept for the master. It gets a full report.
const FAILURES_MAX: u32 = 128;

/// How far one disk's report has got under the current ticket.
#[derive(Default)]
struct Progress {
    complete: bool,
    refusal: Option<Error>,
    /// Its space and mark are being brought up to date. A disk that hangs holds up only that.
    refreshing: Rc<Cell<bool>>,
}

pub struct Link {
    process: Arc<Process>,
    disks: Rc<Disks>,
    masters: Rc<Masters>,
    shards: Rc<[ShardHandle]>,
    id: Reporter,
    /// The master's address.
    address: String,
    master: MasterLink,
    interval: Duration,
    ticket: Option<u64>,
    sequence: u64,
    /// How many revoked credentials the master has named under this ticket.
    revocations: u32,
    /// The id of the last key that it gave.
    key: u64,
    progress: BTreeMap<DiskId, Progress>,
}

/// The inner error is the master's, and is retried. The outer one ends the server.
type Attempt<T> = Result<Result<T>>;

impl Drop for Link {
    fn drop(&mut self) {
        self.masters.lose(self.id);
        self.forget_registration();
    }
}

impl Link {
    pub fn new(
        process: Arc<Process>,
        shards: Rc<[ShardHandle]>,
        disks: Rc<Disks>,
        masters: Rc<Masters>,
        id: Reporter,
        address: String,
    ) -> Self {
        let security = process.config().security.clone();
        Self {
            master: MasterLink::server(vec![address.clone()], FIRST_PEER_TIMEOUT, security),
            process,
            shards,
            disks,
            masters,
            id,
            address,
            interval: Duration::from_millis(250),
            ticket: None,
            sequence: 0,
            revocations: 0,
            key: 0,
            progress: BTreeMap::new(),
        }
    }

    pub async fn run(mut self) -> Error {
        let (mut backoff, mut failures): (Option<Backoff>, u32) = (None, 0);
        loop {
            let attempt = match self.ticket {
                Some(ticket) => self.beat(ticket).await,
                None => Ok(self.register().await),
            };
            match attempt {
                Err(fatal) => return fatal,
                Ok(Ok(pause)) => {
                    (backoff, failures) = (None, 0);
                    self.masters.pause(pause).await;
                }
                Ok(Err(error))
                    if error.code == ErrorCode::Unregistered && self.ticket.is_some() =>
                {
                    self.forget_registration();
                    // Two servers that advertise one address take turns; this keeps that slow.
                    sleep(RETRY_FIRST).await;
                }
                Ok(Err(error)) => {
                    if failures == 0 {
                        tracing::warn!(event = "master_unreachable", "{error}; trying on");
                    }
                    self.masters.lose(self.id);
                    failures = failures.saturating_add(1);
                    if failures == FAILURES_MAX {
                        self.forget_registration();
                    }
                    backoff.get_or_insert(Backoff::new(RETRY_FIRST, self.interval)).pause().await;
                }
            }
        }
    }

    fn forget_registration(&mut self) {
        let id = self.id;
        self.ticket = None;
        for shard in self.shards.iter() {
            shard.spawn(move |shard| async move { shard.backlogs().close(id) });
        }
    }

    /// Returns how long to pause, as [`Self::beat`] does.
    async fn register(&mut self) -> Result<Duration> {
        let member = self.master.group().await?.member;
        if !self.masters.claim(self.id, member) {
            return Ok(self.interval);
        }
        let facts = gfs_host::facts();
        let host = HostInfo {
            backend: facts.backend.into(),
            fallback: facts.fallback.unwrap_or_default(),
            shards: self.shards.len() as u32,
            supported_level: gfs_schema::level::LEVEL_MAX,
        };
        let (address, rack) =
            (self.process.address().to_owned(), self.process.config().rack.clone());
        let reply = self.master.call(&RegisterCall { address, rack, host }).await?;
        tracing::info!(event = "registered", master = self.address, "registered with a master");
        let peer_timeout = Duration::from_millis(reply.timers.peer_timeout_ms.max(1));
        self.master.set_timeout(peer_timeout);
        for shard in self.shards.iter() {
            shard.spawn(move |shard| async move { shard.peers().set_timeout(peer_timeout) });
        }
        self.interval = Duration::from_millis(reply.timers.heartbeat_ms.max(1));
        (self.ticket, self.revocations) = (Some(reply.ticket), 0);
        self.learn(&reply.revoked, &reply.tokens);
        self.progress.clear();
        Ok(Duration::ZERO)
    }

    fn learn(&mut self, revoked: &[CredentialId], tokens: &TokenKey) {
        self.process.access().learn(revoked, tokens, self.key);
        self.revocations += revoked.len() as u32;
        self.key = tokens.id;
    }

    async fn beat(&mut self, ticket: u64) -> Attempt<Duration> {
        let folders = self.disks.folders();
        let open = folders.iter().filter_map(|(_, condition)| match condition {
            Condition::Open(disk) => Some(disk.clone()),
            _ => None,
        });
        let open: Vec<Disk> = open.collect();
        let limits = self.limits(&open).await?;
        let (id, leading) = (self.id, self.masters.is_leader(self.id));
        let reports = self.shards.iter().map(|shard| {
            let limits = limits.clone();
            shard.run(move |shard| async move {
                let leases = if leading { shard.take_used_leases() } else { Vec::new() };
                (shard.report(id, &limits), leases)
            })
        });
        let (volumes, leases): (Vec<_>, Vec<_>) = try_join_all(reports).await?.into_iter().unzip();
        let disks =
            folders.iter().map(|(path, condition)| self.describe(path, condition, &volumes));
        let disks: Vec<DiskReport> = disks.collect();
        self.sequence += 1;
        let (sequence, load, leases) = (self.sequence, self.process.load(), leases.concat());
        self.masters
            .note_reported_disks(disks.iter().map(|disk| self.as_seen_here(&disk.info)).collect());
        let call =
            HeartbeatCall { ticket, sequence, load, disks, leases, revocations: self.revocations };
        let reply = match self.master.call(&call).await {
            Ok(reply) => reply,
            Err(error) => {
                for (shard, reports) in self.shards.iter().zip(volumes) {
                    shard.spawn(move |shard| async move { shard.backlogs().put_back(id, reports) });
                }
                return Ok(Err(error));
            }
        };
        self.learn(&reply.revoked, &reply.tokens);
        self.note_progress(&call, &reply);
        self.masters.hear(id, &self.address, &reply);
        open.into_iter().for_each(|disk| self.refresh(disk, reply.mark));
        let backlog = volumes.iter().flatten().any(|volume| {
            !volume.drained && self.progress.get(&volume.disk).is_none_or(|it| it.refusal.is_none())
        });
        // More garbage often follows, and writers may be waiting for the space.
        let pause = if reply.garbage.is_empty() { self.interval } else { self.interval / 4 };
        self.carry_out(reply);
        Ok(Ok(if backlog { Duration::ZERO } else { pause }))
    }

    /// How many changes to take from each volume. A disk that is new to this ticket starts over.
    async fn limits(&mut self, open: &[Disk]) -> Result<Vec<(DiskId, usize)>> {
        let each = (REPLICAS_MAX / (self.shards.len() * open.len().max(1))).max(1);
        let (mut limits, reporter) = (Vec::new(), self.id);
        for id in open.iter().map(Disk::id) {
            if !self.progress.contains_key(&id) {
                let restarts = self.shards.iter().map(|shard| {
                    shard.run(move |shard| async move { shard.backlogs().start_over(reporter, id) })
                });
                try_join_all(restarts).await?;
            }
            let refused = self.progress.entry(id).or_default().refusal.is_some();
            limits.push((id, if refused { 0 } else { each }));
        }
        Ok(limits)
    }

    fn describe(
        &self,
        path: &Path,
        condition: &Condition,
        volumes: &[Vec<VolumeReport>],
    ) -> DiskReport {
        let path = path.display().to_string();
        let disk = match condition {
            Condition::Open(disk) => disk,
            Condition::Opening => return missing(path, "it is being opened".into()),
            Condition::Closed(error) => return missing(path, error.to_string()),
        };
        let info = DiskInfo {
            id: disk.id(),
            path,
            state: DiskState::Serving,
            problem: String::new(),
            direct: disk.is_direct(),
            capacity_bytes: disk.space().capacity_bytes,
            available_bytes: disk.space().available_bytes,
            used_bytes: disk.used_bytes(),
        };
        let progress = &self.progress[&disk.id()];
        let mut report = DiskReport {
            info,
            cluster: disk.cluster(),
            mark: disk.mark(),
            ..DiskReport::default()
        };
        let mut drained = progress.refusal.is_none();
        for volume in volumes.iter().flatten().filter(|volume| volume.disk == disk.id()) {
            report.changed.extend(&volume.changed);
            report.removed.extend(&volume.removed);
            drained &= volume.drained;
            let info = &mut report.info;
            match &volume.health {
                Health::Failed(problem) => {
                    (info.state, info.problem) = (DiskState::Failed, problem.clone())
                }
                Health::Stalled if info.state == DiskState::Serving => {
                    (info.state, info.problem) = (DiskState::Stalled, "it does not answer".into());
                }
                _ => {}
            }
        }
        DiskReport { complete: progress.complete || drained, ..report }
    }

    /// A refused disk is reported as serving, so that the master can change its mind.
    fn as_seen_here(&self, info: &DiskInfo) -> DiskInfo {
        match self.progress.get(&info.id).and_then(|it| it.refusal.as_ref()) {
            Some(why) => {
                DiskInfo { state: DiskState::Refused, problem: why.to_string(), ..info.clone() }
            }
            None => info.clone(),
        }
    }

    fn note_progress(&mut self, call: &HeartbeatCall, reply: &HeartbeatReply) {
        for report in &call.disks {
            let id = report.info.id;
            let Some(progress) = self.progress.get_mut(&id) else { continue };
            match reply.refused.iter().find(|refusal| refusal.disk == id) {
                Some(refusal) => {
                    if progress.refusal.is_none() {
                        tracing::error!(
                            event = "disk_refused",
                            "{}: {}",
                            report.info.path,
                            refusal.error
                        );
                    }
                    (progress.refusal, progress.complete) = (Some(refusal.error.clone()), false);
                }
                // The master ignored this disk's reports while it refused it, so they start over.
                None if progress.refusal.is_some() => drop(self.progress.remove(&id)),
                None => progress.complete = report.complete,
            }
        }
    }

    fn refresh(&self, disk: Disk, mark: Option<Mark>) {
        let Some(progress) = self.progress.get(&disk.id()) else { return };
        if progress.refreshing.replace(true) {
            return;
        }
        let mark = mark.filter(|mark| progress.refusal.is_none() && mark.index > disk.mark().index);
        let (refreshing, shard, id) =
            (progress.refreshing.clone(), self.shards[0].clone(), disk.id());
        gfs_host::spawn(async move {
            // A disk that cannot be read or written shows that in its health.
            disk.refresh_space().await.or_debug("cannot measure a disk's space");
            if let Some(mark) = mark {
                let noted = shard.run(move |shard| async move { shard.note_mark(id, mark).await });
                noted.await.flatten().or_debug("cannot store the master's mark");
            }
            refreshing.set(false);
        });
    }

    fn carry_out(&self, reply: HeartbeatReply) {
        let shard_of =
            |handle: gfs_schema::ChunkHandle| &self.shards[handle.shard(self.shards.len())];
        for lease in reply.extended {
            shard_of(lease.handle).spawn(move |shard| async move { shard.extend_lease(lease) });
        }
        for garbage in reply.garbage {
            shard_of(garbage.handle)
                .spawn(move |shard| async move { shard.collect(garbage).await });
        }
    }
}

fn missing(path: String, problem: String) -> DiskReport {
    let info = DiskInfo { path, state: DiskState::Missing, problem, ..DiskInfo::default() };
    DiskReport { info, ..DiskReport::default() }
}
