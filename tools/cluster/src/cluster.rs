//! Starting the servers of a development cluster, and killing, pausing and restarting them.

use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result, bail, ensure};
use gfs_authority::Wanted;
use gfs_client::Config;
use gfs_client::blocking::Client;
use gfs_schema::ClusterId;
use gfs_schema::limits::GOAL_DEFAULT;
use gfs_schema::master::{self, Order, Status};
use gfs_wire::security;
use rustix::process::Signal;

use super::folder::Folder;
use super::launch::command_of;
use super::{DevOptions, Port, Role, Server, ServerProcess};

const CHUNKSERVERS_DEFAULT: usize = 3;
const READY_LIMIT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Servers are named by their index in [`Self::servers`]: the masters from 0, and then the
/// chunkservers. All are killed when this is dropped, or when this process dies.
pub struct DevCluster {
    processes: Vec<ServerProcess>,
    servers: Vec<Server>,
    ports: Vec<[Port; 2]>,
    options: DevOptions,
    client: Client,
    config: Config,
    folder: Folder,
}

impl DevCluster {
    pub const MASTER: usize = 0;

    /// Formats what is new, starts every server, and returns when the cluster takes writes.
    pub fn start(options: DevOptions) -> Result<Self> {
        let (mut cluster, failures) = Self::launch(options)?;
        failures.into_iter().try_for_each(Err)?;
        cluster.wait_until_ready()?;
        Ok(cluster)
    }

    /// Like [`Self::start`], but returns as soon as the servers listen, with the errors of the
    /// servers that did not start.
    pub fn launch(options: DevOptions) -> Result<(Self, Vec<Error>)> {
        let folder = Folder::lock(&options.dir)?;
        let earlier = folder.load()?;
        let chunkservers = count_chunkservers(&options, &earlier)?;
        let masters = count_masters(&options, &earlier)?;
        let ports = (0..masters).map(|index| options.ports_of(index, &earlier));
        let ports = ports.collect::<Result<Vec<_>>>()?;
        let new = earlier.is_empty() && is_blank(&folder.server_dir(Self::MASTER, masters));
        let dir = options.dir.display();
        ensure!(
            !(new && (folder.config_path().exists() || folder.is_secure())),
            "{dir}: it has the client.toml or the authority of another cluster: choose another --dir"
        );
        if options.secure && !folder.is_secure() {
            ensure!(
                new,
                "{dir}: this cluster has no credentials: leave out --secure, or choose another --dir"
            );
            folder.secure()?;
        }
        let describe = |index: usize| {
            options.server(
                Role::Master,
                folder.server_dir(index, masters),
                &ports[index],
                &folder,
                "",
            )
        };
        let mut servers = (0..masters).map(describe).collect::<Result<Vec<_>>>()?;
        let mut config = Config::new(servers.iter().map(|master| &master.addr));
        config.credential = folder.credential(Wanted::new(security::Role::Admin, "admin"))?;
        if new {
            options.format_masters(&servers, config.credential.as_deref())?;
        }
        let (processes, mut failures) = start_masters(&mut servers)?;
        let client = Client::connect(config.clone())?;
        for spare in servers[1..].iter().filter(|_| earlier.is_empty()) {
            client.administer(Order::AddMaster { address: spare.addr.clone(), voter: true })?;
        }
        let mut cluster = Self { processes, servers, ports, options, client, config, folder };
        if new && chunkservers < usize::from(GOAL_DEFAULT) {
            cluster.client.set_goal("/", chunkservers as u8)?;
        }
        let id = cluster.identify()?;
        for _ in 0..chunkservers {
            cluster.spawn_chunkserver(id, &earlier)?;
        }
        let started =
            cluster.processes[masters..].iter_mut().map(ServerProcess::wait_until_listening);
        failures.extend(started.filter_map(Result::err));
        cluster.folder.save(&cluster.servers)?;
        Ok((cluster, failures))
    }

