//! gfs as a contender: real server processes, reached through the public blocking client.

use std::path::Path;

use anyhow::{Context, Result};
use gfs_client::{Config, OpenOptions, blocking};
use gfs_tools::dev::{DevCluster, DevOptions};
use tempfile::TempDir;

use crate::contender::{Client, Contender, Sink};
use crate::report::Setup;

/// The first argument that makes this program behave as `gfs`.
pub const AS_GFS: &str = "gfs";

/// Dropping it kills the servers and removes their data.
pub struct Cluster {
    pub servers: DevCluster,
    _folder: TempDir,
}

impl Cluster {
    /// Starts the default `gfs dev` cluster on free ports, as changed by `adjust`.
    pub fn start(dir: &Path, adjust: impl FnOnce(&mut DevOptions)) -> Result<Self> {
        let folder = tempfile::tempdir_in(dir)?;
        let mut options = DevOptions::new(std::env::current_exe()?, folder.path());
        options.prefix = vec![AS_GFS.into()];
        adjust(&mut options);
        Ok(Self { servers: DevCluster::start(options)?, _folder: folder })
    }

    pub fn config(&self) -> Config {
        Config::new([self.servers.master_address()])
    }

    pub fn connect(&self) -> Result<blocking::Client> {
        Ok(blocking::Client::connect(self.config())?)
    }

    pub fn setup(&self) -> Result<Setup> {
        let status = self.servers.status()?;
        let server = status.servers.first().context("the cluster has no chunkserver")?;
        Ok(Setup {
            chunkservers: status.servers.len(),
            cores: std::thread::available_parallelism()?.get(),
            backend: server.host.backend.clone(),
            direct: server.disks.iter().all(|disk| disk.info.direct),
            debug_build: cfg!(debug_assertions),
        })
    }
}

pub fn path_of(file: u64) -> String {
    format!("/{file}")
}

pub fn open(client: &blocking::Client, file: u64) -> Result<blocking::File> {
    Ok(client.open_with(path_of(file), OpenOptions::new().create(true))?)
}

impl Contender for Cluster {
    fn open(&self, file: u64) -> Result<Box<dyn Client>> {
        Ok(Box::new(open(&self.connect()?, file)?))
    }

    fn server_pids(&self) -> Vec<u32> {
        self.servers.servers().iter().map(|server| server.pid).collect()
    }
}

impl Client for blocking::File {
    fn read(&mut self, offset: u64, length: usize, sink: &mut Sink<'_>) -> Result<()> {
        self.read_bytes_at(offset, length)?.iter().try_for_each(|part| sink(part))
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        Ok(self.write_at(offset, data)?)
    }

    fn flush(&mut self) -> Result<()> {
        Ok(self.sync()?)
    }

    fn append(&mut self, record: &[u8]) -> Result<u64> {
        Ok(Self::append(self, record)?)
    }

    fn size(&mut self) -> Result<u64> {
        Ok(self.refresh()?)
    }
}
