//! `gfs cat`.

use anyhow::Result;
use gfs_client::blocking::Client;

use super::download;
use crate::output::Output;
use crate::path::GfsPath;
use crate::units::parse_size;

#[derive(clap::Args)]
pub struct Cat {
    /// A file in the cluster
    path: GfsPath,
    /// The first byte to print
    #[arg(long, value_name = "N", default_value = "0", value_parser = parse_size)]
    offset: u64,
    /// The most bytes to print [default: all the rest]
    #[arg(long, value_name = "N", value_parser = parse_size)]
    length: Option<u64>,
}

impl Cat {
    pub fn run(self, client: &Client, out: &mut Output) -> Result<()> {
        let end = self.offset.saturating_add(self.length.unwrap_or(u64::MAX));
        download(&client.open(&self.path)?, self.offset..end, |part| out.data(part))
    }
}