    fn identify(&self) -> Result<ClusterId> {
        let cluster = self.status()?.cluster;
        if self.options.chunk_bytes.is_some_and(|bytes| bytes != cluster.chunk_size) {
            bail!(
                "{}: this cluster was formatted with chunks of {}: leave out --chunk-size, or \
                 choose another --dir",
                self.dir().display(),
                bytesize::ByteSize(cluster.chunk_size).display().iec()
            );
        }
        Ok(cluster.id)
    }

    fn spawn_chunkserver(&mut self, cluster: ClusterId, earlier: &[Server]) -> Result<()> {
        let index = self.servers.len();
        let (dir, ports) = (
            self.folder.server_dir(index, self.masters().len()),
            self.options.ports_of(index, earlier)?,
        );
        // The empty folder of a known server is a disk that is missing, and stays as it is.
        if index >= earlier.len() && is_blank(&dir) {
            self.options.format_disk(&dir, cluster)?;
        }
        let server = self.options.server(
            Role::Chunkserver,
            dir,
            &ports,
            &self.folder,
            &self.master_addresses().join(","),
        )?;
        let process = ServerProcess::spawn(command_of(&server.command), &server.log())?;
        self.servers.push(Server { pid: process.process.child.id(), ..server });
        self.processes.push(process);
        self.ports.push(ports);
        Ok(())
    }

    /// Starts one more chunkserver on a new disk, and returns its index.
    pub fn add_chunkserver(&mut self) -> Result<usize> {
        let (index, earlier) = (self.servers.len(), self.servers.clone());
        self.spawn_chunkserver(self.identify()?, &earlier)?;
        self.processes[index].wait_until_listening()?;
        self.folder.save(&self.servers)?;
        Ok(index)
    }

    pub fn servers(&self) -> &[Server] {
        &self.servers
    }

    /// The indexes of the masters.
    pub fn masters(&self) -> std::ops::Range<usize> {
        0..self.servers.partition_point(|server| server.role == Role::Master)
    }

    /// Waits until a master leads, and returns its index.
    pub fn leader(&self) -> Result<usize> {
        let leader = self.status()?.masters.into_iter().find(|it| it.role == master::Role::Leader);
        leader.and_then(|it| self.index_of(&it.address)).context("none of these masters leads")
    }

    pub fn master_addresses(&self) -> Vec<&str> {
        self.servers[self.masters()].iter().map(|master| master.addr.as_str()).collect()
    }

    /// The indexes of the chunkservers.
    pub fn chunkservers(&self) -> std::ops::Range<usize> {
        self.masters().end..self.servers.len()
    }

    pub fn index_of(&self, address: &str) -> Option<usize> {
        self.servers.iter().position(|server| server.addr == address)
    }

    /// The address of the first master.
    pub fn master_address(&self) -> &str {
        &self.servers[Self::MASTER].addr
    }

    pub fn dir(&self) -> &Path {
        &self.folder.path
    }

    /// A value for `GFS_CONFIG`.
    pub fn config_path(&self) -> PathBuf {
        self.folder.config_path()
    }

    /// The settings of an administrator's client.
    pub fn config(&self) -> Config {
        self.config.clone()
    }

    /// The settings of a client with this credential, which is issued if it is new.
    pub fn config_for(&self, wanted: Wanted) -> Result<Config> {
        let credential = self.folder.credential(wanted)?.context("the cluster is not secure")?;
        Ok(self.config().with_credential(credential))
    }

    pub fn status(&self) -> Result<Status> {
        Ok(self.client.status()?)
    }

    /// Sends SIGKILL and waits for the end.
    pub fn kill(&mut self, index: usize) {
        self.processes[index].process.kill();
    }

    pub fn pause(&mut self, index: usize) {
        self.processes[index].process.signal(Signal::STOP);
    }

    pub fn resume(&mut self, index: usize) {
        self.processes[index].process.signal(Signal::CONT);
    }

    /// How the server ended, if it has.
    pub fn ended(&mut self, index: usize) -> Option<ExitStatus> {
        self.processes[index].process.ended()
    }

    /// The command that starts the server, to be changed and given to [`Self::restart_as`].
    pub fn command(&self, index: usize) -> Command {
        command_of(&self.servers[index].command)
    }

    /// Kills the server if it runs, starts it again, and returns when it listens.
    pub fn restart(&mut self, index: usize) -> Result<()> {
        self.restart_as(index, self.command(index))
    }

