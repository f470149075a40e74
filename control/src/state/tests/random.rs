//! Seeded random commands, checked against a model and against what must always hold.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use fastrand::Rng;
use gfs_schema::checkpoint::Part;
use gfs_schema::log::{Action, SetChunk, Truncate};
use gfs_schema::master::Change;
use gfs_schema::{ChunkHandle, DiskId, FileId, Version};

use super::model::{Item, Model, Tree};
use super::{CHUNK_BYTES, Driver, TRASH_MS, bytes};
use crate::state::{ChunkRecord, DRAFT_KEEP_MS, Extent, ROOT, State};

fn any_path(dice: &mut Rng) -> Bytes {
    let depth = [0, 1, 1, 1, 1, 2, 2, 2, 2, 3][dice.usize(..10)];
    let names: Vec<_> = (0..depth).map(|_| ["a", "b", "ab"][dice.usize(..3)]).collect();
    bytes(&format!("/{}", names.join("/")))
}

fn any_change(dice: &mut Rng, file: FileId) -> Change {
    let (path, to, flag) = (any_path(dice), any_path(dice), dice.bool());
    match dice.u8(..15) {
        0..3 => Change::MakeDirectory { path, parents: flag },
        3..6 => Change::Create { path, exclusive: flag },
        6 => Change::Draft { path },
        7 => Change::Publish { file, path, replace: flag },
        8 if flag => Change::Discard { file },
        8 => Change::SetGoal { path, goal: dice.u8(..10) },
        9..11 => Change::Rename { from: path, to, replace: flag },
        11..13 => Change::Remove { path, recursive: flag, purge: dice.u8(..4) == 0 },
        _ => Change::Undelete { path, to: if flag { to } else { Bytes::new() } },
    }
}

fn list(state: &State, id: FileId, path: &str, tree: &mut Tree) {
    let node = state.node(id).unwrap();
    assert_eq!(state.path_of(id).unwrap(), if path.is_empty() { "/" } else { path });
    tree.insert(path.into(), Item { id, directory: node.is_directory(), goal: node.goal() });
    for (name, child) in state.children(id, b"") {
        list(state, child, &format!("{path}/{}", String::from_utf8_lossy(name)), tree);
    }
}

fn assert_matches(state: &State, model: &Model) {
    let mut live = Tree::new();
    list(state, ROOT, "", &mut live);
    assert_eq!(live, model.live);
    let mut trash = BTreeSet::new();
    for entry in state.trash_after(FileId::NONE, 0) {
        let mut tree = Tree::new();
        list(state, entry.id, std::str::from_utf8(&entry.path).unwrap(), &mut tree);
        assert!(tree.values().all(|item| !state.is_live(item.id)));
        trash.insert(format!("{:?}", (entry.remaining_ms, tree)));
    }
    assert_eq!(trash, model.trash.iter().map(|entry| format!("{entry:?}")).collect());
    let directories = live.values().filter(|item| item.directory).count() as u64;
    let counts = state.counts();
    assert_eq!(
        (counts.files, counts.directories),
        (live.len() as u64 - directories, directories - 1)
    );
}

#[test]
fn random_changes_match_a_model_of_whole_paths() {
    let mut kinds_that_succeeded = BTreeSet::new();
    for seed in 0..60 {
        let (mut dice, mut driver, mut model) = (Rng::with_seed(seed), Driver::new(), Model::new());
        for step in 0..400 {
            let file = dice.choice(model.drafts.keys().copied().collect::<Vec<_>>());
            let change = any_change(&mut dice, file.unwrap_or(FileId(2)));
            let outcome = driver.change(change.clone()).map_err(|error| error.code);
            assert_eq!(outcome, model.change(&change), "seed {seed}, step {step}: {change:?}");
            if outcome.is_ok() {
                kinds_that_succeeded.insert(format!("{change:?}")[..4].to_owned());
            }
            if dice.u8(..20) == 0 {
                model.clock_ms += dice.u64(..if step % 10 == 0 { DRAFT_KEEP_MS } else { TRASH_MS });
                model.reclaim();
                driver.reclaim_at(model.clock_ms, u32::MAX);
                driver.assert_survives_a_checkpoint();
            }
            assert_matches(&driver.state, &model);
        }
    }
    assert_eq!(kinds_that_succeeded.len(), 9);
}

