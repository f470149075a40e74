//! What is demanded of a cluster once its faults have ended.

use std::collections::BTreeSet;
use std::time::Duration;

use gfs_client::cluster::{CloneLimits, DiskState, Order, Status};
use gfs_client::{Client, Quota, RemoveOptions, Result};
use gfs_schema::ChunkHandle;

use super::promise::{Promise, uphold};
use super::workload::{
    DATA, NAMES_ROOT, SNAPSHOTS_ROOT, Stage, check_content, compare_replicas, undelete_each,
    walk_names,
};
use super::{Cluster, Drive, Inspector};

/// How long a healed cluster may take to put everything right, in virtual time.
const PATIENCE: Duration = Duration::from_secs(120);
const POLL_INTERVAL: Duration = Duration::from_millis(300);
const CLONE_LIMITS: CloneLimits = CloneLimits { cluster: 16, server: 4, bytes_per_second: 0 };

/// What is still not right, if anything.
type Complaint = Option<String>;

pub struct Audit<'a> {
    pub cluster: &'a Cluster<'a>,
    pub stage: &'a Stage,
    pub client: &'a Client,
}

impl Audit<'_> {
    /// Demands full replication, identical replicas, and the files that clients were told of.
    pub async fn demand_health(&self) -> Result<()> {
        self.insist(async || self.complain_of_status().await).await?;
        if self.stage.plan.quota_bytes.is_some() {
            self.demand_accounts().await?;
            self.client.set_quota(DATA, Quota::default()).await?;
        }
        let copies = self.stage.snapshots.judge_unread(self.stage, self.client).await?;
        for log in &self.stage.logs {
            log.audit(self.stage, self.client).await?;
        }
        for document in &self.stage.documents {
            // Closing a chunk decides what becomes of a write that was left in doubt.
            self.insist(async || self.complain_of_open_chunks(&document.path).await).await?;
            document.audit(self.stage, self.client).await?;
        }
        for copy in &copies {
            self.insist(async || self.complain_of_open_chunks(copy).await).await?;
        }
        self.stage.snapshots.audit(self.stage, self.client).await?;
        let mut paths = walk_names(self.stage, self.client).await?;
        uphold(NAMES_ROOT, self.stage.names.borrow().check());
        for path in &paths {
            check_content(self.client, path).await?;
        }
        paths.extend(self.stage.paths().into_iter().map(str::to_owned));
        paths.extend(copies);
        let inspector = Inspector::default();
        for path in &paths {
            self.insist(async || self.complain_of_file(&inspector, path).await).await?;
        }
        self.demand_accounts().await?;
        self.insist(async || self.complain_of_status().await).await
    }

    async fn demand_accounts(&self) -> Result<()> {
        let mut bytes = 0;
        for path in self.stage.paths() {
            self.insist(async || self.complain_of_open_chunks(path).await).await?;
            bytes += self.client.stat(path).await?.size;
        }
        let (usage, quota) = self.client.usage(DATA).await?;
        let is_exact = (usage.bytes, usage.reserved_bytes) == (bytes, 0);
        if !is_exact || (quota.bytes > 0 && bytes > quota.bytes) {
            let detail = format!("its files hold {bytes} bytes, against {usage:?} and {quota:?}");
            Promise::Accounts.broken(detail).raise(DATA);
        }
        Ok(())
    }

    /// Brings back and checks what is in the trash, purges everything, and demands the space back.
    pub async fn demand_cleanup(&self) -> Result<()> {
        if !self.stage.plan.trash_expires {
            self.empty_trash().await?;
        }
        let (mut doomed, mut paths) = (BTreeSet::new(), self.files_under("").await?);
        for path in paths.drain(..) {
            // Where one side of a snapshot was written or cut, a nameless file keeps the chunk.
            let may_be_kept = path.starts_with(DATA) || path.starts_with(SNAPSHOTS_ROOT);
            let chunks = self.client.locate(&path).await?.into_iter();
            doomed
                .extend(chunks.filter(|it| !(it.shared && may_be_kept)).map(|it| it.chunk.handle));
        }
        for entry in self.client.list("/").await? {
            let options = RemoveOptions::new().recursive(true).purge(true);
            self.client.remove_with([b"/", &entry.name[..]].concat(), options).await?;
        }
        self.insist(async || self.complain_of_garbage(&doomed).await).await
    }

    async fn insist(&self, mut complain: impl AsyncFnMut() -> Result<Complaint>) -> Result<()> {
        let deadline = gfs_host::now() + PATIENCE;
        while let Some(complaint) = complain().await? {
            if gfs_host::now() > deadline {
                let status = self.client.status().await?;
                tracing::info!(?status);
                let detail = format!("{complaint}; {:?} {:?}", status.waiting, status.alarms);
                Promise::Heals.broken(detail).raise(format_args!("after {PATIENCE:?}"));
            }
            gfs_host::sleep(POLL_INTERVAL).await;
        }
        Ok(())
    }

    async fn complain_of_status(&self) -> Result<Complaint> {
        for node in self.cluster.nodes() {
            if let Some(error) = node.take_exit() {
                Promise::Heals.broken(error).raise(format_args!("{} exited", node.name()));
            }
        }
        let status = self.client.status().await?;
        if let Some(complaint) = self.finish_orders(&status).await? {
            return Ok(Some(complaint));
        }
        let alive = status.servers.iter().filter(|server| server.alive);
        let serving = alive
            .flat_map(|server| &server.disks)
            .filter(|disk| disk.info.state == DiskState::Serving);
        let serving: BTreeSet<_> = serving.map(|disk| disk.info.id).collect();
        if let Some(drive) = self.cluster.drives().iter().find(|drive| !serving.contains(&drive.id))
        {
            return Ok(Some(format!(
                "disk {} of {} does not serve",
                drive.id,
                drive.machine.name()
            )));
        }
        let Status { below_goal, unavailable, writable, .. } = status;
        let settled = below_goal == 0 && unavailable == 0 && writable;
        Ok((!settled).then(|| {
            format!(
                "{below_goal} chunks below goal, {unavailable} unavailable, writable: {writable}"
            )
        }))
    }

    /// Lifts the clone limits, and ends a drain once it is done or if the goals leave no room for it.
    async fn finish_orders(&self, status: &Status) -> Result<Complaint> {
        if status.clone_limits != CLONE_LIMITS {
            self.client.administer(Order::LimitClones(CLONE_LIMITS)).await?;
        }
        let disks = status.servers.iter().flat_map(|server| &server.disks);
        let draining: Vec<_> = disks.filter(|disk| disk.draining).collect();
        let Some(disk) = draining.first() else { return Ok(None) };
        let has_room =
            self.cluster.servers().len() - draining.len() >= self.stage.plan.goal_max.into();
        if disk.replicas == 0 || !has_room {
            self.client
                .administer(Order::Drain { disks: vec![disk.info.id], draining: false })
                .await?;
        }
        Ok(Some(format!("draining disk {} has {} replicas", disk.info.id, disk.replicas)))
    }

    async fn complain_of_open_chunks(&self, path: &str) -> Result<Complaint> {
        let open = self.client.locate(path).await?.into_iter().find(|it| !it.chunk.closed);
        Ok(open.map(|location| format!("{path} still has an open chunk: {location:?}")))
    }

    async fn complain_of_file(&self, inspector: &Inspector, path: &str) -> Result<Complaint> {
        let goal = usize::from(self.client.stat(path).await?.goal);
        let chunks = self.client.locate(path).await?;
        for location in &chunks {
            let servers: BTreeSet<_> =
                location.replicas.iter().map(|replica| &replica.address).collect();
            // A shared chunk has the highest goal among its files, and some of those have no name.
            let most = if location.shared { self.stage.plan.goal_max.into() } else { goal };
            let exact =
                location.replicas.len() == servers.len() && (goal..=most).contains(&servers.len());
            if !location.chunk.closed || !exact || !location.others.is_empty() {
                return Ok(Some(format!("{path} has a goal of {goal} and {location:?}")));
            }
        }
        for location in &chunks {
            let errors =
                compare_replicas(self.stage, self.client, inspector, path, location).await?;
            if let Some(error) = errors.first() {
                return Ok(Some(format!("{path}: a replica cannot be read: {error}")));
            }
        }
        Ok(None)
    }

    /// Whatever was put in the trash must come back whole, whatever the wall clocks did.
    async fn empty_trash(&self) -> Result<()> {
        undelete_each(self.stage, self.client).await?;
        uphold(NAMES_ROOT, self.stage.names.borrow().check());
        for number in 0.. {
            let Some(entry) = self.client.trash().await?.pop() else { break };
            let path = format!("/restored{number}");
            self.client.undelete_to(&entry.path, &path).await?;
            let is_file = self.client.stat(&path).await?.is_file();
            for file in if is_file { vec![path] } else { self.files_under(&path).await? } {
                let checked = check_content(self.client, &file).await;
                checked.unwrap_or_else(|error| Promise::CarefulCleanup.broken(error).raise(&file));
            }
        }
        Ok(())
    }

    async fn files_under(&self, top: &str) -> Result<Vec<String>> {
        let (mut directories, mut files) = (vec![top.to_owned()], Vec::new());
        while let Some(directory) = directories.pop() {
            for entry in self.client.list(format!("{directory}/")).await? {
                let path = format!("{directory}/{}", String::from_utf8_lossy(&entry.name));
                if entry.metadata.is_dir() { directories.push(path) } else { files.push(path) }
            }
        }
        Ok(files)
    }

    /// Chunks that were truncated away and abandoned drafts outlast a run. The master counts those,
    /// and the disks may hold nothing else.
    async fn complain_of_garbage(&self, doomed: &BTreeSet<ChunkHandle>) -> Result<Complaint> {
        let status = self.client.status().await?;
        let stored: BTreeSet<_> =
            self.cluster.drives().iter().flat_map(|drive| drive.chunks()).collect();
        Ok(if let Some(handle) = stored.intersection(doomed).next() {
            Some(format!("purged chunk {handle} is still on a disk"))
        } else if let Some(draft) = self.cluster.drives().iter().flat_map(Drive::drafts).next() {
            Some(format!("{} is left over", draft.display()))
        } else if stored.len() as u64 > status.chunks {
            Some(format!(
                "the disks hold {stored:?}, and the master knows {} chunks",
                status.chunks
            ))
        } else {
            (status.trash_entries > 0).then(|| "the trash is not empty".to_owned())
        })
    }
}