    /// Like [`Self::restart`], with another command for this once.
    pub fn restart_as(&mut self, index: usize, command: Command) -> Result<()> {
        self.kill(index);
        self.processes[index] = ServerProcess::spawn(command, &self.servers[index].log())?;
        self.servers[index].pid = self.processes[index].process.child.id();
        self.processes[index].wait_until_listening()?;
        self.folder.save(&self.servers)
    }

    /// Waits until the cluster takes writes and the master has heard from each running chunkserver.
    pub fn wait_until_ready(&mut self) -> Result<()> {
        let deadline = Instant::now() + READY_LIMIT;
        while let Some(obstacle) = self.obstacle()? {
            ensure!(Instant::now() < deadline, "{obstacle}");
            std::thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }

    /// Why the cluster is not ready, if it is not.
    pub fn obstacle(&mut self) -> Result<Option<String>> {
        if let Some(end) = self.ended(Self::MASTER).filter(|_| self.masters().len() == 1) {
            bail!("the master ended ({end}). {}", self.processes[Self::MASTER].log_tail());
        }
        let status = self.status()?;
        let unheard = self.chunkservers().find(|&index| {
            let heard = status.servers.iter().any(|server| {
                server.address == self.servers[index].addr
                    && server.alive
                    && !server.disks.is_empty()
            });
            !heard && self.ended(index).is_none()
        });
        let obstacle = match unheard {
            Some(index) => format!("the master has not heard from {}", self.servers[index].addr),
            None if status.writable => return Ok(None),
            None => "the cluster takes no writes".into(),
        };
        Ok(Some(format!("{obstacle}. See `gfs status` and {}/*.log", self.dir().display())))
    }
}

/// Fails unless a majority starts. Returns the errors of the others too.
fn start_masters(masters: &mut [Server]) -> Result<(Vec<ServerProcess>, Vec<Error>)> {
    let mut processes = Vec::new();
    for master in masters {
        let process = ServerProcess::spawn(command_of(&master.command), &master.log())?;
        master.pid = process.process.child.id();
        processes.push(process);
    }
    let started = processes.iter_mut().map(ServerProcess::wait_until_listening);
    let mut failures: Vec<Error> = started.filter_map(Result::err).collect();
    if 2 * failures.len() > processes.len() {
        let advice = "cannot start the master (if another cluster has its port, try `--port 0`)";
        return Err(failures.remove(0).context(advice));
    }
    Ok((processes, failures))
}

fn count_masters(options: &DevOptions, earlier: &[Server]) -> Result<usize> {
    let known = earlier.iter().filter(|server| server.role == Role::Master).count();
    if known == 0 {
        return Ok(options.masters.unwrap_or(1));
    }
    let dir = options.dir.display();
    let masters = if known == 1 { "1 master".into() } else { format!("{known} masters") };
    ensure!(
        options.masters.is_none_or(|count| count == known),
        "{dir}: this cluster has {masters}: leave out --masters, or choose another --dir"
    );
    ensure!(
        known == 1 || options.port.is_none_or(|port| port == 0 || Some(port) == earlier[0].port()),
        "{dir}: its {masters} know each other by their ports: leave out --port, or choose another \
         --dir"
    );
    Ok(known)
}

fn count_chunkservers(options: &DevOptions, earlier: &[Server]) -> Result<usize> {
    let known = earlier.iter().filter(|server| server.role == Role::Chunkserver).count();
    match options.chunkservers {
        None if known == 0 => Ok(CHUNKSERVERS_DEFAULT),
        None => Ok(known),
        Some(count) if count >= known.max(1) => Ok(count),
        Some(count) => bail!(
            "{}: this cluster has {known} chunkservers, and {count} may lack some of its data: \
             leave out --chunkservers, or choose another --dir",
            options.dir.display()
        ),
    }
}

/// Whether a folder is absent, or as empty as a new file system.
fn is_blank(dir: &Path) -> bool {
    let Ok(entries) = std::fs::read_dir(dir) else { return true };
    entries.flatten().all(|entry| entry.file_name() == "lost+found")
}
