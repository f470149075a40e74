//! The paper's cluster: three masters and 16 chunkservers, each a process on a host of its network.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use gfs_client::Config;
use gfs_client::blocking::Client;
use gfs_client::cluster::Order;
use gfs_cluster::ServerProcess;

use super::crew::{Crew, Member};
use super::network::{CHUNKSERVERS, MASTERS, Network};
use crate::cluster::AS_GFS;
use crate::measure::wait_for;
use crate::report::Setup;

const PORT: u16 = 7700;
const START_LIMIT: Duration = Duration::from_secs(120);

/// Dropping it kills the servers.
pub struct Testbed {
    pub client: Client,
    /// By address.
    chunkservers: Vec<(String, ServerProcess)>,
    masters: Vec<(String, ServerProcess)>,
    network: Network,
}

fn gfs(arguments: &[&str], dir: &Path) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.arg(AS_GFS).args(arguments).arg(dir).env_remove("GFS_CONFIG").env_remove("GFS_MASTER");
    Ok(command)
}

fn format(arguments: &[&str], dir: &Path) -> Result<serde_json::Value> {
    let output = gfs(&[&["format"], arguments, &["--json"]].concat(), dir)?.output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(serde_json::from_slice(&output.stdout)?)
}

impl Testbed {
    /// All settings are the defaults, except that repair does not wait for a dead server to return,
    /// and that a chunkserver has one unpinned shard and does not scrub: it shares the cores and the
    /// disk with 34 other processes.
    pub fn start(dir: &Path, chunk_bytes: Option<u64>) -> Result<Self> {
        let network = Network::new()?;
        let address = |index: usize| format!("{}:{PORT}", network.servers[index].ip());
        let folder = |index: usize| dir.join(format!("server-{index}"));
        let start = |index: usize, arguments: &[&str]| {
            let mut command = gfs(arguments, &folder(index))?;
            command.args(["--insecure", "--listen", &address(index)]);
            let log = folder(index).with_extension("log");
            let spawn = || ServerProcess::spawn(command, &log);
            let mut server = network.servers[index].namespace.enter(spawn)?;
            server.wait_until_listening().map(|()| (address(index), server))
        };

        let size = chunk_bytes.unwrap_or(gfs_schema::limits::CHUNK_BYTES_DEFAULT).to_string();
        let made = format(&["master", "--chunk-size", &size], &folder(0))?;
        let cluster = made["cluster"].as_str().context("`gfs format` named no cluster")?;
        for spare in 1..MASTERS {
            format(&["master", "--chunk-size", &size, "--cluster", cluster], &folder(spare))?;
        }
        let master = |index| start(index, &["master", "--repair-delay", "0s", "--dir"]);
        let masters = (0..MASTERS).map(master).collect::<Result<_>>()?;
        let addresses: Vec<_> = (0..MASTERS).map(address).collect();
        let connect = || Ok(Client::connect(Config::new(&addresses))?);
        let client = network.operator.namespace.enter(connect)?;
        for address in addresses[1..].iter().cloned() {
            client.administer(Order::AddMaster { address, voter: true })?;
        }
        let chunkserver = |index| {
            format(&["disk", "--cluster", cluster], &folder(index))?;
            let sharing = ["chunkserver", "--unpinned", "--shards", "1", "--scrub-rate", "0"];
            start(index, &[&sharing[..], &["--master", &addresses.join(","), "--disk"]].concat())
        };
        let chunkservers = (MASTERS..MASTERS + CHUNKSERVERS).map(chunkserver);
        let chunkservers = chunkservers.collect::<Result<_>>()?;
        wait_for("the chunkservers", START_LIMIT, || {
            let servers = client.status()?.servers;
            Ok(servers.iter().filter(|it| it.alive && !it.disks.is_empty()).count() == CHUNKSERVERS)
        })?;
        Ok(Self { client, chunkservers, masters, network })
    }

    pub fn crew(&self, clients: usize) -> Result<Crew> {
        let members = self.network.clients[..clients].iter().map(|host| {
            let command = Command::new(std::env::current_exe()?);
            host.namespace.enter(|| Member::start(&host.ip(), command))
        });
        let masters: Vec<_> = self.masters.iter().map(|(address, _)| address.clone()).collect();
        Crew::connect(members.collect::<Result<_>>()?, &masters)
    }

    pub fn setup(&self) -> Result<Setup> {
        Setup::of(&self.client.status()?)
    }

    /// By `kill -9`.
    pub fn kill(&mut self, address: &str) {
        self.chunkservers.retain(|(own, _)| own != address);
    }
}