fn any_action(dice: &mut Rng, driver: &mut Driver) -> Action {
    let files = driver.state.nodes.iter().filter(|(_, node)| !node.is_directory());
    let file = dice.choice(files.map(|(id, _)| *id).collect::<Vec<_>>()).unwrap_or(ROOT);
    let size = driver.state.size(file);
    let offset = if dice.bool() { size } else { dice.u64(..size + 2 * CHUNK_BYTES) };
    let open: Vec<_> = driver.state.open_chunks().map(|(handle, _)| handle).collect();
    let any = dice.choice(driver.state.chunks.keys().copied().collect::<Vec<_>>());
    let length = dice.u64(..=CHUNK_BYTES).saturating_sub(20);
    match (dice.u8(..16), dice.choice(open), any) {
        (0..5, ..) => Action::AddChunk(driver.new_chunk(file, offset, dice.u64(..=CHUNK_BYTES))),
        (5..9, Some(handle), _) => {
            Action::SetChunk(SetChunk { sealed: dice.bool(), ..driver.closing(handle, length) })
        }
        (9, _, Some(handle)) => {
            let (version, members) = (Version(driver.number()), vec![DiskId(dice.u64(1..4))]);
            Action::SetChunk(SetChunk { version, members, ..driver.closing(handle, length) })
        }
        (10 | 11, ..) => Action::Truncate(Truncate { file, size: offset }),
        (12, ..) => {
            driver.clock_ms += dice.u64(..DRAFT_KEEP_MS / 8);
            Action::Reclaim(dice.u32(..6))
        }
        (13, ..) if dice.bool() => Action::ForgetDisk(DiskId(dice.u64(1..4))),
        _ => Action::Change(any_change(dice, file)),
    }
}

/// All that repair and garbage collection go by.
fn chunk_facts(state: &State) -> BTreeMap<ChunkHandle, (ChunkRecord, Extent, u8, bool)> {
    let facts = state.chunks_after(ChunkHandle::NONE).map(|(handle, chunk)| {
        let (extent, node) = (state.extent_of(handle).unwrap(), state.node(chunk.file).unwrap());
        assert_eq!((extent.handle, extent.start), (handle, chunk.start));
        // An append to a chunk that is not sealed lands at the end of the file.
        let is_tail = node.extents().last() == Some(&extent)
            && state.size(chunk.file) == chunk.start + chunk.length;
        assert!(chunk.sealed || is_tail);
        (handle, (chunk.clone(), extent, node.goal(), state.is_live(chunk.file)))
    });
    facts.collect()
}

fn lists(driver: &Driver) -> Vec<Part> {
    driver.parts().split_off(1)
}

#[test]
fn random_commands_change_all_or_nothing_and_report_what_they_touch() {
    let (mut refused, mut dropped) = (0, 0);
    for seed in 0..40 {
        let (mut dice, mut driver) = (Rng::with_seed(seed), Driver::new());
        for step in 0..400 {
            let action = any_action(&mut dice, &mut driver);
            let context = format!("seed {seed}, step {step}: {action:?}");
            let (stored, before) = (lists(&driver), chunk_facts(&driver.state));
            let sizes: Vec<_> =
                driver.state.nodes.keys().map(|id| (*id, driver.state.size(*id))).collect();
            if driver.act(action.clone()).is_err() {
                refused += 1;
                assert_eq!(lists(&driver), stored, "{context}");
            } else if let Action::Truncate(cut) = action {
                assert_eq!(driver.state.size(cut.file), cut.size, "{context}");
            } else {
                let mut live = sizes.iter().filter(|(id, _)| driver.state.is_live(*id));
                assert!(live.all(|(id, size)| driver.state.size(*id) >= *size), "{context}");
            }
            let (touched, after) = (driver.state.take_touched(), chunk_facts(&driver.state));
            for handle in before.keys().chain(after.keys()) {
                let changed = before.get(handle) != after.get(handle);
                assert!(!changed || touched.contains(handle), "{context}");
                if !after.contains_key(handle) {
                    dropped += 1;
                    assert!(matches!(action, Action::Reclaim(_)), "{context}");
                }
            }
            driver.assert_survives_a_checkpoint();
        }
    }
    assert!(refused > 0 && dropped > 0);
}
