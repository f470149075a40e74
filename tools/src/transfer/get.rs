//! `gfs get`.

use std::ffi::OsStr;
use std::fs;
use std::io::{ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use gfs_client::Metadata;
use gfs_client::blocking::{Client, File};

use super::folder::Folder;
use super::local_draft::LocalDraft;
use super::{Progress, download, get_tree, interrupt};
use crate::escape::Escaped;
use crate::failure::{AtLocal, Usage};
use crate::output::Output;
use crate::path::{GfsPath, last_name};

#[derive(clap::Args)]
pub struct Get {
    /// Copy a directory, with the symbolic links in it as links
    #[arg(short, long)]
    recursive: bool,
    /// A file or directory in the cluster
    path: GfsPath,
    /// The copy, or - for standard output. A file that is there is replaced in one step
    local: PathBuf,
}

impl Get {
    pub fn run(self, client: &Client, out: &mut Output) -> Result<()> {
        let metadata = client.stat(&self.path)?;
        if metadata.is_dir() && !self.recursive {
            bail!("{}: is a directory. Copy it with `gfs get -r`", self.path);
        }
        if self.local == Path::new("-") || self.local == Path::new("/dev/stdout") {
            ensure!(
                !metadata.is_dir(),
                Usage(format!("{}: a directory needs a local name", self.path))
            );
            return download(&client.open(&self.path)?, 0..u64::MAX, |part| out.data(part));
        }
        let typed = self.local.as_os_str().as_bytes();
        ensure!(!typed.is_empty(), Usage("the copy needs a name".into()));
        let inside = typed.ends_with(b"/")
            || last_name(typed).is_none()
            || (!metadata.is_dir() && self.local.is_dir());
        let name = self.path.name().filter(|_| inside).map(OsStr::from_bytes);
        let local = name.map_or(self.local.clone(), |name| self.local.join(name));
        let progress = Progress::new(metadata.is_file().then_some(metadata.size));
        interrupt::watch()?;
        if metadata.is_dir() {
            get_tree::run(client, &self.path, &metadata, &local, &progress)?;
        } else {
            get_one(client, client.open(&self.path)?, &metadata, &local, &progress)?;
        }
        progress.finish(out)
    }
}

/// A symbolic link at `local` is followed, as `cp` does.
fn get_one(
    client: &Client,
    source: File,
    metadata: &Metadata,
    local: &Path,
    progress: &Progress,
) -> Result<()> {
    let local = match fs::metadata(local) {
        // A device or a pipe cannot be replaced, only fed.
        Ok(old) if !old.is_file() => {
            let mut device = fs::OpenOptions::new().write(true).open(local).at(local)?;
            download(&source, 0..u64::MAX, |part| {
                progress.add_bytes(part.len() as u64);
                device.write_all(part).at(local)
            })?;
            progress.add_file();
            return Ok(());
        }
        Ok(_) if local.is_symlink() => &local.canonicalize().at(local)?,
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(error).at(local),
        Err(_) if local.is_symlink() => {
            bail!("{}: not writing through a dangling symbolic link", Escaped::local(local))
        }
        _ => local,
    };
    let folder = Arc::new(Folder::open(local.parent().unwrap_or(local)).at(local)?);
    save(client, source, metadata, (&folder, local.file_name().unwrap_or_default()), progress)
}

/// `seen` is what had the name of `source` just before that was opened.
pub(super) fn save(
    client: &Client,
    source: File,
    seen: &Metadata,
    (folder, name): (&Arc<Folder>, &OsStr),
    progress: &Progress,
) -> Result<()> {
    let id = source.as_async().id();
    let mode = if id == seen.id { seen.mode } else { client.stat_id(id)?.mode };
    let mut draft = folder.about(name, LocalDraft::new(folder, name, mode))?;
    download(&source, 0..u64::MAX, |part| {
        progress.add_bytes(part.len() as u64);
        draft.write(part)
    })?;
    folder.about(name, draft.publish())?;
    progress.add_file();
    Ok(())
}
