use gfs_schema::log::{Action, AddChunk, Command, SetChunk};
use gfs_schema::master::Change;

use super::*;
use crate::state::State;
use crate::table::{Base, Merge};

const DISK: DiskId = DiskId(1);

fn report(handle: u64, version: u64) -> ReplicaReport {
    ReplicaReport { handle: ChunkHandle(handle), version: Version(version), ..Default::default() }
}

fn search_all(locations: &Locations, disk: DiskId) -> Vec<ChunkHandle> {
    let (mut all, mut cursor) = (Vec::new(), Some(ChunkHandle::NONE));
    while let Some(first) = cursor {
        let found;
        (found, cursor) = locations.search(first, 7, |it| it == disk);
        all.extend(found);
    }
    all
}

#[test]
fn a_late_report_is_ignored_but_a_restarted_disk_may_have_gone_back() {
    let mut locations = Locations::default();
    let version = |all: &Locations| all.find(ChunkHandle(7), DISK).unwrap().version;
    for each in [report(7, 5), report(7, 4), report(8, 1)] {
        locations.report(DISK, each);
    }
    assert_eq!(version(&locations), Version(5));
    locations.begin_report(DISK);
    locations.report(DISK, report(7, 4));
    assert_eq!(locations.count_on(DISK), 2);
    assert!(locations.end_report(DISK));
    assert_eq!((version(&locations), locations.count_on(DISK)), (Version(4), 1));
    assert_eq!(locations.find(ChunkHandle(8), DISK), None);
    assert_eq!(search_all(&locations, DISK), [7, 8].map(ChunkHandle));
    assert_eq!(locations.tidy(), [ChunkHandle(8)]);
    assert_eq!(search_all(&locations, DISK), [ChunkHandle(7)]);
}

/// Each holding, and whether it is from before its disk's current report.
type Model = BTreeMap<(ChunkHandle, DiskId), (Holding, bool)>;

fn model_report(model: &mut Model, handle: ChunkHandle, new: Holding) -> bool {
    let old = model.get(&(handle, new.disk)).copied();
    let kept = match old {
        Some((old, false)) if (old.version, old.serial) > (new.version, new.serial) => {
            Holding { damaged: old.damaged || (new.damaged && old.version == new.version), ..old }
        }
        _ => new,
    };
    model.insert((handle, new.disk), (kept, false));
    old.is_none_or(|(old, _)| old != kept)
}

#[test]
fn agrees_with_a_plain_map_through_reports_that_begin_and_end() {
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut locations, mut model) = (Locations::default(), Model::new());
    for _ in 0..30_000 {
        let mut number = |bound| [0, 1 << 51, u64::MAX - 99][rng.usize(..3)] + rng.u64(..bound);
        let (handle, version) = (ChunkHandle(number(30)), Version(number(2)));
        let (serial, disk, damaged) = (Serial(number(2)), DiskId(number(2)), rng.u8(..9) == 0);
        match rng.u32(..100) {
            0..80 => assert_eq!(
                locations.report(disk, ReplicaReport { handle, version, serial, damaged }),
                model_report(&mut model, handle, Holding { disk, version, serial, damaged })
            ),
            80..92 => {
                locations.remove(disk, handle);
                model.remove(&(handle, disk));
            }
            92..95 => {
                locations.begin_report(disk);
                model.values_mut().for_each(|(it, inherited)| *inherited |= it.disk == disk);
            }
            95..97 => {
                let before = model.len();
                model.retain(|_, (it, inherited)| it.disk != disk || !*inherited);
                assert_eq!(locations.end_report(disk), model.len() < before);
            }
            97 => {
                locations.forget(disk);
                model.retain(|_, (it, _)| it.disk != disk);
            }
            _ => drop(locations.tidy()),
        }
        let mut holdings = locations.of(handle);
        holdings.sort_by_key(|holding| holding.disk);
        let expected = model.iter().filter(|(key, _)| key.0 == handle).map(|(_, it)| it.0);
        assert!(holdings.into_iter().eq(expected));
        let on_disk: Vec<_> = model.keys().filter(|key| key.1 == disk).map(|key| key.0).collect();
        assert_eq!(locations.count_on(disk), on_disk.len());
        let found = search_all(&locations, disk);
        assert!(on_disk.iter().all(|handle| found.contains(handle)));
    }
    assert!(locations.reports.len() < 100);
}

#[test]
fn three_locations_take_under_24_bytes_a_chunk_on_a_thousand_disks() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut replicas: Vec<(u64, u64)> = (0..100_000u64)
        .flat_map(|chunk| [0, 1, 2].map(|third| (third * 333 + rng.u64(1..334), 3 * chunk)))
        .collect();
    replicas.sort();
    let mut locations = Locations::default();
    for (disk, handle) in replicas {
        let replica = ReplicaReport { serial: Serial(200), ..report(handle, handle + 2) };
        locations.report(DiskId(disk), replica);
    }
    assert!(locations.chunks.memory_bytes() < 24 * 100_000);
}

#[test]
fn a_file_with_its_chunk_and_three_locations_takes_under_125_bytes() {
    const FILES: u64 = 20_000;
    const SPAN: u64 = 64 << 20;
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut state, mut locations) = (State::new(SPAN), Locations::default());
    let mut apply = |action| {
        let wall_ns = 1_800_000_000_123_456_789 + 1001 * state.position();
        let command = Command { action, wall_ns, era: 1, ..Command::default() };
        state.apply(state.position() + 1, &command).unwrap()
    };
    apply(Action::BeginEra(1));
    // Numbers as long as those of ten million files.
    apply(Action::Reserve(30_000_000));
    let first = apply(Action::Reserve(3 * FILES)).reserved.start;
    for number in (first..).step_by(3).take(FILES as usize) {
        let path: String = ['/'].into_iter().chain((0..24).map(|_| rng.alphanumeric())).collect();
        let (path, attributes) = (path.into(), Default::default());
        let file = apply(Action::Change(Change::Create { path, exclusive: true, attributes })).node;
        let replica = ReplicaReport { serial: Serial(64), ..report(number, number + 1) };
        let ReplicaReport { handle, version, serial, .. } = replica;
        let members = [0, 100, 200].map(|rack| DiskId(rack + rng.u64(1..100))).to_vec();
        members.iter().for_each(|disk| assert!(locations.report(*disk, replica)));
        apply(Action::AddChunk(AddChunk { file, start: 0, span: SPAN, handle, version, members }));
        let (prior, length) = (version, rng.u64(1..SPAN));
        let close = SetChunk { handle, prior, version, serial, length, ..SetChunk::default() };
        apply(Action::SetChunk(close));
    }
    let pieces: Vec<_> = Merge::new(state.table_mut().freeze(), 0, Vec::new()).collect();
    let table = Base::open(pieces.concat().into()).unwrap().memory_bytes() as f64 / FILES as f64;
    let located = locations.chunks.memory_bytes() as f64 / FILES as f64;
    println!("bytes a file: {table:.1} of checkpoint and index, {located:.1} of locations");
    assert!(table + located < 125.0);
}
