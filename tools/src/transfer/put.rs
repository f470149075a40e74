//! `gfs put`.

use std::fs;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use gfs_client::blocking::Client;
use walkdir::{DirEntry, WalkDir};

use super::{FILES_AT_ONCE, Progress, upload};
use crate::escape::Escaped;
use crate::failure::{AtLocal, Usage};
use crate::output::Output;
use crate::path::GfsPath;
use crate::pool;

#[derive(clap::Args)]
pub struct Put {
    /// Copy a folder, skipping and naming its symbolic links and special files
    #[arg(short, long)]
    recursive: bool,
    /// With -r, copy what symbolic links point to
    #[arg(short = 'L', long, requires = "recursive")]
    dereference: bool,
    /// A local file or folder, or - for standard input
    local: PathBuf,
    /// The copy. A file that is there is replaced in one step, and goes to the trash
    path: GfsPath,
}

impl Put {
    pub fn run(self, client: &Client, out: &mut Output) -> Result<()> {
        if self.local == Path::new("-") {
            ensure!(
                !self.path.slash,
                Usage(format!("{}: standard input needs a file name", self.path))
            );
            let progress = Progress::new(None);
            store(client, io::stdin().lock(), "standard input", &self.path, &progress)?;
            return progress.finish(out);
        }
        let metadata = fs::metadata(&self.local).at(&self.local)?;
        let name = self.local.file_name().unwrap_or_default().as_bytes();
        let progress = Progress::new(metadata.is_file().then_some(metadata.len()));
        if !metadata.is_dir() {
            put_file(client, &self.local, &self.path.destination(client, name)?, &progress)?;
        } else if self.recursive {
            let top = self.path.join(if self.path.slash { name } else { b"" });
            self.put_tree(client, &top, &progress)?;
        } else {
            bail!("{}: is a folder. Copy it with `gfs put -r`", Escaped::local(&self.local));
        }
        progress.finish(out)
    }

    fn put_tree(&self, client: &Client, top: &GfsPath, progress: &Progress) -> Result<()> {
        client.create_dir_all(top)?;
        let entries = WalkDir::new(&self.local).min_depth(1).follow_links(self.dereference);
        let destination = |entry: &DirEntry| {
            let relative = entry.path().strip_prefix(&self.local).expect("it is inside");
            top.join(relative.as_os_str().as_bytes())
        };
        // A directory is made before the next entry is taken, so that it is there for its files.
        let files = entries.into_iter().filter_map(|entry| {
            let made = match entry {
                Ok(entry) if entry.file_type().is_dir() => {
                    client.create_dir_all(destination(&entry)).map_err(Into::into)
                }
                Ok(entry) => return Some(Ok(entry)),
                Err(error) => Err(anyhow!("{error}")),
            };
            progress.carry_on(made).err().map(Err)
        });
        pool::for_each(FILES_AT_ONCE, files, |entry| {
            let (kind, name) = (entry.file_type(), Escaped::local(entry.path()));
            if kind.is_symlink() {
                progress.skip(format_args!("{name}: skipped a symbolic link (-L follows them)"));
            } else if !kind.is_file() {
                progress.skip(format_args!("{name}: skipped a special file"));
            } else {
                progress.carry_on(put_file(
                    client,
                    entry.path(),
                    &destination(&entry),
                    progress,
                ))?;
            }
            Ok(())
        })
    }
}

fn put_file(client: &Client, local: &Path, path: &GfsPath, progress: &Progress) -> Result<()> {
    let source = fs::File::open(local).at(local)?;
    store(client, source, &Escaped::local(local).to_string(), path, progress)
}

fn store(
    client: &Client,
    mut source: impl Read,
    name: &str,
    path: &GfsPath,
    progress: &Progress,
) -> Result<()> {
    let (mut start, tiny_bytes_max) = (Vec::new(), client.tiny_bytes_max());
    source
        .by_ref()
        .take(tiny_bytes_max as u64 + 1)
        .read_to_end(&mut start)
        .context(name.to_owned())?;
    if start.len() <= tiny_bytes_max {
        client.put(path, &start)?;
        progress.add_bytes(start.len() as u64);
        progress.add_file();
        return Ok(());
    }
    let (source, draft) = (start.chain(source), client.draft(path)?);
    if let Err(error) = upload(source, name, &draft, 0, progress).and_then(|()| Ok(draft.sync()?)) {
        // Dropping it would do the same, but the process may end first.
        let _ = draft.discard();
        return Err(error);
    }
    draft.publish()?;
    progress.add_file();
    Ok(())
}
