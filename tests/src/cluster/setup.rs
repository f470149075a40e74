//! A throwaway cluster for one test.

use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};

use gfs_client::blocking::Client;
use gfs_client::cluster::{Location, ServerStatus, Status};
use gfs_cluster::{DevCluster, DevOptions};
use tempfile::TempDir;

use super::{Confinement, Run, assert_same, eventually, random_bytes, until};

pub const MASTER: usize = DevCluster::MASTER;
const LOG_LINES_SHOWN: usize = 40;

#[must_use]
pub struct Setup {
    options: DevOptions,
    scratch: TempDir,
}

impl Setup {
    /// Three chunkservers of two shards, with chunks of 1 MiB, in a new folder inside `parent`.
    pub fn new(program: &str, parent: &str) -> Self {
        std::fs::create_dir_all(parent).unwrap();
        let scratch = tempfile::tempdir_in(Path::new(parent).canonicalize().unwrap()).unwrap();
        let options = DevOptions::new(program, scratch.path().join("cluster"));
        Self { options, scratch }
            .chunk_bytes(1 << 20)
            .chunkserver_args("--shards 2 --journal-size 2MiB")
    }

    pub fn masters(mut self, count: usize) -> Self {
        self.options.masters = Some(count);
        self
    }

    pub fn secure(mut self) -> Self {
        self.options.secure = true;
        self
    }

    pub fn chunkservers(mut self, count: usize) -> Self {
        self.options.chunkservers = Some(count);
        self
    }

    pub fn chunk_bytes(mut self, bytes: usize) -> Self {
        self.options.chunk_bytes = Some(bytes as u64);
        self
    }

    pub fn master_args(mut self, words: &str) -> Self {
        self.options.master_args = words.split_whitespace().map(String::from).collect();
        self
    }

    /// Replaces the default ones.
    pub fn chunkserver_args(mut self, words: &str) -> Self {
        self.options.chunkserver_args = words.split_whitespace().map(String::from).collect();
        self
    }

    /// A command with no cluster. It must name its master, if it needs one.
    pub fn gfs(&self, words: &str) -> Run {
        Run::new(&self.options.program, self.scratch.path(), words)
    }

    /// A path in the folder where commands run.
    pub fn local(&self, name: impl AsRef<Path>) -> PathBuf {
        self.scratch.path().join(name)
    }

    pub fn start(self) -> Cluster {
        Cluster { dev: DevCluster::start(self.options.clone()).unwrap(), setup: self }
    }
}

/// When dropped, it fails the test if a server has panicked, and shows the logs if the test fails.
pub struct Cluster {
    dev: DevCluster,
    setup: Setup,
}

impl Cluster {
    pub fn gfs(&self, words: &str) -> Run {
        self.setup.gfs(words).env("GFS_CONFIG", self.config_path())
    }

    /// A path in the folder where commands run.
    pub fn local(&self, name: impl AsRef<Path>) -> PathBuf {
        self.setup.local(name)
    }

    pub fn client(&self) -> Client {
        Client::connect(self.config()).unwrap()
    }

    /// Stores a file of `length` bytes that depend on its path, and returns them.
    #[track_caller]
    pub fn put_random(&self, path: &str, length: usize) -> Vec<u8> {
        let bytes = random_bytes(crc32c::crc32c(path.as_bytes()).into(), length);
        self.gfs("put -").arg(path).input(&bytes).ok();
        bytes
    }

    #[track_caller]
    pub fn assert_holds(&self, path: &str, bytes: &[u8]) {
        assert_same(&self.gfs("cat").arg(path).ok(), bytes, path);
    }

    pub fn chunks(&self, path: &str) -> Vec<Location> {
        self.client().locate(path).unwrap()
    }

    /// The servers with a current replica of a file's first chunk.
    pub fn holders(&self, path: &str) -> Vec<usize> {
        let replicas = self.chunks(path).swap_remove(0).replicas;
        replicas.iter().filter_map(|replica| self.index_of(&replica.address)).collect()
    }

    /// Where a server keeps a file's first chunk, if it has it.
    pub fn replica_file(&self, path: &str, server: usize) -> PathBuf {
        gfs_store::chunk_file(&self.servers()[server].dir, self.chunks(path)[0].chunk.handle)
    }

    /// The names in a chunkserver's folder of chunks.
    pub fn chunk_files(&self, server: usize) -> Vec<String> {
        let entries = std::fs::read_dir(self.servers()[server].dir.join("chunks")).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    pub fn address(&self, server: usize) -> String {
        self.servers()[server].addr.clone()
    }

    pub fn log(&self, server: usize) -> String {
        String::from_utf8_lossy(&std::fs::read(self.servers()[server].log()).unwrap()).into()
    }

    /// Restarts a server with more flags.
    pub fn restart_with(&mut self, server: usize, words: &str) {
        let mut command = self.command(server);
        command.args(words.split_whitespace()).current_dir(self.local(""));
        self.restart_as(server, command).unwrap();
    }

    pub fn restart_confined(&mut self, server: usize, confinement: Confinement) {
        let mut command = self.command(server);
        confinement.impose_on(&mut command);
        self.restart_as(server, command).unwrap();
    }

    #[track_caller]
    pub fn wait_for_status(&self, what: &str, condition: impl Fn(&Status) -> bool) -> Status {
        eventually(what, || self.status().ok().filter(&condition))
    }

    #[track_caller]
    pub fn wait_for_server(
        &self,
        server: usize,
        what: &str,
        condition: impl Fn(&ServerStatus) -> bool,
    ) -> ServerStatus {
        let address = self.address(server);
        eventually(&format!("{address} {what}"), || {
            self.status()
                .ok()?
                .servers
                .into_iter()
                .find(|found| found.address == address && condition(found))
        })
    }

    #[track_caller]
    pub fn wait_until_healthy(&self) {
        until("`gfs fsck --deep` passes", || self.gfs("fsck --deep").finish().code == Some(0));
    }

    fn show_state(&self) {
        for server in 0..self.servers().len() {
            let log = self.log(server);
            let lines: Vec<_> = log.lines().collect();
            let last = lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n");
            eprintln!("--- server {server} at {}\n{last}", self.address(server));
        }
        for report in ["status", "fsck --deep"] {
            let finished = self.gfs(report).arg("--deadline=2s").finish();
            eprintln!(
                "--- {report}\n{}{}",
                String::from_utf8_lossy(&finished.stdout),
                finished.stderr
            );
        }
    }
}

impl Deref for Cluster {
    type Target = DevCluster;

    fn deref(&self) -> &DevCluster {
        &self.dev
    }
}

impl DerefMut for Cluster {
    fn deref_mut(&mut self) -> &mut DevCluster {
        &mut self.dev
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let logs: String = (0..self.servers().len()).map(|server| self.log(server)).collect();
        let panic =
            logs.find("panicked").map(|start| logs[start..].chars().take(500).collect::<String>());
        if std::thread::panicking() {
            self.setup.scratch.disable_cleanup(std::env::var_os("GFS_TEST_KEEP").is_some());
            eprintln!("--- the cluster in {}; a server's panic: {panic:?}", self.dir().display());
            self.show_state();
        } else {
            assert_eq!(panic, None);
        }
    }
}
