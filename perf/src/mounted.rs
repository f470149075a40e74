//! gfs as a contender through its own mount.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use gfs_tools::dev::ServerProcess;
use rustix::thread::{UnshareFlags, unshare_unsafe};

use crate::cluster::{AS_GFS, Cluster};
use crate::contender::{Client, Contender, Files};
use crate::mount::Mount;

pub struct Mounted {
    folder: Mount,
    _process: ServerProcess,
    _cluster: Cluster,
}

impl Mounted {
    /// Only this thread, and those that it starts from now on, see the mount. So it ends with them.
    #[allow(unsafe_code)]
    pub fn start(cluster: Cluster) -> Result<Self> {
        // SAFETY: only the mounts are unshared, not the table of descriptors.
        unsafe { unshare_unsafe(UnshareFlags::NEWNS) }.context("--mounted needs root")?;
        let parted = Command::new("mount").args(["--make-rslave", "/"]).status().context("mount")?;
        ensure!(parted.success(), "cannot keep the mount from the rest of the machine");
        let point = cluster.servers.dir().join("mount");
        std::fs::create_dir(&point)?;
        let mut command = Command::new(std::env::current_exe()?);
        command.args([AS_GFS, "mount"]).arg(&point);
        command.arg("--config").arg(cluster.servers.config_path());
        let mut process = ServerProcess::spawn(command, &point.with_extension("log"))?;
        process.wait_until_listening()?;
        Ok(Self { folder: Mount::new(&point)?, _process: process, _cluster: cluster })
    }
}

impl Contender for Mounted {
    fn open(&self, file: u64) -> Result<Box<dyn Client>> {
        self.folder.open(file)
    }

    fn files(&self) -> Result<Option<Box<dyn Files>>> {
        self.folder.files()
    }

    fn settle(&self) -> Result<()> {
        self.folder.settle()
    }
}
