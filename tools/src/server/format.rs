//! `gfs format`: the only way that a folder becomes a master's or a disk.

use std::path::{Path, PathBuf};

use anyhow::Result;
use gfs_schema::ClusterId;
use serde_json::json;

use super::on_host;
use crate::config::ClusterFlags;
use crate::escape::Escaped;
use crate::output::Output;
use crate::units::{parse_chunk_size, show_size};

#[derive(clap::Args)]
pub struct Format {
    #[command(subcommand)]
    target: Target,
}

#[derive(clap::Subcommand)]
enum Target {
    /// Make a new cluster, with its first master's data in an empty folder; or one more master
    Master {
        dir: PathBuf,
        /// The size of every chunk, which cannot be changed later
        #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = parse_chunk_size)]
        chunk_size: u64,
        /// Make one more master for a running cluster, to be added by `gfs admin add-master`
        #[arg(long, conflicts_with_all = ["chunk_size", "cluster"])]
        join: bool,
        /// Like --join, without asking the cluster: give its id, and its --chunk-size
        #[arg(long, value_name = "ID")]
        cluster: Option<ClusterId>,
    },
    /// Make an empty folder a disk of a cluster
    Disk {
        dir: PathBuf,
        /// The id that `gfs format master` printed [default: ask the master]
        #[arg(long, value_name = "ID")]
        cluster: Option<ClusterId>,
    },
}

impl Format {
    pub fn run(self, flags: &ClusterFlags, out: &mut Output) -> Result<()> {
        match self.target {
            Target::Master { dir, join: true, .. } => {
                let cluster = *flags.connect()?.cluster();
                format_spare(&dir, cluster.id, cluster.chunk_size, out)
            }
            Target::Master { dir, chunk_size, cluster: Some(cluster), .. } => {
                format_spare(&dir, cluster, chunk_size, out)
            }
            Target::Master { dir, chunk_size, .. } => {
                let cluster = on_host(async { Ok(gfs_control::format(&dir, chunk_size).await?) })?;
                if out.wants_json() {
                    return out.json(
                        &json!({ "cluster": cluster.to_string(), "chunk_size": chunk_size }),
                    );
                }
                let (dir, size) = (Escaped::local(&dir), show_size(chunk_size));
                out.line(format_args!(
                    "{dir} holds the new cluster {cluster}, with chunks of {size}"
                ))?;
                out.line(format_args!("Next: gfs master --dir {dir}"))?;
                out.line(format_args!(
                    "Then, for each disk: gfs format disk DIR --cluster {cluster}"
                ))
            }
            Target::Disk { dir, cluster } => {
                let cluster = match cluster {
                    Some(cluster) => cluster,
                    None => flags.connect()?.cluster().id,
                };
                let disk = on_host(async { Ok(gfs_store::format(&dir, cluster).await?) })?;
                if out.wants_json() {
                    return out.json(
                        &json!({ "cluster": cluster.to_string(), "disk": disk.to_string() }),
                    );
                }
                let dir = Escaped::local(&dir);
                out.line(format_args!("{dir} is the disk {disk} of the cluster {cluster}"))?;
                out.line(format_args!("Next: gfs chunkserver --disk {dir} --master ADDR"))
            }
        }
    }
}

fn format_spare(dir: &Path, cluster: ClusterId, chunk_size: u64, out: &mut Output) -> Result<()> {
    let member = on_host(async { Ok(gfs_control::format_spare(dir, cluster, chunk_size).await?) })?;
    if out.wants_json() {
        let (cluster, master) = (cluster.to_string(), member.to_string());
        return out
            .json(&json!({ "cluster": cluster, "chunk_size": chunk_size, "master": master }));
    }
    let dir = Escaped::local(dir);
    out.line(format_args!(
        "{dir} is the master {member}, not yet a member of the cluster {cluster}"
    ))?;
    out.line(format_args!("Next: gfs master --dir {dir} --listen ADDR"))?;
    out.line("Then: gfs admin add-master ADDR, or gfs admin replace-master OLD ADDR")
}
