//! `gfs init`: everything that a secure cluster starts from, in one folder. It touches no other machine.

mod host;

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use gfs_authority::{Authority, Wanted};
use gfs_wire::security::Role;
use serde_json::json;

use crate::escape::Escaped;
use crate::failure::{AtLocal, Usage};
use crate::output::{Output, count, warn};
use crate::units::parse_chunk_size;
use host::Host;

/// The only place outside its own folders where the packaged unit lets a chunkserver write.
const DISKS_HOME: &str = "/srv/gfs";

#[derive(clap::Args)]
pub struct Init {
    /// A new folder for the cluster's secrets and config files
    dir: PathBuf,
    /// The machines that run a master: one, three or five
    #[arg(long = "masters", value_name = "HOST[:PORT],…", required = true, value_delimiter = ',')]
    #[arg(value_parser = |text: &str| Host::parse(text, 7700))]
    master_hosts: Vec<Host>,
    /// The machines that run a chunkserver, with their racks
    #[arg(long, value_name = "HOST[:PORT][/RACK],…", required = true, value_delimiter = ',')]
    #[arg(value_parser = |text: &str| Host::parse(text, 7701))]
    chunkservers: Vec<Host>,
    /// The folders that each chunkserver uses, one on each of its disks
    #[arg(
        long,
        value_name = "DIR,…",
        value_delimiter = ',',
        default_value = "/srv/gfs/disk1/data"
    )]
    disks: Vec<String>,
    /// The size of every chunk, which cannot be changed later
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = parse_chunk_size)]
    chunk_size: u64,
}

/// As a TOML value.
fn quoted(value: impl Into<toml::Value>) -> String {
    value.into().to_string()
}

/// Puts each value where the template has `@name@`.
fn fill(template: &str, values: &[(&str, &str)]) -> String {
    let value =
        |name| values.iter().find(|it| it.0 == name).expect("the template's names are known").1;
    template
        .split('@')
        .enumerate()
        .map(|(at, part)| if at % 2 == 1 { value(part) } else { part })
        .collect()
}

fn save(path: &Path, text: &str) -> Result<()> {
    fs::write(path, text).at(path)
}

impl Init {
    pub fn run(self, out: &mut Output) -> Result<()> {
        self.check()?;
        let dir = &self.dir;
        if fs::read_dir(dir).is_ok_and(|mut entries| entries.next().is_some()) {
            anyhow::bail!(
                "{}: it is not empty. To add a server, see `gfs admin issue`",
                Escaped::local(dir)
            );
        }
        self.advise();
        DirBuilder::new().recursive(true).mode(0o700).create(dir).at(dir)?;
        let authority = Authority::create(&dir.join("authority"))?;
        let masters = quoted(self.master_hosts.iter().map(Host::address).collect::<Vec<_>>());
        save(&dir.join("ca.crt"), &authority.certificate)?;
        authority.issue(Wanted::new(Role::Admin, "admin"), &dir.join("admin.pem"))?;
        save(
            &dir.join("client.toml"),
            &fill(include_str!("client.toml"), &[("masters", &masters)]),
        )?;
        for (role, hosts) in
            [(Role::Master, &self.master_hosts), (Role::Chunkserver, &self.chunkservers)]
        {
            hosts
                .iter()
                .try_for_each(|host| self.prepare_server(&authority, role, host, &masters))?;
        }
        self.prepare_monitor(&authority)?;
        self.report(&authority, out)
    }

    fn check(&self) -> Result<()> {
        for hosts in [&self.master_hosts, &self.chunkservers] {
            let twice = hosts
                .iter()
                .enumerate()
                .find(|(at, it)| hosts[..*at].iter().any(|other| other.name == it.name));
            if let Some((_, host)) = twice {
                return Err(Usage(format!(
                    "{} is named twice: a machine runs one server of each kind",
                    host.name
                ))
                .into());
            }
        }
        ensure!(
            [1, 3, 5].contains(&self.master_hosts.len()),
            Usage("name one, three or five masters".into())
        );
        ensure!(
            self.disks.iter().all(|it| it.starts_with('/')),
            Usage("--disks takes absolute paths".into())
        );
        Ok(())
    }

