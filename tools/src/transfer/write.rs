//! `gfs write` and `gfs truncate`: changing a file in place.

use anyhow::Result;
use gfs_client::blocking::Client;

use super::{Progress, open_or_create, upload};
use crate::path::GfsPath;
use crate::units::parse_size;

#[derive(clap::Args)]
pub struct Write {
    /// A file in the cluster, which is created if it is missing
    path: GfsPath,
    /// Where the first byte goes. A gap before it reads as zeros
    #[arg(long, value_name = "N", value_parser = parse_size)]
    offset: u64,
}

impl Write {
    pub fn run(self, client: &Client) -> Result<()> {
        let file = open_or_create(client, &self.path)?;
        upload(
            std::io::stdin().lock(),
            "standard input",
            &file,
            self.offset,
            &Progress::new(None),
        )?;
        Ok(file.close()?)
    }
}

#[derive(clap::Args)]
pub struct Truncate {
    /// A file in the cluster
    path: GfsPath,
    /// The new size. What is cut off does not go to the trash
    #[arg(long, value_name = "N", value_parser = parse_size)]
    size: u64,
}

impl Truncate {
    pub fn run(self, client: &Client) -> Result<()> {
        Ok(client.open(&self.path)?.set_len(self.size)?)
    }
}
