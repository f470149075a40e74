//! `gfs find`.

use anyhow::Result;
use gfs_client::Bytes;
use gfs_client::blocking::Client;
use gfs_schema::limits::LIST_ENTRIES_MAX;

use super::list::Style;
use crate::output::Output;
use crate::path::GfsPath;

#[derive(clap::Args)]
pub struct Find {
    /// Show each match as `gfs ls -l` does
    #[arg(short, long)]
    long: bool,
    /// A whole path with *, **, ?, [a-z] or {a,b} in it. Quote it, or the shell expands it
    #[arg(value_parser = parse_glob)]
    glob: String,
}

impl Find {
    pub fn run(self, client: &Client, out: &mut Output) -> Result<()> {
        let style = Style { long: self.long, whole_path: true };
        let mut next = Some(Bytes::new());
        while let Some(after) = next {
            let page = client.find_page(&self.glob, after, LIST_ENTRIES_MAX)?;
            for entry in page.entries {
                style.show(client, &GfsPath::from_cluster(&entry.name), entry.metadata, out)?;
            }
            out.flush()?;
            next = page.next;
        }
        if out.wants_json() { out.end_list() } else { Ok(()) }
    }
}

fn parse_glob(text: &str) -> Result<String, &'static str> {
    match text.starts_with('/') {
        true => Ok(text.into()),
        false => Err("a glob matches whole paths, so it starts with /, as in '/**/*.log'"),
    }
}
