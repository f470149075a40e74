//! What a development cluster is made of, and the commands that make and start its servers.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};
use gfs_authority::Wanted;
use gfs_schema::ClusterId;
use gfs_schema::limits::CHUNK_BYTES_DEFAULT;

use gfs_wire::security;

use super::folder::Folder;
use super::{Port, Role, Server};

const PORT_DEFAULT: u16 = 7700;

#[derive(Clone, Debug)]
pub struct DevOptions {
    /// A program that behaves as `gfs` with its arguments after `prefix`.
    pub program: PathBuf,
    pub prefix: Vec<String>,
    pub dir: PathBuf,
    /// `None` is as many as last time, or 1.
    pub masters: Option<usize>,
    /// `None` is as many as last time, or 3.
    pub chunkservers: Option<usize>,
    /// `None` is what it was formatted with, or 64 MiB.
    pub chunk_bytes: Option<u64>,
    /// The first master's port, which the others follow. `Some(0)` is the ports of last
    /// time or free ones, and `None` the ports of last time or 7700.
    pub port: Option<u16>,
    /// Whether a new cluster has credentials and TLS.
    pub secure: bool,
    /// More flags for `gfs master`.
    pub master_args: Vec<String>,
    /// More flags for each `gfs chunkserver`.
    pub chunkserver_args: Vec<String>,
}

impl DevOptions {
    /// The default cluster, on free ports.
    pub fn new(program: impl Into<PathBuf>, dir: impl Into<PathBuf>) -> Self {
        Self {
            program: program.into(),
            prefix: Vec::new(),
            dir: dir.into(),
            masters: None,
            chunkservers: None,
            chunk_bytes: None,
            port: Some(0),
            secure: false,
            master_args: Vec::new(),
            chunkserver_args: Vec::new(),
        }
    }

    /// The port and the HTTP port of the server at `index`, given the servers of the last run.
    pub(super) fn ports_of(&self, index: usize, earlier: &[Server]) -> Result<[Port; 2]> {
        let http = earlier.get(index).and_then(Server::http_port).map(Port::fixed);
        Ok([self.port_of(index, earlier)?, http.map_or_else(Port::free, Ok)?])
    }

    fn port_of(&self, index: usize, earlier: &[Server]) -> Result<Port> {
        let kept = earlier.get(index).and_then(Server::port);
        let first = match (self.port, kept) {
            (None | Some(0), Some(kept)) => return Ok(Port::fixed(kept)),
            (Some(0), None) => return Port::free(),
            (None, None) => earlier.first().and_then(Server::port).unwrap_or(PORT_DEFAULT),
            (Some(first), _) => first,
        };
        let number = u16::try_from(usize::from(first) + index);
        Ok(Port::fixed(number.context("the ports would pass 65535: choose a lower --port")?))
    }

    pub(super) fn server(
        &self,
        role: Role,
        dir: PathBuf,
        ports: &[Port; 2],
        folder: &Folder,
        masters: &str,
    ) -> Result<Server> {
        let [addr, http] = ports.each_ref().map(Port::address);
        let mut server = Server { role, addr, http, pid: 0, dir, command: Vec::new() };
        let (dir, requests) = (text(&server.dir), server.request_log());
        let (own, more, kind) = match role {
            Role::Master => (
                vec!["master", "--dev-timers", "--dir", dir],
                &self.master_args,
                security::Role::Master,
            ),
            Role::Chunkserver => {
                let own = vec!["chunkserver", "--unpinned", "--disk", dir, "--master", masters];
                (own, &self.chunkserver_args, security::Role::Chunkserver)
            }
        };
        let shared =
            ["--listen", &server.addr, "--http", &server.http, "--request-log", text(&requests)];
        let mut command = self.argv(&[&own[..], &shared].concat());
        let name = dir.rsplit('/').next().unwrap_or_default();
        if let Some(credential) = folder.credential(Wanted::new(kind, name).at("127.0.0.1"))? {
            command.extend(["--credential", text(&credential)].map(String::from));
        }
        command.extend(more.iter().cloned());
        server.command = command;
        Ok(server)
    }

    /// The first makes the cluster, and the others are its spares.
    pub(super) fn format_masters(
        &self,
        masters: &[Server],
        credential: Option<&Path>,
    ) -> Result<()> {
        let size = self.chunk_bytes.unwrap_or(CHUNK_BYTES_DEFAULT).to_string();
        let format = |master: &Server, more: &[&str]| {
            self.run(
                &[&["format", "master", text(&master.dir), "--chunk-size", &size], more].concat(),
            )
        };
        let mut founding = vec!["--first", "--json"];
        founding.extend(credential.iter().flat_map(|path| ["--credential", text(path)]));
        let made: serde_json::Value = serde_json::from_slice(&format(&masters[0], &founding)?)?;
        let cluster = made["cluster"].as_str().context("`gfs format` named no cluster")?;
        masters[1..].iter().try_for_each(|spare| format(spare, &["--cluster", cluster]).map(drop))
    }

    pub(super) fn format_disk(&self, dir: &Path, cluster: ClusterId) -> Result<()> {
        self.run(&["format", "disk", text(dir), "--cluster", &cluster.to_string()]).map(drop)
    }

    fn argv(&self, args: &[&str]) -> Vec<String> {
        let start = [self.program.display().to_string()].into_iter().chain(self.prefix.clone());
        start.chain(args.iter().map(|&arg| arg.into())).collect()
    }

    fn run(&self, args: &[&str]) -> Result<Vec<u8>> {
        let output = command_of(&self.argv(args)).output();
        let output = output.with_context(|| self.program.display().to_string())?;
        if !output.status.success() {
            let errors = String::from_utf8_lossy(&output.stderr);
            let last = errors.lines().last().unwrap_or("formatting failed");
            bail!("{}", last.trim_start_matches("gfs: "));
        }
        Ok(output.stdout)
    }
}

/// Runs `argv`, out of reach of the variables that are meant for some other cluster.
pub(super) fn command_of(argv: &[String]) -> Command {
    let mut command = Command::new(&argv[0]);
    forget_settings(command.args(&argv[1..]), &["GFS_LOG", "GFS_LOG_FORMAT", "GFS_IO"]);
    command
}

fn forget_settings(command: &mut Command, kept: &[&str]) {
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    for name in names.filter(|name| name.starts_with("GFS_") && !kept.contains(&&**name)) {
        command.env_remove(name);
    }
}

fn text(path: &Path) -> &str {
    path.to_str().expect("the cluster's folder was checked")
}
