//! `gfs locate`.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use gfs_client::blocking::Client;
use gfs_client::cluster::{Condition, DiskId, Location, Replica, Version};
use serde_json::{Value, json};

use crate::output::{Output, count, with_name};
use crate::path::GfsPath;

#[derive(clap::Args)]
pub struct Locate {
    /// A file in the cluster
    path: GfsPath,
}

struct Copy<'a> {
    replica: &'a Replica,
    version: Version,
    state: &'static str,
    /// The path on the chunkserver's machine. It is unknown if the master has not heard from the
    /// disk.
    file: Option<String>,
}

impl Locate {
    pub fn run(self, client: &Client, out: &mut Output) -> Result<()> {
        let (chunks, status) = (client.locate(client.resolve(&self.path)?)?, client.status()?);
        let folders: BTreeMap<_, _> = super::disks(&status)
            .map(|(_, disk)| (disk.info.id, Path::new(&disk.info.path)))
            .collect();
        if out.wants_json() {
            let chunks: Vec<_> = chunks.iter().map(|chunk| to_json(chunk, &folders)).collect();
            return out.json(&with_name(json!({ "chunks": chunks }), "path", self.path.as_ref()));
        }
        out.line(format_args!("{}: {}", self.path, count(chunks.len() as u64, "chunk")))?;
        for location in &chunks {
            let Location { chunk, start, length, .. } = location;
            let length = if chunk.closed { format!("length {length}") } else { "open".into() };
            let shared = if location.shared { "  shared" } else { "" };
            out.line(format_args!(
                "chunk {}  version {}  offset {start}  {length}{shared}",
                chunk.handle, chunk.version
            ))?;
            let (current, others) = copies(location, &folders);
            for Copy { replica, state, file, .. } in current.into_iter().chain(others) {
                out.line(format_args!(
                    "  {}  {state}  {}",
                    replica.address,
                    file.unwrap_or("?".into())
                ))?;
            }
        }
        Ok(())
    }
}

/// The current replicas, and the copies that are stale or out of reach.
fn copies<'a>(
    location: &'a Location,
    folders: &BTreeMap<DiskId, &Path>,
) -> (Vec<Copy<'a>>, Vec<Copy<'a>>) {
    let copy = |replica: &'a Replica, version| {
        let state = match location.others.iter().find(|other| other.replica.disk == replica.disk) {
            None => "current",
            Some(other) if other.condition == Condition::Damaged => "damaged",
            Some(other) if other.condition == Condition::Stale => "stale",
            Some(_) => "unreachable",
        };
        let file =
            folders.get(&replica.disk).map(|dir| gfs_store::chunk_file(dir, location.chunk.handle));
        Copy { replica, version, state, file: file.map(|file| file.display().to_string()) }
    };
    let others = location.others.iter().filter(|other| !location.replicas.contains(&other.replica));
    (
        location.replicas.iter().map(|replica| copy(replica, location.chunk.version)).collect(),
        others.map(|other| copy(&other.replica, other.version)).collect(),
    )
}

fn to_json(location: &Location, folders: &BTreeMap<DiskId, &Path>) -> Value {
    let list = |copies: Vec<Copy>| -> Vec<Value> {
        let object = |Copy { replica, version, state, file }| {
            json!({
                "addr": replica.address,
                "rack": replica.rack,
                "disk": replica.disk.to_string(),
                "version": version.0,
                "state": state,
                "file": file,
            })
        };
        copies.into_iter().map(object).collect()
    };
    let (current, others) = copies(location, folders);
    json!({
        "handle": location.chunk.handle.to_string(),
        "version": location.chunk.version.0,
        "offset": location.start,
        "length": location.length,
        "open": !location.chunk.closed,
        "shared": location.shared,
        "replicas": list(current),
        "others": list(others),
    })
}
