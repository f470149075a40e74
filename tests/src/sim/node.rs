//! One machine of a simulated cluster, with the program that it runs and the disks that it uses.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use futures::future::LocalBoxFuture;
use gfs_machine::{Disk, Machine, Process};
use gfs_schema::{ChunkHandle, DiskId, Error};

const PORT: u16 = 7000;

/// Makes the future that a process runs. An error is why it had to stop.
type Program = Box<dyn Fn(&Node) -> LocalBoxFuture<'static, Result<(), Error>>>;

pub struct Node {
    pub machine: Machine,
    pub rack: String,
    /// A chunkserver's disks, or the one that holds the master's folder.
    pub drives: RefCell<Vec<Drive>>,
    program: Program,
    process: RefCell<Option<Process>>,
    exit: Rc<Cell<Option<Error>>>,
}

#[derive(Clone)]
pub struct Drive {
    pub machine: Machine,
    pub path: PathBuf,
    pub disk: Disk,
    pub id: DiskId,
}

impl Node {
    pub(super) fn new(machine: Machine, rack: String, program: Program) -> Rc<Self> {
        let (drives, process, exit) = Default::default();
        Rc::new(Self { machine, rack, drives, program, process, exit })
    }

    pub fn name(&self) -> &str {
        self.machine.name()
    }

    pub fn address(&self) -> String {
        format!("{}:{PORT}", self.name())
    }

    pub fn drive(&self, index: usize) -> Drive {
        self.drives.borrow()[index].clone()
    }

    pub fn process(&self) -> Option<Process> {
        self.process.borrow().clone().filter(Process::is_alive)
    }

    /// Restores the power and starts the program, unless it is running.
    pub fn start(&self) {
        if self.process().is_some() {
            return;
        }
        self.machine.power_on();
        let (program, exit) = ((self.program)(self), self.exit.clone());
        self.process.replace(Some(self.machine.start("gfs", async move {
            if let Err(error) = program.await {
                tracing::info!(event = "server_exit", %error);
                exit.set(Some(error));
            }
        })));
    }

    pub fn kill(&self) {
        self.machine.kill_processes();
    }

    pub fn restart(&self) {
        self.kill();
        self.start();
    }

    /// Why the program last stopped by itself, if it has since the last call.
    pub fn take_exit(&self) -> Option<Error> {
        self.exit.take()
    }
}

impl Drive {
    pub fn chunk_file(&self, handle: ChunkHandle) -> PathBuf {
        gfs_store::chunk_file(&self.path, handle)
    }

    /// The chunks that have a file here, whatever their state.
    pub fn chunks(&self) -> BTreeSet<ChunkHandle> {
        self.machine.files(self.chunk_folder()).iter().filter_map(|path| handle_of(path)).collect()
    }

    /// The files of copies that are not finished.
    pub fn drafts(&self) -> Vec<PathBuf> {
        let files = self.machine.files(self.chunk_folder()).into_iter();
        files.filter(|path| handle_of(path).is_none()).collect()
    }

    /// The label, the journals and the checkpoints.
    pub fn metadata_files(&self) -> Vec<PathBuf> {
        let (files, chunks) = (self.machine.files(&self.path).into_iter(), self.chunk_folder());
        files.filter(|path| !path.starts_with(&chunks)).collect()
    }

    fn chunk_folder(&self) -> PathBuf {
        self.chunk_file(ChunkHandle::NONE).with_file_name("")
    }
}

fn handle_of(path: &Path) -> Option<ChunkHandle> {
    path.file_name()?.to_str()?.parse().ok()
}
