//! `gfs admin backup`, `restore` and `drop-quarantine`.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use gfs_client::cluster::Order;
use gfs_control::Backup;
use gfs_host::Logged;
use serde_json::{Value, json};

use crate::config::ClusterFlags;
use crate::escape::Escaped;
use crate::failure::Usage;
use crate::output::{Output, count};
use crate::server::on_host;

#[derive(clap::Subcommand)]
pub enum Backups {
    /// Save all metadata in a new local file; with --shadow, also while no master leads
    Backup { file: PathBuf },
    /// Make an empty folder the cluster's only master, from a backup. Stop the old masters first
    Restore {
        file: PathBuf,
        dir: PathBuf,
        /// Start the new epoch well above this number, which a rollback alarm names
        #[arg(long, value_name = "N", default_value = "0")]
        epoch_above: u64,
    },
    /// Delete the chunks that a restore has quarantined, which cannot be undone
    DropQuarantine {
        /// Without this, nothing is deleted
        #[arg(long)]
        confirm: bool,
    },
}

impl Backups {
    pub fn run(self, flags: &ClusterFlags, out: &mut Output) -> Result<()> {
        match self {
            Self::Backup { file } => back_up(&file, flags, out),
            Self::Restore { file, dir, epoch_above } => restore(&file, &dir, epoch_above, out),
            Self::DropQuarantine { confirm } => {
                let warning = "this deletes the only copies of files that the backup lacks, even \
                               if the lost metadata turns up. To go ahead, add --confirm";
                ensure!(confirm, Usage(warning.into()));
                flags.connect()?.administer(Order::DropQuarantine)?;
                if out.wants_json() {
                    return out.json(&json!({}));
                }
                out.line("the quarantined chunks are being deleted; follow it with `gfs status`")
            }
        }
    }
}

/// What a backup holds, for programs and for people.
fn describe(backup: &Backup) -> (Value, String) {
    let (cluster, counts) = (backup.cluster.to_string(), backup.counts());
    let (files, chunks) = (count(counts.files, "file"), count(counts.chunks, "chunk"));
    let text = format!("the cluster {cluster}, with {files} and {chunks}");
    (json!({ "cluster": cluster, "files": counts.files, "chunks": counts.chunks }), text)
}

fn back_up(file: &Path, flags: &ClusterFlags, out: &mut Output) -> Result<()> {
    let (name, config) = (Escaped::local(file).to_string(), flags.config()?);
    ensure!(fs::symlink_metadata(file).is_err(), "{name}: exists already: choose another name");
    // This fails at once if no master listens, as every command does.
    flags.connect()?;
    let security = config.security()?;
    let taking = Backup::take(config.masters, config.shadow, config.deadline, &security);
    let backup = on_host(async { Ok(taking.await?) })?;
    write_durably(file, backup.bytes()).context(name.clone())?;
    let (report, text) = describe(&backup);
    if out.wants_json() { out.json(&report) } else { out.line(format_args!("{name} holds {text}")) }
}

/// A file that a crash leaves unfinished lacks the trailer of a backup, and is never restored.
/// It holds every name and every tiny file, so only its owner may read it.
fn write_durably(path: &Path, bytes: &[u8]) -> std::io::Result<()> {
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    let written = file.write_all(bytes).and_then(|()| file.sync_all());
    written
        .inspect_err(|_| fs::remove_file(path).or_warn("cannot remove the unfinished backup"))?;
    let folder = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    File::open(folder.unwrap_or(Path::new(".")))?.sync_all()
}

fn restore(file: &Path, dir: &Path, epoch_above: u64, out: &mut Output) -> Result<()> {
    let name = || Escaped::local(file).to_string();
    let bytes = fs::read(file).with_context(name)?;
    let ((mut report, text), epoch) = on_host(async {
        let backup = Backup::parse(bytes.into()).await.with_context(name)?;
        Ok((describe(&backup), backup.restore(dir, epoch_above).await?))
    })?;
    if out.wants_json() {
        report["epoch"] = epoch.into();
        return out.json(&report);
    }
    let dir = Escaped::local(dir);
    out.line(format_args!("{dir} is the only master of {text}, in the epoch {epoch}"))?;
    out.line("Next, with every old master stopped, and at an address that the chunkservers know:")?;
    out.line(format_args!("  gfs master --dir {dir} --listen ADDR"))?;
    out.line("Then: gfs fsck, and gfs admin add-master for each further master")
}