    fn advise(&self) {
        if self.chunkservers.len() < 3 {
            warn(
                "three copies need three chunkservers. With fewer, run `gfs setrep` on / before you write",
            );
        }
        for disk in self.disks.iter().filter(|disk| !Path::new(disk).starts_with(DISKS_HOME)) {
            warn(format_args!(
                "{disk} is outside {DISKS_HOME}: add it to the unit's ReadWritePaths with `systemctl edit gfs-chunkserver`"
            ));
        }
    }

    fn prepare_server(
        &self,
        authority: &Authority,
        role: Role,
        host: &Host,
        masters: &str,
    ) -> Result<()> {
        let (dir, kind) = (self.dir.join("hosts").join(host.label()), role.name());
        fs::create_dir_all(&dir).at(&dir)?;
        authority.issue(
            Wanted::new(role, &host.label()).at(&host.name),
            &dir.join(format!("{kind}.pem")),
        )?;
        let template = match role {
            Role::Master => include_str!("master.toml"),
            _ => include_str!("chunkserver.toml"),
        };
        let chunk_size = match self.chunk_size % (1 << 20) {
            0 => format!("{}MiB", self.chunk_size >> 20),
            _ => format!("{}KiB", self.chunk_size >> 10),
        };
        let values = [
            ("masters", masters),
            ("advertise", &quoted(host.address())),
            ("port", &host.port.to_string()),
            ("http_port", &host.http_port().to_string()),
            ("rack", &quoted(&*host.rack)),
            ("disks", &quoted(self.disks.clone())),
            ("chunk_size", &chunk_size),
        ];
        save(&dir.join(format!("{kind}.toml")), &fill(template, &values))
    }

    fn prepare_monitor(&self, authority: &Authority) -> Result<()> {
        let dir = self.dir.join("prometheus");
        fs::create_dir(&dir).at(&dir)?;
        authority.issue(Wanted::new(Role::Monitor, "prometheus"), &dir.join("monitor.pem"))?;
        let targets = |hosts: &[Host]| {
            json!(hosts.iter().map(Host::http_address).collect::<Vec<_>>()).to_string()
        };
        let values = [
            ("masters", &*targets(&self.master_hosts)),
            ("chunkservers", &targets(&self.chunkservers)),
        ];
        save(&dir.join("prometheus.yml"), &fill(include_str!("prometheus.yml"), &values))?;
        save(&dir.join("alerts.yml"), include_str!("../../deploy/alerts.yml"))?;
        save(&dir.join("ca.crt"), &authority.certificate)
    }

    fn report(&self, authority: &Authority, out: &mut Output) -> Result<()> {
        let (cluster, dir) = (authority.cluster.to_string(), Escaped::local(&self.dir));
        if out.wants_json() {
            let addresses = |hosts: &[Host]| hosts.iter().map(Host::address).collect::<Vec<_>>();
            let (masters, chunkservers) =
                (addresses(&self.master_hosts), addresses(&self.chunkservers));
            return out.json(
                &json!({ "cluster": cluster, "masters": masters, "chunkservers": chunkservers }),
            );
        }
        let masters = count(self.master_hosts.len() as u64, "master");
        let chunkservers = count(self.chunkservers.len() as u64, "chunkserver");
        out.line(format_args!(
            "{dir} holds the new cluster {cluster}, with {masters} and {chunkservers}:"
        ))?;
        let rows = [
            ["  hosts/", "what goes into /etc/gfs on each machine"],
            ["  client.toml, admin.pem", "for the administrator: set GFS_CONFIG to the former"],
            ["  authority/", "issues credentials. Keep it secret, and keep a copy"],
            ["  prometheus/", "a config that scrapes the cluster, with alert rules"],
            ["  ca.crt", "lets a browser trust the status page"],
        ];
        out.table(&rows.map(|row| row.map(String::from)))?;
        out.line("Next: follow the deployment guide, /usr/share/doc/gfs/deployment.md")
    }
}
