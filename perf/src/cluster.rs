//! gfs as a contender: real server processes, reached through the public blocking client.

use std::io::Read;
use std::path::Path;

use anyhow::Result;
use gfs_client::{Config, OpenOptions, blocking};
use gfs_cluster::{DevCluster, DevOptions};
use tempfile::TempDir;

use crate::contender::{Client, Contender, Files, Sink};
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

    /// The default cluster, with its servers on the back end that `GFS_IO` knows by this name.
    pub fn on_backend(dir: &Path, masters: usize, backend: &str) -> Result<Self> {
        let cluster = Self::start(dir, |dev| {
            dev.masters = Some(masters);
            let program = std::mem::replace(&mut dev.program, "env".into());
            dev.prefix.splice(..0, [format!("GFS_IO={backend}"), program.display().to_string()]);
        })?;
        let found = cluster.setup()?.backend;
        anyhow::ensure!(found == backend, "this machine gives {found} in place of {backend}");
        Ok(cluster)
    }

    /// The default cluster with one thing changed, which `--variants` names.
    pub fn varied(dir: &Path, masters: usize, variant: &str) -> Result<Self> {
        Self::start(dir, |dev| {
            (dev.masters, dev.secure) = (Some(masters), variant == "tls");
            if variant == "no-request-log" {
                dev.master_args = vec!["--request-log-size=0".into()];
                dev.chunkserver_args = dev.master_args.clone();
            }
        })
    }

    pub fn config(&self) -> Config {
        self.servers.config()
    }

    pub fn connect(&self) -> Result<blocking::Client> {
        Ok(blocking::Client::connect(self.config())?)
    }

    pub fn setup(&self) -> Result<Setup> {
        Setup::of(&self.servers.status()?)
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

    fn files(&self) -> Result<Option<Box<dyn Files>>> {
        Ok(Some(Box::new(self.connect()?)))
    }
}

impl Files for blocking::Client {
    fn put(&self, file: u64, data: &[u8]) -> Result<()> {
        Ok(self.put_new(path_of(file), data)?)
    }

    fn get(&self, file: u64) -> Result<Vec<u8>> {
        let mut data = Vec::new();
        self.open(path_of(file))?.read_to_end(&mut data)?;
        Ok(data)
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

    fn start_append(&mut self, record: &[u8]) -> Result<()> {
        Ok(Self::start_append(self, record).map(drop)?)
    }

    fn wait_for_growth(&mut self, size: u64) -> Result<u64> {
        Ok(self.wait_for_resize(size)?)
    }

    fn size(&mut self) -> Result<u64> {
        Ok(self.refresh()?)
    }
}
