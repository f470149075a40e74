//! `gfs format`: the only way that a folder becomes a master's or a disk.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use gfs_schema::ClusterId;
use gfs_schema::limits::CHUNK_BYTES_DEFAULT;
use serde_json::{Value, json};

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
    Master(Master),
    /// Make an empty folder a disk of a cluster
    Disk {
        #[arg(value_name = "DIR")]
        folder: PathBuf,
        /// The id that `gfs format master` printed [default: the credential's, or ask the master]
        #[arg(long, value_name = "ID")]
        cluster: Option<ClusterId>,
    },
}

#[derive(clap::Args)]
struct Master {
    /// [default: the `dir` of --config]
    dir: PathBuf,
    /// The size of every chunk, which cannot be changed later [default: 64MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_chunk_size)]
    chunk_size: Option<u64>,
    /// Found the cluster that `gfs init` prepared. With a credential, any other master is one more
    #[arg(long, conflicts_with_all = ["join", "cluster"])]
    first: bool,
    /// Make one more master for a running cluster, to be added by `gfs admin add-master`
    #[arg(long, conflicts_with = "cluster")]
    join: bool,
    /// Like --join, without asking the cluster: give its id, and its --chunk-size
    #[arg(long, value_name = "ID")]
    cluster: Option<ClusterId>,
}

impl Format {
    pub fn run(self, flags: &ClusterFlags, out: &mut Output) -> Result<()> {
        let security = flags.config()?.security()?;
        let certified = security.identity().map(|own| own.cluster);
        // Whoever has a config file starts servers by it, as the deployment guide says.
        let advises = certified.is_none();
        let (report, lines) = match self.target {
            Target::Master(mut master) => {
                // A server may not ask as a client does, and its credential names the cluster.
                master.join &= !security.identity().is_some_and(|own| own.role.is_server());
                master.run(flags, certified)?
            }
            Target::Disk { folder, cluster } => match cluster.or(certified) {
                Some(cluster) => format_disk(&folder, cluster)?,
                None => format_disk(&folder, flags.connect()?.cluster().id)?,
            },
        };
        if out.wants_json() {
            return out.json(&report);
        }
        lines.iter().take(if advises { lines.len() } else { 1 }).try_for_each(|line| out.line(line))
    }
}

/// What was done, as JSON for programs, and as lines for people that include the next steps.
type Formatted = (Value, Vec<String>);

impl Master {
    fn run(self, flags: &ClusterFlags, certified: Option<ClusterId>) -> Result<Formatted> {
        let chunk_size = self.chunk_size.unwrap_or(CHUNK_BYTES_DEFAULT);
        match self.cluster.or(certified) {
            _ if self.join => {
                let cluster = *flags.connect()?.cluster();
                let agrees = self.chunk_size.is_none_or(|size| size == cluster.chunk_size);
                ensure!(agrees, "the cluster has chunks of {}", show_size(cluster.chunk_size));
                format_spare(&self.dir, cluster.id, cluster.chunk_size)
            }
            Some(cluster) if !self.first => format_spare(&self.dir, cluster, chunk_size),
            cluster => found(&self.dir, cluster, chunk_size),
        }
    }
}

fn found(dir: &Path, cluster: Option<ClusterId>, chunk_size: u64) -> Result<Formatted> {
    let cluster = on_host(async {
        Ok(match cluster {
            Some(cluster) => gfs_control::format_as(dir, cluster, chunk_size).await?,
            None => gfs_control::format(dir, chunk_size).await?,
        })
    })?;
    let (dir, size) = (Escaped::local(dir), show_size(chunk_size));
    let lines = vec![
        format!("{dir} holds the new cluster {cluster}, with chunks of {size}"),
        format!("Next: gfs master --dir {dir}"),
        format!("Then, for each disk: gfs format disk DIR --cluster {cluster}"),
    ];
    Ok((json!({ "cluster": cluster.to_string(), "chunk_size": chunk_size }), lines))
}

fn format_spare(dir: &Path, cluster: ClusterId, chunk_size: u64) -> Result<Formatted> {
    let member = on_host(async { Ok(gfs_control::format_spare(dir, cluster, chunk_size).await?) })?;
    let dir = Escaped::local(dir);
    let lines = vec![
        format!("{dir} is the master {member}, not yet a member of the cluster {cluster}"),
        format!("Next: gfs master --dir {dir} --listen ADDR"),
        "Then: gfs admin add-master ADDR, or gfs admin replace-master OLD ADDR".into(),
    ];
    let (cluster, master) = (cluster.to_string(), member.to_string());
    Ok((json!({ "cluster": cluster, "chunk_size": chunk_size, "master": master }), lines))
}

fn format_disk(dir: &Path, cluster: ClusterId) -> Result<Formatted> {
    let disk = on_host(async { Ok(gfs_store::format(dir, cluster).await?) })?;
    let dir = Escaped::local(dir);
    let lines = vec![
        format!("{dir} is the disk {disk} of the cluster {cluster}"),
        format!("Next: gfs chunkserver --disk {dir} --master ADDR"),
    ];
    Ok((json!({ "cluster": cluster.to_string(), "disk": disk.to_string() }), lines))
}
