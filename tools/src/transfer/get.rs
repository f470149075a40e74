//! `gfs get`.

use std::ffi::OsStr;
use std::fs;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Result, bail, ensure};
use gfs_client::Metadata;
use gfs_client::blocking::{Client, File};

use super::local_draft::{LocalDraft, sync_name};
use super::{FILES_AT_ONCE, Progress, download};
use crate::failure::{AtLocal, Usage};
use crate::output::Output;
use crate::path::GfsPath;
use crate::{pool, walk};

#[derive(clap::Args)]
pub struct Get {
    /// Copy a directory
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
            return copy(client.open(&self.path)?, &self.path, |part| out.data(part));
        }
        let inside = self.local.as_os_str().as_bytes().ends_with(b"/")
            || self.local.file_name().is_none()
            || (metadata.is_file() && self.local.is_dir());
        let name = OsStr::from_bytes(self.path.name().unwrap_or_default());
        let local = if inside { self.local.join(name) } else { self.local.clone() };
        let progress = Progress::new(metadata.is_file().then_some(metadata.size));
        if metadata.is_dir() {
            self.get_tree(client, metadata, &local, &progress)?;
        } else if fs::metadata(&local).is_ok_and(|old| !old.is_file()) {
            // A device or a pipe cannot be replaced, only fed.
            let mut device = fs::OpenOptions::new().write(true).open(&local).at(&local)?;
            save(client.open(&self.path)?, &self.path, &mut device, &local, &progress)?;
            progress.add_file();
        } else {
            get_file(client, &self.path, &local.canonicalize().unwrap_or(local), &progress)?;
        }
        progress.finish(out)
    }

    fn get_tree(
        &self,
        client: &Client,
        metadata: Metadata,
        top: &Path,
        progress: &Progress,
    ) -> Result<()> {
        // A folder is made before the next entry is taken, so that it is there for its files.
        let visit = |entry: Result<(GfsPath, Metadata)>| {
            let (path, metadata) = entry?;
            let relative = Path::new(OsStr::from_bytes(path.below(&self.path)));
            let stays_inside =
                relative.components().all(|part| matches!(part, Component::Normal(_)));
            ensure!(stays_inside, "{path}: no local file can have this name");
            let local = top.join(relative);
            if metadata.is_file() {
                return Ok(Some((path, local)));
            }
            if !metadata.is_dir() {
                progress.skip(format_args!("{path}: skipped a symbolic link or a special file"));
                return Ok(None);
            }
            fs::create_dir_all(&local).and_then(|()| sync_name(&local)).at(&local)?;
            Ok(None)
        };
        let files =
            walk::tree(client, &self.path, metadata).filter_map(|entry| visit(entry).transpose());
        pool::for_each(FILES_AT_ONCE, files, |(path, local)| {
            progress.carry_on(get_file(client, &path, &local, progress))
        })
    }
}

fn get_file(client: &Client, path: &GfsPath, local: &Path, progress: &Progress) -> Result<()> {
    let source = client.open(path)?;
    let mut draft = LocalDraft::new(local).at(local)?;
    save(source, path, &mut draft.file, local, progress)?;
    draft.publish().at(local)?;
    progress.add_file();
    Ok(())
}

fn save(
    source: File,
    path: &GfsPath,
    sink: &mut fs::File,
    local: &Path,
    progress: &Progress,
) -> Result<()> {
    copy(source, path, |part| {
        progress.add_bytes(part.len() as u64);
        sink.write_all(part).at(local)
    })
}

/// Gives `sink` as many bytes as the file had when it was opened.
fn copy(mut source: File, path: &GfsPath, sink: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    let size = source.size()?;
    let end = download(&mut source, 0..size, sink)?;
    ensure!(end == size, "{path}: it was truncated while it was being read. Try again");
    Ok(())
}
