//! `gfs put`.

use std::fs;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use gfs_client::blocking::Client;
use gfs_client::{Attributes, Metadata};

use super::interrupt::{self, Cleanup};
use super::unchanged::Unchanged;
use super::{Progress, put_tree, upload};
use crate::escape::Escaped;
use crate::failure::{AtLocal, Usage};
use crate::output::Output;
use crate::path::{GfsPath, if_found, last_name};
use crate::umask;

#[derive(clap::Args)]
pub struct Put {
    /// Copy a folder, with the symbolic links in it as links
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
        interrupt::watch()?;
        if self.local == Path::new("-") {
            ensure!(
                !self.path.slash,
                Usage(format!("{}: standard input needs a file name", self.path))
            );
            let (progress, old) =
                (Progress::new(None), if_found(client.look_up(&self.path, true))?);
            let copy = Copy { client, path: self.path.as_ref(), old, progress: &progress };
            copy.store(io::stdin().lock(), "standard input", umask::NEW_FILE)?;
            return progress.finish(out);
        }
        let metadata = fs::metadata(&self.local).at(&self.local)?;
        let name = last_name(self.local.as_os_str().as_bytes()).unwrap_or_default();
        let progress = Progress::new(metadata.is_file().then_some(metadata.len()));
        if !metadata.is_dir() {
            put_one(client, &self.local, &self.path.destination(client, name)?, &progress)?;
        } else if self.recursive {
            let top = self.path.join(if self.path.slash { name } else { b"" });
            put_tree::run(client, &self.local, &top, self.dereference, &progress)?;
        } else {
            bail!("{}: is a folder. Copy it with `gfs put -r`", Escaped::local(&self.local));
        }
        progress.finish(out)
    }
}

/// A symbolic link at `path` is followed, as `cp` does.
fn put_one(client: &Client, local: &Path, path: &GfsPath, progress: &Progress) -> Result<()> {
    let mut old = if_found(client.look_up(path, false))?;
    if old.as_ref().is_some_and(Metadata::is_symlink) {
        old = if_found(client.look_up(path, true))?;
        ensure!(old.is_some(), "{path}: not writing through a dangling symbolic link");
    }
    let copy = Copy { client, path: path.as_ref(), old, progress };
    copy.store_file(fs::File::open(local).at(local)?, local)
}

/// One file that is about to be stored.
pub(super) struct Copy<'a> {
    pub client: &'a Client,
    pub path: &'a [u8],
    /// What is at `path`.
    pub old: Option<Metadata>,
    pub progress: &'a Progress,
}

impl Copy<'_> {
    pub fn store_file(self, file: fs::File, local: &Path) -> Result<()> {
        let before = file.metadata().at(local)?;
        let mode = before.mode() & umask::COPIED_OF_FILE;
        let source = Unchanged::new(file, before);
        self.store(source, &Escaped::local(local).to_string(), mode)
    }

    /// Errors call the source `name`. A new file gets `mode`, less the umask.
    fn store(self, mut source: impl Read, name: &str, mode: u32) -> Result<()> {
        let Self { client, path, old, progress } = self;
        let attributes = match old {
            Some(old) if old.is_file() => Attributes::new(),
            _ => umask::attributes(mode),
        };
        let (mut start, small_bytes_max) = (Vec::new(), client.as_async().staged_bytes_max());
        source
            .by_ref()
            .take(small_bytes_max as u64 + 1)
            .read_to_end(&mut start)
            .context(name.to_owned())?;
        if start.len() <= small_bytes_max {
            interrupt::step(|| client.put_with(path, &start, attributes))?;
            progress.add_bytes(start.len() as u64);
            progress.add_file();
            return Ok(());
        }
        let (draft, cleanup) = interrupt::step(|| {
            let draft = client.draft_with(path, attributes)?;
            let (client, id) = (client.clone(), draft.as_async().id());
            anyhow::Ok((draft, Cleanup::new(move || Ok(client.discard_draft(id)?))))
        })?;
        let sent = upload(start.chain(source), name, &draft, 0, progress);
        let sent = sent.and_then(|()| Ok(draft.sync()?));
        interrupt::step(move || {
            drop(cleanup);
            sent.and_then(|()| Ok(draft.publish()?))
        })?;
        progress.add_file();
        Ok(())
    }
}
