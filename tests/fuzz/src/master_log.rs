//! The master's log: its records, and the commands in them. It is refused, or gives a state.

use std::path::Path;
use std::time::Duration;

use gfs_control::log::{Log, Settings};
use gfs_control::state::State;
use gfs_machine::{Machine, World};
use gfs_schema::log::{Action, AddChunk, BeginSnapshot, Command, SetChunk, Truncate};
use gfs_schema::master::{Change, Quota};
use gfs_schema::raft::{Content, Entry, EntryId, Record, Vote};
use gfs_schema::{ChunkHandle, DiskId, FileId, Message, Result, Version};

use crate::input::{mode_of, of_pieces, pieces};
use crate::logs::Groups;

pub const DIR: &str = "/folder";
const CHUNK_BYTES: u64 = 4096;
const RECORDS: u8 = 0;
/// Each is put in the next entry.
const COMMANDS: u8 = 1;

pub fn formatted(world: &World) -> Machine {
    let machine = world.add_machine("fuzz");
    machine.block_on(gfs_control::format(Path::new(DIR), CHUNK_BYTES)).unwrap();
    machine
}

pub async fn open() -> Result<Log> {
    let settings = Settings {
        checkpoint_log_bytes: u64::MAX,
        election_timeout: Duration::from_millis(100),
        address: String::new(),
        security: Default::default(),
    };
    Log::open_with(Path::new(DIR), settings).await
}

fn entries(commands: impl Iterator<Item = Command>) -> Vec<Vec<u8>> {
    let entry = |(index, command)| Entry {
        id: EntryId { term: 1, leader: 1, index },
        content: Content::Command(command),
    };
    let vote = Record::Vote(Vote { term: 1, leader: 1, granted: true });
    [vote]
        .into_iter()
        .chain((1..).zip(commands).map(entry).map(Record::Entry))
        .map(|it| it.encode())
        .collect()
}

pub fn feed(input: &[u8]) -> bool {
    let (world, (mode, rest)) = (World::new(0), mode_of(input));
    let machine = formatted(&world);
    let (log, pieces) = (Groups::read(&machine, DIR, "log-"), pieces(rest));
    match mode % 3 {
        RECORDS => log.append(&pieces),
        COMMANDS => log.append(&entries(pieces.iter().filter_map(|it| Command::decode(it).ok()))),
        _ => log.scribble(&pieces),
    }
    machine.block_on(async {
        let Ok(log) = open().await else { return false };
        let state = log.state();
        assert!(state.chunks_after(ChunkHandle::NONE).count() as u64 == state.counts().chunks);
        state.counts().files > 0
    })
}

pub fn samples() -> Vec<Vec<u8>> {
    let (file, handle, version, attributes) =
        (FileId(3), ChunkHandle(1), Version(2), Default::default());
    let actions = [
        Action::BeginEra(7),
        Action::Reserve(10),
        Action::Change(Change::MakeDirectory { path: "/d".into(), parents: false, attributes }),
        Action::Change(Change::Create { path: "/d/f".into(), exclusive: true, attributes }),
        Action::Change(Change::SetQuota {
            path: "/d".into(),
            quota: Quota { bytes: 1 << 20, files: 9 },
        }),
        Action::AddChunk(AddChunk {
            file,
            start: 0,
            span: CHUNK_BYTES,
            handle,
            version,
            members: vec![DiskId(1)],
        }),
        Action::SetChunk(SetChunk {
            handle,
            prior: version,
            version,
            length: 99,
            ..SetChunk::default()
        }),
        Action::Change(Change::Link { file, path: "/d/g".into() }),
        Action::BeginSnapshot(BeginSnapshot { from: "/d".into(), to: "/s".into(), steps: 9 }),
        Action::Truncate(Truncate { file, size: 5 }),
        Action::Change(Change::Rename { from: "/d/g".into(), to: "/d/h".into(), replace: true }),
        Action::Change(Change::Remove { path: "/d".into(), recursive: true, purge: true }),
        Action::Reclaim(9),
    ];
    let commands = actions.map(|action| Command { action, era: 7, ..Command::default() });
    let mut state = State::new(CHUNK_BYTES);
    for (index, command) in (1..).zip(&commands) {
        state.apply(index, command).expect("each command of the sample has its effect");
    }
    vec![
        of_pieces(COMMANDS, &commands.each_ref().map(Command::encode)),
        of_pieces(RECORDS, &entries(commands.into_iter().take(4))),
    ]
}
