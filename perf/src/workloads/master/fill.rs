//! The namespace that is measured, made by applying the commands that clients would cause.

use std::path::Path;

use anyhow::Result;
use gfs_control::state::{Applied, State};
use gfs_schema::cluster::ReplicaReport;
use gfs_schema::log::{Action, AddChunk, Command, SetChunk};
use gfs_schema::master::Change;
use gfs_schema::{ChunkHandle, DiskId, Serial, Version};

pub const DIRECTORY_FILES: u64 = 1_000_000;
pub const DISKS: u64 = 12;
/// Where the requests go that have nothing to do with the rest.
pub const PROBED: &str = "/probe";
const COPIES: u64 = 3;
const CHUNK_BYTES: u64 = 64 << 20;
const NAME_LETTERS: &[u8; 32] = b"abcdefghijklmnopqrstuvwxyz234567";
const COMPACT_FILES: u64 = 500_000;

/// The same for the same `number` and `stream`, and otherwise as good as random.
fn scramble(number: u64, stream: u64) -> u64 {
    fastrand::Rng::with_seed(number << 8 | stream).u64(..)
}

pub fn directory(number: u64) -> String {
    format!("/{number}")
}

/// Names are 24 random letters, so that neighbours share as little as names can.
pub fn path_in(directory_number: u64, file: u64) -> String {
    let letters = [0, 1].map(|half| scramble(file, half)).into_iter().flat_map(|bits| {
        (0..12).map(move |at| char::from(NAME_LETTERS[(bits >> (5 * at)) as usize % 32]))
    });
    let mut path = directory(directory_number) + "/";
    path.extend(letters);
    path
}

pub fn path(file: u64) -> String {
    path_in(file / DIRECTORY_FILES, file)
}

/// Writing a chunk takes a handle and a version from the one counter. A third number stands for
/// the versions that repairs and failures take.
pub fn replica(file: u64) -> ReplicaReport {
    let (handle, version) = (ChunkHandle(3 * file + 1), Version(3 * file + 2));
    ReplicaReport { handle, version, serial: Serial(1 + length(file) / (1 << 20)), damaged: false }
}

fn length(file: u64) -> u64 {
    1 + scramble(file, 2) % CHUNK_BYTES
}

/// One from each third of the disks.
pub fn disks(file: u64) -> [DiskId; COPIES as usize] {
    let (each, bits) = (DISKS / COPIES, scramble(file, 3));
    [0, 1, 2].map(|third| DiskId(1 + third * each + (bits >> (16 * third)) % each))
}

fn apply(state: &mut State, action: Action) -> Result<Applied> {
    let (wall_ns, era) = (gfs_host::wall_clock().as_nanos() as u64, state.mark().era);
    let command = Command { action, wall_ns, era, ..Command::default() };
    Ok(state.apply(state.position() + 1, &command)?)
}

pub fn create(path: String) -> Change {
    Change::Create { path: path.into(), exclusive: true, attributes: Default::default() }
}

fn make_directory(path: String) -> Action {
    let (path, attributes) = (path.into(), Default::default());
    Action::Change(Change::MakeDirectory { path, parents: false, attributes })
}

fn add_file(state: &mut State, number: u64) -> Result<()> {
    let ReplicaReport { handle, version, serial, .. } = replica(number);
    let file = apply(state, Action::Change(create(path(number))))?.node;
    let members = disks(number).into();
    let add = AddChunk { file, start: 0, span: CHUNK_BYTES, handle, version, members };
    apply(state, Action::AddChunk(add))?;
    let length = length(number);
    let close = SetChunk { handle, prior: version, version, serial, length, ..SetChunk::default() };
    apply(state, Action::SetChunk(close)).map(drop)
}

/// Makes `dir` the folder of a lone master with this many files.
pub async fn write_folder(dir: &Path, files: u64) -> Result<()> {
    let mut state = State::new(CHUNK_BYTES);
    apply(&mut state, Action::BeginEra(1))?;
    apply(&mut state, Action::Reserve(3 * files))?;
    apply(&mut state, make_directory(PROBED.into()))?;
    for number in 0..files {
        if number.is_multiple_of(DIRECTORY_FILES) {
            apply(&mut state, make_directory(directory(number / DIRECTORY_FILES)))?;
        }
        if number.is_multiple_of(COMPACT_FILES) {
            state.table_mut().compact();
        }
        add_file(&mut state, number)?;
        state.take_touched();
    }
    Ok(gfs_control::log::format_with(dir, CHUNK_BYTES, state).await.map(drop)?)
}
