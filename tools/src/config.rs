//! How a command finds its cluster.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use gfs_client::blocking::Client;
use gfs_client::{Config, ErrorKind};

use crate::units::parse_interval;

#[derive(clap::Args)]
#[command(next_help_heading = "Common options")]
pub struct ClusterFlags {
    /// A client.toml that names the cluster [env: GFS_CONFIG]
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Some of the masters, or one name for several [env: GFS_MASTER] [default: that of `gfs dev`]
    #[arg(long, global = true, value_name = "ADDR,…", value_delimiter = ',', value_parser = parse_address)]
    master: Vec<String>,
    /// How long to retry an operation that makes no progress [default: 60s]
    #[arg(long, global = true, value_name = "TIME", value_parser = parse_interval)]
    deadline: Option<Duration>,
    /// Read from any master, also while none leads; the answer may be out of date
    #[arg(long, global = true)]
    shadow: bool,
}

impl ClusterFlags {
    pub fn config(&self) -> Result<Config> {
        let mut config = match &self.config {
            Some(path) => Config::from_file(path)?,
            None if self.master.is_empty() => Config::from_env()?,
            None => Config::new(&self.master),
        };
        config.deadline = self.deadline.unwrap_or(config.deadline);
        config.shadow |= self.shadow;
        Ok(config)
    }

    pub fn connect(&self) -> Result<Client> {
        Client::connect(self.config()?).map_err(|error| match error.kind() {
            ErrorKind::Unavailable => anyhow::anyhow!(
                "{error}. If you have no cluster there, start one with `gfs dev`, or name yours \
                 with --master or --config"
            ),
            _ => error.into(),
        })
    }
}

pub fn parse_address(text: &str) -> Result<String, &'static str> {
    match text.trim().rsplit_once(':') {
        Some((host, port)) if !host.is_empty() && port.parse::<u16>().is_ok() => {
            Ok(text.trim().into())
        }
        _ => Err("expected host:port, such as 127.0.0.1:7700"),
    }
}
