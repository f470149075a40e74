//! Seeded random changes of the namespace, checked against a model.

use std::collections::BTreeSet;

use bytes::Bytes;
use fastrand::Rng;
use gfs_schema::FileId;
use gfs_schema::master::{Attributes, Change};

use super::audit::audit;
use super::model::{Item, Model, Tree};
use super::{Driver, TRASH_MS, bytes};
use crate::state::{DRAFT_KEEP_MS, ROOT, State};

pub fn any_path(dice: &mut Rng) -> String {
    let depth = [0, 1, 1, 1, 1, 2, 2, 2, 2, 3][dice.usize(..10)];
    let names: Vec<_> = (0..depth).map(|_| ["a", "b", "ab"][dice.usize(..3)]).collect();
    format!("/{}", names.join("/"))
}

pub fn any_change(dice: &mut Rng, file: FileId) -> Change {
    let (path, to, flag) = (bytes(&any_path(dice)), bytes(&any_path(dice)), dice.bool());
    let attributes = Attributes::default();
    match dice.u8(..16) {
        0..3 => Change::MakeDirectory { path, parents: flag, attributes },
        3..6 => Change::Create { path, exclusive: flag, attributes },
        6 => Change::Draft { path, attributes },
        7 => Change::Publish { file, path, replace: flag },
        8 if flag => Change::Discard { file },
        8 => Change::SetGoal { path, goal: dice.u8(..10) },
        9..11 => Change::Rename { from: path, to, replace: flag },
        11..13 => Change::Remove { path, recursive: flag, purge: dice.u8(..4) == 0 },
        13 => Change::PutTiny { path, data: bytes("tiny"), replace: flag, attributes },
        _ => Change::Undelete { path, to: if flag { to } else { Bytes::new() } },
    }
}

fn list(state: &State, id: FileId, path: &str, tree: &mut Tree) {
    let node = state.node(id).unwrap();
    assert_eq!(state.path_of(id).unwrap(), if path.is_empty() { "/" } else { path });
    tree.insert(path.into(), Item { id, directory: node.is_directory(), goal: node.goal });
    for (name, child) in state.children(id, b"") {
        list(state, child, &format!("{path}/{}", String::from_utf8_lossy(&name)), tree);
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
            if dice.u8(..10) == 0 && model.live.len() < 50 {
                let (from, to) = (any_path(&mut dice), any_path(&mut dice));
                let outcome = driver.snapshot(&from, &to).map_err(|error| error.code);
                assert_eq!(outcome, model.snapshot(&from, &to), "seed {seed}, step {step}");
                kinds_that_succeeded.extend(outcome.ok().map(|_| "Snapshot".to_owned()));
            }
            if dice.u8(..20) == 0 {
                model.clock_ms += dice.u64(..if step % 10 == 0 { DRAFT_KEEP_MS } else { TRASH_MS });
                model.reclaim();
                driver.reclaim_at(model.clock_ms, u32::MAX);
                driver.assert_survives_a_checkpoint();
                audit(&driver.state);
            }
            assert_matches(&driver.state, &model);
        }
    }
    assert_eq!(kinds_that_succeeded.len(), 11);
}
