//! The master processes, and patient calls to whichever leads.

use std::cell::Cell;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use gfs_cluster::{Port, ServerProcess};
use gfs_host::sleep;
use gfs_schema::master::{
    AdministerCall, Change, ChangeCall, ClusterInfo, NodeRef, Order, RequestId, StatCall, Status,
    StatusCall,
};
use gfs_schema::{Call, Retry};
use gfs_wire::{MasterLink, Security};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::cluster::AS_GFS;

/// How long to wait for a master that says nothing at all.
pub const PATIENCE: Duration = Duration::from_secs(30);
const WAIT_LIMIT: Duration = Duration::from_secs(1800);
const RETRY_PAUSE: Duration = Duration::from_millis(5);

pub async fn until(
    what: &str,
    pause: Duration,
    mut done: impl AsyncFnMut() -> Result<bool>,
) -> Result<()> {
    let start = Instant::now();
    while !done().await? {
        ensure!(start.elapsed() < WAIT_LIMIT, "gave up waiting for {what}");
        sleep(pause).await;
    }
    Ok(())
}

/// Gives out request ids.
pub struct Requests(Cell<RequestId>);

impl Requests {
    pub fn new(position: u64) -> Self {
        Self(Cell::new(RequestId { client: gfs_host::random() | 1, sequence: 0, since: position }))
    }

    pub fn next(&self) -> RequestId {
        self.0.update(|last| RequestId { sequence: last.sequence + 1, ..last });
        self.0.get()
    }

    pub fn saw(&self, position: u64) {
        self.0.update(|last| RequestId { since: last.since.max(position), ..last });
    }
}

pub struct Caller {
    pub link: MasterLink,
}

impl Caller {
    pub fn new(addresses: Vec<String>) -> Self {
        Self { link: MasterLink::client(addresses, PATIENCE, Security::default()) }
    }

    /// Tries again for as long as the errors invite that.
    pub async fn call<C: Call>(&self, call: &C) -> Result<C::Reply> {
        let start = Instant::now();
        loop {
            match self.link.call(call).await {
                Err(error) if error.retry != Retry::Never && start.elapsed() < 4 * PATIENCE => {
                    sleep(RETRY_PAUSE).await;
                }
                reply => return Ok(reply?),
            }
        }
    }

    pub async fn status(&self) -> Result<Status> {
        Ok(self.call(&StatusCall {}).await?.status)
    }

    pub async fn cluster(&self) -> Result<ClusterInfo> {
        Ok(self.status().await?.cluster)
    }

    pub async fn leader(&self) -> Result<String> {
        self.call(&StatCall { node: NodeRef::Path("/".into()) }).await?;
        Ok(self.link.address().await?)
    }

    pub async fn change(&self, requests: &Requests, change: Change) -> Result<()> {
        requests.saw(self.call(&ChangeCall { request: requests.next(), change }).await?.position);
        Ok(())
    }
}

pub struct Member {
    dir: PathBuf,
    port: Port,
    checkpoint_after: Option<ByteSize>,
    server: Option<ServerProcess>,
}

impl Member {
    /// Returns without waiting for it.
    pub fn start(&mut self) -> Result<()> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args([AS_GFS, "master", "--listen", &self.port.address(), "--dir"]).arg(&self.dir);
        command.args(self.checkpoint_after.map(|size| format!("--checkpoint-after={}", size.0)));
        self.server = Some(ServerProcess::spawn(command, &self.dir.with_extension("log"))?);
        Ok(())
    }

    /// Returns before it has ended.
    pub fn signal_kill(&self) -> Result<()> {
        let process = &self.server.as_ref().expect("the master runs").process;
        Ok(kill_process(Pid::from_child(&process.child), Signal::KILL)?)
    }

    pub fn kill(&mut self) {
        self.server = None;
    }

    pub fn pid(&self) -> u32 {
        self.server.as_ref().expect("the master runs").process.child.id()
    }

    /// With its patches.
    pub fn checkpoint_bytes(&self) -> Result<u64> {
        let files = std::fs::read_dir(&self.dir)?.flatten();
        let parts = files.filter(|it| it.file_name().to_string_lossy().starts_with("checkpoint"));
        Ok(parts.filter_map(|it| it.metadata().ok()).map(|it| it.len()).sum())
    }

    /// Changes when the whole checkpoint is rewritten.
    pub fn checkpoint_stamp(&self) -> Result<(i64, i64)> {
        let metadata = self.dir.join("checkpoint").metadata()?;
        Ok((metadata.mtime(), metadata.mtime_nsec()))
    }

    pub fn is_writing_base(&self) -> bool {
        self.dir.join("checkpoint.new").exists()
    }

    pub fn is_writing_patch(&self) -> bool {
        self.dir.join("checkpoint-patch.new").exists()
    }

    pub fn is_quiet(&self) -> bool {
        !self.is_writing_patch() && !self.is_writing_base()
    }

    /// Has the kernel forget its files, as after a reboot.
    pub fn leave_page_cache(&self) -> Result<()> {
        for entry in std::fs::read_dir(&self.dir)? {
            let file = File::open(entry?.path())?;
            rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed)?;
        }
        Ok(())
    }
}

/// Dropping it kills the masters and removes their folders.
pub struct Group {
    pub members: Vec<Member>,
    _folder: TempDir,
}

impl Group {
    /// Starts one master from a copy of `filled`, and adds the others as an operator would.
    pub async fn start(
        dir: &Path,
        filled: &Path,
        masters: usize,
        checkpoint_after: Option<ByteSize>,
    ) -> Result<Self> {
        let folder = tempfile::tempdir_in(dir)?;
        let member = |number: usize| {
            let dir = folder.path().join(number.to_string());
            Ok(Member { dir, port: Port::free()?, checkpoint_after, server: None })
        };
        let mut members = (0..masters).map(member).collect::<Result<Vec<_>>>()?;
        std::fs::create_dir(&members[0].dir)?;
        for entry in std::fs::read_dir(filled)? {
            let name = entry?.file_name();
            std::fs::copy(filled.join(&name), members[0].dir.join(&name))?;
            File::open(members[0].dir.join(&name))?.sync_all()?;
        }
        // The copy lies in small pages, unlike a checkpoint that the master has written or read.
        members[0].leave_page_cache()?;
        members[0].start()?;
        members[0].server.as_mut().expect("it was started").wait_until_listening()?;
        let caller = Caller::new(vec![members[0].port.address()]);
        let cluster = caller.cluster().await?;
        for member in &mut members[1..] {
            gfs_control::format_spare(&member.dir, cluster.id, cluster.chunk_size).await?;
            member.start()?;
            member.server.as_mut().expect("it was started").wait_until_listening()?;
            let order = Order::AddMaster { address: member.port.address(), voter: true };
            caller.call(&AdministerCall { order, request: None }).await?;
        }
        Ok(Self { members, _folder: folder })
    }

    pub fn addresses(&self) -> Vec<String> {
        self.members.iter().map(|member| member.port.address()).collect()
    }

    pub async fn leader(&self) -> Result<usize> {
        let address = Caller::new(self.addresses()).leader().await?;
        self.addresses().iter().position(|it| *it == address).context("a stranger leads")
    }
}
