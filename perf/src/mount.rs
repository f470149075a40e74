//! Any mounted file system as a contender, through ordinary system calls.

use std::cell::Cell;
use std::fs::{File, OpenOptions};
use std::io::{Seek, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::contender::{Client, Contender, FOLDER_FILES, Files, Sink};

pub struct Mount {
    /// One folder, as each mount shows it. New clients take them in turn.
    views: Vec<PathBuf>,
    clients: Cell<usize>,
    pub folder: TempDir,
}

impl Mount {
    /// `points` all show the same directory.
    pub fn new(points: &[PathBuf]) -> Result<Self> {
        let folder = tempfile::tempdir_in(&points[0])?;
        let name = folder.path().file_name().expect("it was given one");
        let views = points.iter().map(|point| point.join(name)).collect();
        let mount = Self { views, clients: Cell::new(0), folder };
        mount.settle().map(|()| mount)
    }

    pub fn views(&self) -> &[PathBuf] {
        &self.views
    }

    fn next_view(&self) -> &Path {
        &self.views[self.clients.replace(self.clients.get() + 1) % self.views.len()]
    }
}

impl Contender for Mount {
    fn open(&self, file: u64) -> Result<Box<dyn Client>> {
        let path = self.next_view().join(file.to_string());
        let open = |options: &mut OpenOptions| {
            options.create(true).open(&path).with_context(|| path.display().to_string())
        };
        let file = open(OpenOptions::new().read(true).write(true))?;
        let end = open(OpenOptions::new().append(true))?;
        Ok(Box::new(Open { file, end, has_appended: false, buffer: Vec::new() }))
    }

    fn files(&self) -> Result<Option<Box<dyn Files>>> {
        Ok(Some(Box::new(self.next_view().to_owned())))
    }

    fn settle(&self) -> Result<()> {
        rustix::fs::sync();
        let dropped = std::fs::write("/proc/sys/vm/drop_caches", "1");
        dropped.context("measuring a mount needs root, to drop the page cache between rounds")
    }
}

/// The kernel makes one file at a time in each directory, so each client has its own.
fn path_in(top: &Path, file: u64) -> PathBuf {
    top.join(format!("{}/{file}", file / FOLDER_FILES))
}

impl Files for PathBuf {
    fn put(&self, file: u64, data: &[u8]) -> Result<()> {
        let path = path_in(self, file);
        if file.is_multiple_of(FOLDER_FILES) {
            std::fs::create_dir(path.parent().expect("it is in a folder"))?;
        }
        let mut file = File::create_new(path)?;
        file.write_all(data)?;
        Ok(file.sync_all()?)
    }

    fn get(&self, file: u64) -> Result<Vec<u8>> {
        Ok(std::fs::read(path_in(self, file))?)
    }
}

struct Open {
    file: File,
    /// The same file, with O_APPEND.
    end: File,
    has_appended: bool,
    buffer: Vec<u8>,
}

impl Client for Open {
    fn read(&mut self, offset: u64, length: usize, sink: &mut Sink<'_>) -> Result<()> {
        self.buffer.resize(length, 0);
        self.file.read_exact_at(&mut self.buffer, offset)?;
        sink(&self.buffer)
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        Ok(self.file.write_all_at(data, offset)?)
    }

    fn flush(&mut self) -> Result<()> {
        Ok(if self.has_appended { &self.end } else { &self.file }.sync_data()?)
    }

    fn append(&mut self, record: &[u8]) -> Result<u64> {
        self.start_append(record)?;
        self.flush()?;
        Ok(self.end.stream_position()? - record.len() as u64)
    }

    fn start_append(&mut self, record: &[u8]) -> Result<()> {
        self.has_appended = true;
        Ok(self.end.write_all(record)?)
    }

    fn size(&mut self) -> Result<u64> {
        Ok(self.file.metadata()?.len())
    }
}
