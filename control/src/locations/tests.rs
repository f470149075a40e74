use super::*;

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
