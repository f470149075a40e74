//! What a development cluster is made of, and the commands that make and start its servers.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};
use gfs_schema::ClusterId;
use gfs_schema::limits::CHUNK_BYTES_DEFAULT;

use super::{Port, Role, Server};

pub(super) const PORT_DEFAULT: u16 = 7700;

#[derive(Clone, Debug)]
pub struct DevOptions {
    /// A program that passes its arguments after `prefix` to [`crate::main`].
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
            master_args: Vec::new(),
            chunkserver_args: Vec::new(),
        }
    }

    /// The port of the server at `index`, given the servers of the last run.
    pub(super) fn port_of(&self, index: usize, earlier: &[Server]) -> Result<Port> {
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

    pub(super) fn master(&self, dir: PathBuf, addr: String) -> Server {
        let mut command = self.argv(&["master", "--dir", text(&dir), "--listen", &addr]);
        command.push("--dev-timers".into());
        command.extend(self.master_args.iter().cloned());
        Server { role: Role::Master, addr, http: None, pid: 0, dir, command }
    }

    pub(super) fn chunkserver(&self, dir: PathBuf, addr: String, master: &str) -> Server {
        let mut command = self.argv(&[
            "chunkserver",
            "--unpinned",
            "--disk",
            text(&dir),
            "--listen",
            &addr,
            "--master",
            master,
        ]);
        command.extend(self.chunkserver_args.iter().cloned());
        Server { role: Role::Chunkserver, addr, http: None, pid: 0, dir, command }
    }

    /// The first makes the cluster, and the others are its spares.
    pub(super) fn format_masters(&self, masters: &[Server]) -> Result<()> {
        let size = self.chunk_bytes.unwrap_or(CHUNK_BYTES_DEFAULT).to_string();
        let format = |master: &Server, more: &[&str]| {
            self.run(
                &[&["format", "master", text(&master.dir), "--chunk-size", &size], more].concat(),
            )
        };
        let made: serde_json::Value = serde_json::from_slice(&format(&masters[0], &["--json"])?)?;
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

/// Runs `argv`, out of reach of the variables that point at some other cluster.
pub(super) fn command_of(argv: &[String]) -> Command {
    let mut command = Command::new(&argv[0]);
    command.args(&argv[1..]).env_remove("GFS_CONFIG").env_remove("GFS_MASTER");
    command
}

fn text(path: &Path) -> &str {
    path.to_str().expect("the cluster's folder was checked")
}
