//! Reading and changing files of groups, as journals, disks' checkpoints and masters' logs are.

use std::path::{Path, PathBuf};

use bytes::Bytes;
use gfs_groups::{Position, Scanner, Step, Writer};
use gfs_host::fs::{self, OpenMode};
use gfs_machine::Machine;

pub struct Groups<'a> {
    machine: &'a Machine,
    path: PathBuf,
    secret: u64,
    pub records: Vec<Bytes>,
    end: Position,
}

impl<'a> Groups<'a> {
    /// Of the first file in `dir` whose path holds `part`.
    pub fn read(machine: &'a Machine, dir: &str, part: &str) -> Self {
        let path =
            machine.files(dir).into_iter().find(|it| it.to_string_lossy().contains(part)).unwrap();
        // The first header holds it as it is.
        let secret =
            u64::from_le_bytes(machine.read_file(&path).unwrap()[8..16].try_into().unwrap());
        let (records, end) = machine.block_on(async {
            let (mut scanner, mut all) =
                (Scanner::new(open(&path).await, secret).await.unwrap(), Vec::new());
            while let Step::Group(records) = scanner.next().await.unwrap() {
                all.extend(records);
            }
            (all, scanner.position())
        });
        Self { machine, path, secret, records, end }
    }

    pub fn append(&self, records: &[impl AsRef<[u8]>]) {
        self.write_at(self.end, records);
    }

    pub fn replace(&self, records: &[impl AsRef<[u8]>]) {
        self.write_at(Position::default(), records);
    }

    fn write_at(&self, position: Position, records: &[impl AsRef<[u8]>]) {
        let write = async {
            Writer::at(open(&self.path).await, self.secret, position).append(records).await
        };
        self.machine.block_on(write).unwrap();
    }

    /// Each piece starts with the sector that it overwrites, and the place in that.
    pub fn scribble(&self, pieces: &[&[u8]]) {
        let mut file = self.machine.read_file(&self.path).unwrap();
        for ([sector, place], bytes) in pieces.iter().filter_map(|it| it.split_first_chunk()) {
            let offset = usize::from(sector % 8) * 4096 + usize::from(*place);
            file.iter_mut().skip(offset).zip(bytes).for_each(|(old, new)| *old = *new);
        }
        self.machine.write_file(&self.path, &file);
    }
}

async fn open(path: &Path) -> std::rc::Rc<dyn fs::File> {
    fs::open(path, OpenMode::default()).await.unwrap()
}
