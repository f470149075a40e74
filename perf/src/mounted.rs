//! gfs as a contender through its own mount.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use gfs_cluster::ServerProcess;
use rustix::thread::{UnshareFlags, unshare_unsafe};

use crate::cluster::{AS_GFS, Cluster};
use crate::contender::{Client, Contender, Files};
use crate::mount::Mount;

pub struct Mounted {
    folder: Mount,
    _processes: Vec<ServerProcess>,
    _cluster: Cluster,
}

impl Mounted {
    pub fn start(cluster: Cluster, mounts: u8) -> Result<Self> {
        Self::with_options(cluster, &vec![""; mounts.into()])
    }

    /// Makes one mount for each list of `-o` options.
    ///
    /// Only this thread, and those that it starts from now on, see the mounts. So those end with them.
    #[allow(unsafe_code)]
    pub fn with_options(cluster: Cluster, options: &[&str]) -> Result<Self> {
        // SAFETY: only the mounts are unshared, not the table of descriptors.
        unsafe { unshare_unsafe(UnshareFlags::NEWNS) }.context("measuring a mount needs root")?;
        let parted =
            Command::new("mount").args(["--make-rslave", "/"]).status().context("mount")?;
        ensure!(parted.success(), "cannot keep the mount from the rest of the machine");
        let points = (0..options.len()).map(|it| cluster.servers.dir().join(format!("mount-{it}")));
        let points: Vec<PathBuf> = points.collect();
        let _processes = points
            .iter()
            .zip(options)
            .map(|(point, options)| mount(&cluster, point, options))
            .collect::<Result<_>>()?;
        let mut folder = Mount::new(&points)?;
        // It goes with the cluster, which is much quicker.
        folder.folder.disable_cleanup(true);
        Ok(Self { folder, _processes, _cluster: cluster })
    }

    /// One folder, as each mount shows it.
    pub fn views(&self) -> &[PathBuf] {
        self.folder.views()
    }
}

fn mount(cluster: &Cluster, point: &Path, options: &str) -> Result<ServerProcess> {
    std::fs::create_dir(point)?;
    let mut command = Command::new(std::env::current_exe()?);
    command.args([AS_GFS, "mount"]).arg(point).arg("--config").arg(cluster.servers.config_path());
    if !options.is_empty() {
        command.args(["-o", options]);
    }
    let mut process = ServerProcess::spawn(command, &point.with_extension("log"))?;
    process.wait_until_listening().map(|()| process)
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
