//! The checkpoint file: a `Coverage`, then the parts of the state.

use std::io::{self, ErrorKind};
use std::rc::Rc;

use gfs_host::fs::File;
use gfs_schema::checkpoint::Part;
use gfs_schema::{ErrorCode, Message, Result, raft};
use gfs_store::groups::{End, Scanner, Step, Writer};

use super::file::in_groups;
use super::folder::Folder;
use super::types::{self, Coverage};
use crate::state::State;

pub const NAME: &str = "checkpoint";

/// A whole, durable checkpoint. It stays readable after a later one has taken its name.
#[derive(Clone)]
pub struct Checkpoint {
    pub coverage: Coverage,
    pub bytes: u64,
    file: Rc<dyn File>,
}

impl Checkpoint {
    /// Replaces the folder's checkpoint. After a failure it holds the old one or this one.
    pub async fn write(folder: &Folder, coverage: Coverage, parts: Vec<Vec<u8>>) -> Result<Self> {
        let mut records = parts;
        records.insert(0, types::store_coverage(&coverage).encode());
        let written = async {
            let file = folder.begin(NAME).await?;
            let mut writer = Writer::at(file.clone(), secret(folder), Default::default());
            for group in in_groups(&records) {
                writer.append_unsynced(group).await?;
            }
            file.sync().await?;
            folder.finish(NAME, NAME).await?;
            io::Result::Ok(Self { coverage, bytes: writer.position().offset, file })
        };
        let written = written.await;
        if written.is_err() {
            // The log may need the room.
            folder.abandon(NAME).await.ok();
        }
        written.map_err(|error| folder.io_error(NAME, &error))
    }

    /// The folder's checkpoint, if it has one, and the state in it.
    pub async fn find(folder: &Folder) -> Result<Option<(Self, State)>> {
        match folder.open_file(NAME).await {
            Ok(file) => Self::read(folder, file).await.map(Some),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(folder.io_error(NAME, &error)),
        }
    }

    pub async fn load(&self, folder: &Folder) -> Result<State> {
        Self::read(folder, self.file.clone()).await.map(|(_, state)| state)
    }

    async fn read(folder: &Folder, file: Rc<dyn File>) -> Result<(Self, State)> {
        let failed = |error| folder.io_error(NAME, &error);
        let mut scanner = Scanner::new(file.clone(), secret(folder)).await.map_err(failed)?;
        let mut records = Vec::new();
        let bytes = loop {
            let offset = scanner.position().offset;
            match scanner.next().await.map_err(failed)? {
                Step::Group(group) => records.extend(group),
                // Only the marker behind the last group may be unreadable: the parts say where
                // they end.
                Step::End(End::Clean | End::Torn) => break offset,
                Step::End(End::Gap) => {
                    return Err(
                        folder.damaged(NAME, format_args!("it is damaged at byte {offset}"))
                    );
                }
            }
        };
        let mut records = records.into_iter();
        let head = records.next().ok_or_else(|| folder.damaged(NAME, "its start is damaged"))?;
        let restored = decode::<raft::Coverage>(&head).and_then(|coverage| {
            let parts = records.map(|record| decode::<Part>(&record));
            Ok((types::load_coverage(coverage)?, State::restore(folder.label.chunk_size, parts)?))
        });
        let (coverage, state) = restored.map_err(|why| folder.damaged(NAME, why))?;
        Ok((Self { coverage, bytes, file }, state))
    }
}

/// Any master of the cluster can read it, and no other.
fn secret(folder: &Folder) -> u64 {
    folder.label.cluster.0
}

fn decode<M: Message>(record: &[u8]) -> Result<M> {
    M::decode(record).map_err(|why| ErrorCode::Corrupt.because(why))
}
