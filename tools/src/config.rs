//! How a command finds its cluster.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use gfs_client::blocking::Client;
use gfs_client::{Config, ErrorKind};
pub use gfs_settings::parse_address;

use crate::units::parse_interval;

#[derive(clap::Args)]
#[command(next_help_heading = "Common options")]
pub struct ClusterFlags {
    /// A file of settings: a client.toml, or a server's own [env: GFS_CONFIG]
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Some of the masters, or one name for several [env: GFS_MASTER] [default: that of `gfs dev`]
    #[arg(long = "master", global = true, value_name = "ADDR,…", value_delimiter = ',', value_parser = parse_address)]
    masters: Vec<String>,
    /// The credential to show, in a secure cluster [env: GFS_CREDENTIAL]
    #[arg(long, global = true, value_name = "FILE")]
    credential: Option<PathBuf>,
    /// How long to retry an operation that makes no progress [default: 60s]
    #[arg(long, global = true, value_name = "TIME", value_parser = parse_interval)]
    deadline: Option<Duration>,
    /// How long to wait at first for each silent master [default: 3s]
    #[arg(long, global = true, value_name = "TIME", value_parser = parse_interval)]
    connect_timeout: Option<Duration>,
    /// Read from any master, also while none leads; the answer may be out of date
    #[arg(long, global = true)]
    shadow: bool,
    /// The file and the variables have been turned into flags already.
    #[arg(skip)]
    pub are_complete: bool,
}

/// The file that `--config` names, or else `GFS_CONFIG`.
pub fn file_of(flag: Option<&PathBuf>) -> Option<PathBuf> {
    let variable = || std::env::var_os("GFS_CONFIG").filter(|it| !it.is_empty()).map(PathBuf::from);
    flag.cloned().or_else(variable)
}

impl ClusterFlags {
    pub fn file(&self) -> Option<PathBuf> {
        file_of(self.config.as_ref())
    }

    pub fn config(&self) -> Result<Config> {
        let mut config = match self.file() {
            _ if self.are_complete => Config::default(),
            Some(path) => Config::from_file(path)?.with_env()?,
            None => Config::default().with_env()?,
        };
        if !self.masters.is_empty() {
            config.masters = self.masters.clone();
        }
        config.credential = self.credential.clone().or(config.credential);
        config.deadline = self.deadline.unwrap_or(config.deadline);
        config.connect_timeout = self.connect_timeout.unwrap_or(config.connect_timeout);
        config.shadow |= self.shadow;
        Ok(config)
    }

    pub fn connect(&self) -> Result<Client> {
        Client::connect(self.config()?).map_err(|error| {
            let next_step = match error.kind() {
                ErrorKind::Unavailable if error.is_leaderless() => {
                    "A majority of the masters must run. Until then, --shadow can read"
                }
                ErrorKind::Unavailable => {
                    "If you have no cluster there, start one with `gfs dev`, or name yours with \
                     --master or --config"
                }
                ErrorKind::PermissionDenied => "Check the credential",
                _ => return error.into(),
            };
            anyhow::anyhow!("{error}. {next_step}")
        })
    }
}
