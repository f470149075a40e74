//! Seeded random commands of every kind, as a careless service might send them, checked against
//! what must always hold.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use gfs_schema::common::Range;
use gfs_schema::log::*;
use gfs_schema::master::{
    Acl, AclGrant, Acls, Attributes, Change, Extended, ExtendedChange, NodeKind, NodeRef, Quota,
};
use gfs_schema::{ChunkHandle, DiskId, ErrorCode, FileId, Result, Retry, Serial};

use super::audit::{audit, nodes};
use super::random::{any_change, any_path};
use super::{CHUNK_BYTES, Driver, begin, bytes, step};
use crate::state::{
    Applied, ChunkRecord, DRAFT_KEEP_MS, Extent, Node, Overlong, ROOT, State, keys,
};

/// Each node of a tree by its path from the top, with its bytes and its ACLs.
type Picture = BTreeMap<Vec<u8>, (Node, (Vec<u8>, Acls))>;

struct World {
    dice: Rng,
    driver: Driver,
    /// What the replicas hold. Whatever is open for writing is overwritten when its version changes.
    replicas: BTreeMap<ChunkHandle, Vec<u8>>,
    /// The sources of unfinished snapshots, as they were at the start.
    sources: BTreeMap<FileId, (FileId, Picture)>,
    /// The time at which each snapshot began.
    begun: BTreeMap<FileId, u64>,
}

/// All that a command must leave alone, or report.
struct Facts {
    nodes: BTreeMap<FileId, Node>,
    chunks: BTreeMap<ChunkHandle, ChunkRecord>,
    contents: BTreeMap<FileId, Vec<u8>>,
    extents: BTreeMap<FileId, Vec<Extent>>,
}

impl World {
    fn pick<T>(&mut self, among: impl Iterator<Item = T>) -> Option<T> {
        self.dice.choice(among.collect::<Vec<_>>())
    }

    /// At level 1 the actions must stay those that the first release was given.
    fn any_action_of_its_level(&mut self, facts: &Facts) -> Action {
        if self.driver.state.level() < 2 || self.dice.u8(..4) > 0 {
            return self.any_action(facts);
        }
        let (dice, state) = (&mut self.dice, &self.driver.state);
        let id = *dice.choice(facts.nodes.keys()).unwrap();
        let chunked = facts.contents.keys().filter(|it| facts.nodes[it].chunk_count > 0);
        let file = dice.choice(chunked.copied().collect::<Vec<_>>()).unwrap_or(id);
        let shared = state.overlong(Overlong::Record, ChunkHandle::NONE).next();
        Action::Change(match (dice.u8(..18), shared) {
            (_, Some(handle)) if dice.bool() => {
                let span = state.span_needed(handle, &facts.chunks[&handle]);
                return Action::CutShared(CutSpan { handle, span });
            }
            (1, _) => Change::Purge { entries: vec![id], up_to: u64::MAX },
            (2, _) => {
                let quota = Quota { bytes: dice.u64(..1500), files: 0 };
                Change::SetQuota { path: format!("#{id}").into(), quota }
            }
            (3 | 4, _) => {
                Change::Exchange { path: bytes(&any_path(dice)), other: bytes(&any_path(dice)) }
            }
            (13 | 14, _) => {
                let users = vec![AclGrant { id: dice.u32(..), rights: 5 }];
                let acl = Acl { mode: 0o750, has_mask: true, users, ..Acl::default() };
                let acl = dice
                    .choice([None, Some(Acl::default()), Some(acl.clone()), Some(acl)])
                    .unwrap();
                Change::SetAcl {
                    node: NodeRef::Id(id),
                    is_default: dice.bool(),
                    acl,
                    mode_cleared: 0,
                }
            }
            (15..18, _) => {
                let target = dice.choice(facts.contents.keys()).copied().unwrap_or(id);
                let end = state.size(file).saturating_sub(dice.u64(..2) * dice.u64(..CHUNK_BYTES));
                let range = Range { start: state.size(target), end };
                Change::Share { file: target, source: file, range }
            }
            (5, _) => Change::Extend { file, size: dice.u64(..state.size(file) + CHUNK_BYTES) },
            (6 | 7, _) => {
                let start = dice.u64(..=state.size(file)).saturating_sub(CHUNK_BYTES);
                Change::Punch {
                    file,
                    range: Range { start, end: start + dice.u64(..4 * CHUNK_BYTES) },
                }
            }
            _ => {
                let parent = facts.nodes[&id].parent;
                let name = state.children(parent, b"").find(|it| it.1 == id).unwrap_or_default().0;
                let path = [format!("#{parent}/").as_bytes(), &name].concat().into();
                Change::Remove { path, recursive: false, purge: false }
            }
        })
    }

    fn any_action(&mut self, facts: &Facts) -> Action {
        let files = facts.contents.keys().copied();
        let named = files.clone().filter(|id| self.driver.state.is_live(*id)).collect::<Vec<_>>();
        let file = if self.dice.u8(..5) > 0 { self.dice.choice(named) } else { self.pick(files) };
        let (file, copy) = (file.unwrap_or(ROOT), self.driver.state.snapshots.keys().copied());
        let copy = self.dice.choice(copy.collect::<Vec<_>>());
        let (dice, driver) = (&mut self.dice, &mut self.driver);
        let path = |dice: &mut Rng| bytes(&any_path(dice));
        match (dice.u8(..54), copy) {
            (48..52, _) => Action::Change(Change::Link { file, path: path(dice) }),
            (52, _) => {
                let attribute = Extended { name: bytes("user.a"), value: path(dice) };
                let how = if dice.bool() { ExtendedChange::Set } else { ExtendedChange::Remove };
                Action::Change(Change::SetExtended {
                    node: NodeRef::Path(path(dice)),
                    attribute,
                    how,
                })
            }
            (53, _) => Action::Change(Change::MakeNode {
                path: format!("#{}/a", dice.choice(facts.nodes.keys()).unwrap()).into(),
                kind: NodeKind::Symlink,
                device: 0,
                target: bytes("target"),
                attributes: Attributes::default(),
            }),
            (0..6, Some(copy)) => step(copy),
            (6, Some(copy)) if dice.bool() => Action::AbandonSnapshot(copy),
            (6, _) if dice.u8(..8) == 0 => Action::BeginEra(dice.u64(1..)),
            (7..11, _) if facts.nodes.len() < 40 => begin(&any_path(dice), &any_path(dice)),
            (11..13, _) => {
                driver.clock_ms += dice.u64(..DRAFT_KEEP_MS / 8) * u64::from(dice.bool());
                Action::Reclaim(dice.u32(..12))
            }
            (13, _) if dice.bool() => Action::ForgetDisk(DiskId(dice.u64(1..4))),
            (13, _) => {
                let quota = Quota { bytes: dice.u64(..1500), files: dice.u64(..12) };
                Action::Change(Change::SetQuota { path: path(dice), quota })
            }
            (14, _) => {
                let attributes =
                    Attributes { has_owner: true, owner: dice.u32(..), ..Default::default() };
                Action::Change(Change::SetAttributes {
                    node: NodeRef::Path(path(dice)),
                    attributes,
                })
            }
            (15, _) => Action::Change(Change::SetGoal { path: path(dice), goal: dice.u8(1..9) }),
            (16, _) => Action::Change(Change::WriteTiny {
                file,
                offset: dice.u64(..30),
                data: bytes("xyz"),
            }),
            (17..40, _) => self.any_chunk_action(file, facts),
            _ => Action::Change(any_change(dice, file)),
        }
    }

    fn any_chunk_action(&mut self, file: FileId, facts: &Facts) -> Action {
        let open = self.pick(facts.chunks.iter().filter(|(_, it)| it.open).map(|(it, _)| *it));
        let any = self.pick(facts.chunks.keys().copied());
        let extent = self.dice.choice(Vec::from_iter(self.driver.state.extents_from(file, 0)));
        let (dice, driver) = (&mut self.dice, &mut self.driver);
        let size = driver.state.size(file);
        let offset = if dice.bool() { size } else { dice.u64(..size + 2 * CHUNK_BYTES) };
        let (span, serial) = (dice.u64(..=CHUNK_BYTES), Serial::NONE);
        let length = dice.u64(..=CHUNK_BYTES).saturating_sub(20);
        match (dice.u8(..22), open, any, extent) {
            (0..10, Some(handle), ..) => {
                Action::SetChunk(SetChunk { sealed: dice.bool(), ..driver.closing(handle, length) })
            }
            (10, _, Some(handle), _) => {
                Action::SetChunk(SetChunk { length, ..driver.opening(handle) })
            }
            (11, _, Some(handle), _) if dice.bool() => Action::CutSpan(CutSpan { handle, span }),
            (11, _, Some(handle), _) => Action::SetChunk(driver.closing(handle, length)),
            (12 | 13, ..) => {
                let size = if dice.bool() { offset } else { dice.u64(..=size / 2) };
                Action::Truncate(Truncate { file, size })
            }
            (14..17, _, _, Some(extent)) => {
                let span = if dice.u8(..4) == 0 { span } else { extent.span };
                let chunk = driver.new_chunk(file, extent.start, span);
                Action::ReplaceChunk(ReplaceChunk { old: extent.handle, chunk, serial })
            }
            (14..17, ..) => {
                let mut data = driver.state.tiny_bytes(file).to_vec();
                data.extend((dice.u8(..4) == 0).then_some(1));
                let chunk = driver.new_chunk(file, 0, span);
                Action::MoveTiny(MoveTiny { data: data.into(), chunk, serial })
            }
            _ => Action::AddChunk(driver.new_chunk(file, offset, span)),
        }
    }

    fn read(&self, file: FileId) -> Vec<u8> {
        let state = &self.driver.state;
        let mut bytes = state.tiny_bytes(file).to_vec();
        for extent in state.extents_from(file, 0) {
            let length = state.known_chunk(extent.handle).length.min(extent.span);
            bytes.resize(extent.start as usize, 0);
            bytes.extend(&self.replicas[&extent.handle][..length as usize]);
        }
        bytes.resize(state.size(file) as usize, 0);
        bytes
    }

    fn picture(&self, id: FileId) -> Picture {
        let state = &self.driver.state;
        let node = Node { parent: FileId::NONE, chunk_count: 0, other_names: 0, ..state.known(id) };
        let (contents, node) =
            ((self.read(id), state.acls(&node)), Node { acl: Default::default(), ..node });
        let mut picture = Picture::from([(Vec::new(), (node, contents))]);
        for (name, child) in state.children(id, b"") {
            let inside = self.picture(child).into_iter();
            picture.extend(inside.map(|(path, it)| ([b"/", &name[..], &path[..]].concat(), it)));
        }
        picture
    }

    fn facts(&self) -> Facts {
        let (state, nodes) = (&self.driver.state, nodes(&self.driver.state));
        let files = nodes.keys().filter(|id| !nodes[id].is_directory() && state.file(**id).is_ok());
        let contents = files.clone().map(|id| (*id, self.read(*id))).collect();
        let extents = files.map(|id| (*id, state.extents_from(*id, 0).collect())).collect();
        Facts { chunks: state.chunks_after(ChunkHandle::NONE).collect(), contents, extents, nodes }
    }

    /// Does to the replicas what an action that succeeded stands for.
    fn play(&mut self, action: &Action, before: &Facts) {
        let noise = (0..CHUNK_BYTES).map(|_| self.dice.u8(1..)).collect();
        let (handle, mut bytes) = match action {
            Action::AddChunk(add) => (add.handle, noise),
            Action::SetChunk(set) if before.chunks[&set.handle].open => (set.handle, noise),
            Action::ReplaceChunk(order) => (order.chunk.handle, self.replicas[&order.old].clone()),
            Action::MoveTiny(order) => (order.chunk.handle, order.data.to_vec()),
            _ => return,
        };
        bytes.resize(CHUNK_BYTES as usize, 0);
        self.replicas.insert(handle, bytes);
    }

    /// Sends an action, and checks that a refusal changes nothing and that a snapshot is true.
    fn send(&mut self, action: &Action, before: &Facts) -> Result<Applied> {
        let source = match action {
            Action::BeginSnapshot(begin) => self.driver.state.resolve(&begin.from).ok(),
            _ => None,
        };
        let source = source.map(|source| (source, self.picture(source)));
        let writes = self.driver.state.table.writes();
        let outcome = self.driver.send(None, action.clone());
        match (&outcome, action) {
            (Err(error), Action::ContinueSnapshot(_)) if error.retry == Retry::Never => {}
            (Err(_), _) => assert_eq!(self.driver.state.table.writes(), writes),
            (Ok(applied), Action::BeginSnapshot(_) | Action::ContinueSnapshot(_)) => {
                self.sources.extend(source.map(|source| (applied.node, source)));
                self.begun.entry(applied.node).or_insert(self.driver.state.position());
                if !applied.pending {
                    let mut expected = self.sources[&applied.node].1.clone();
                    let (top, _) = expected.get_mut(&[][..]).unwrap();
                    if self.driver.state.level() >= 2 {
                        (top.created_ns, top.changed_ns) =
                            (self.begun[&applied.node], self.begun[&applied.node]);
                    }
                    assert_eq!(self.picture(applied.node), expected);
                }
            }
            (Ok(_), _) => self.play(action, before),
        }
        self.sources.retain(|copy, _| self.driver.state.snapshots.contains_key(copy));
        for (source, picture) in self.sources.values() {
            assert!(self.driver.state.ancestry(*source).any(|it| it == ROOT));
            assert_eq!(&self.picture(*source), picture);
        }
        outcome
    }
}

/// Each file keeps its bytes, unless the action is meant to change that very file.
fn check_contents(done: Option<&Action>, before: &Facts, after: &Facts) {
    for (id, new) in &after.contents {
        let Some(mut expected) = before.contents.get(id).cloned() else { continue };
        match done {
            Some(Action::Truncate(cut)) if cut.file == *id => expected.resize(cut.size as usize, 0),
            Some(Action::Change(Change::Extend { file, size })) if file == id => {
                expected.resize(expected.len().max(*size as usize), 0)
            }
            Some(Action::Change(Change::Punch { file, range })) if file == id => {
                let size = expected.len() as u64;
                for extent in &before.extents[id] {
                    if range.start <= extent.start && extent.end() <= range.end {
                        expected[extent.start as usize..extent.end().min(size) as usize].fill(0);
                    }
                }
            }
            Some(Action::Change(Change::Share { file, source, range })) if file == id => {
                expected.extend(&before.contents[source][range.start as usize..range.end as usize]);
            }
            Some(Action::AddChunk(add)) if add.file == *id => {
                expected.resize(expected.len().max(add.start as usize), 0)
            }
            Some(Action::Change(Change::WriteTiny { file, offset, data })) if file == id => {
                let range = *offset as usize..*offset as usize + data.len();
                expected.resize(expected.len().max(range.end), 0);
                expected[range].copy_from_slice(data);
            }
            Some(Action::SetChunk(set)) if before.chunks[&set.handle].file == *id => {
                assert!(new.len() >= expected.len());
                if before.chunks[&set.handle].open {
                    continue;
                }
            }
            _ => {}
        }
        assert_eq!(new, &expected, "file {id}");
    }
}

fn check_quotas(state: &State, action: &Action, before: &Facts, after: &Facts) {
    let may_regroup = state.level() >= 2
        && matches!(action, Action::Reclaim(_) | Action::Change(Change::Remove { .. }));
    for (id, new) in &after.nodes {
        // A removed directory gets back all that it held, even if its quota was set below that.
        let Some(old) = before.nodes.get(id).filter(|_| !may_regroup || state.has_path(*id)) else {
            continue;
        };
        let claimed = |node: &Node| (node.below.bytes + node.below.reserved) as u64;
        assert!(
            new.quota.bytes == 0 || claimed(new) <= claimed(old).max(new.quota.bytes),
            "directory {id} went from {old:?} to {new:?}"
        );
        assert!(
            new.quota.files == 0 || new.below.nodes() <= old.below.nodes().max(new.quota.files)
        );
    }
}

fn check_touched(state: &mut State, action: &Action, before: &Facts, after: &Facts) {
    let touched = state.take_touched();
    for handle in before.chunks.keys().chain(after.chunks.keys()) {
        let (old, new) = (before.chunks.get(handle), after.chunks.get(handle));
        assert!(old == new || touched.contains(handle));
        assert!(new.is_some() || matches!(action, Action::Reclaim(_)));
    }
}

/// Names the step at which a test failed.
struct Step<'a>(u64, u32, &'a Action);

impl Drop for Step<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("seed {}, step {}: {:?}", self.0, self.1, self.2);
        }
    }
}

#[test]
fn random_commands_change_all_or_nothing_and_never_another_file() {
    // All kinds but those about disks, sessions, orders and levels. Each change of level 2 is a kind.
    play_seeds(Driver::new, 20);
}

/// Until the level is raised, an older master applies the same log, and must reach the same state.
#[test]
fn at_level_1_random_commands_leave_the_very_table_of_the_first_release() {
    // This is what the same commands gave at commit 8d8347c.
    assert_eq!(play_seeds(Driver::at_level_1, 13), 394_851_608);
}

/// Returns a checksum of the tables that the seeds end with.
fn play_seeds(driver: fn() -> Driver, kinds: usize) -> u32 {
    let (mut done, mut refusals, mut chores) = (BTreeSet::new(), Vec::new(), 0);
    let (mut links, mut checksum) = (0, 0);
    for seed in 0..40 {
        let (dice, driver) = (Rng::with_seed(seed), driver());
        let mut world = World {
            dice,
            driver,
            replicas: BTreeMap::new(),
            sources: BTreeMap::new(),
            begun: BTreeMap::new(),
        };
        let mut before = world.facts();
        for step in 0..500 {
            let action = world.any_action_of_its_level(&before);
            let _step = Step(seed, step, &action);
            let outcome = world.send(&action, &before);
            match (&outcome, &action) {
                (Ok(_), Action::Change(change)) if change.level() > 1 => {
                    done.insert(format!("{change:?}")[..5].to_owned());
                }
                (Ok(_), _) => drop(done.insert(format!("{action:?}")[..7].to_owned())),
                (Err(error), _) => refusals.push(error.code),
            }
            let after = world.facts();
            check_contents(outcome.is_ok().then_some(&action), &before, &after);
            check_quotas(&world.driver.state, &action, &before, &after);
            check_touched(&mut world.driver.state, &action, &before, &after);
            audit(&world.driver.state);
            links +=
                after.nodes.values().filter(|it| it.other_names > 0 && it.reserved > 0).count();
            chores += u32::from(!world.driver.state.chores.is_empty());
            if world.dice.u8(..8) == 0 {
                world.driver.assert_survives_a_checkpoint();
            }
            before = after;
        }
        let stored =
            world.driver.state.table.from(&[]).filter(|(key, _)| key[..] != *keys::SUMMARY);
        checksum = stored.fold(checksum, |sum, (key, value)| {
            crc32c::crc32c_append(sum, &[&key[..], value].concat())
        });
        world.driver.remove_everything();
    }
    assert_eq!(done.len(), kinds, "{done:?}");
    let expected = [ErrorCode::Busy, ErrorCode::QuotaExceeded, ErrorCode::LayoutChanged];
    assert!(expected.iter().all(|code| refusals.contains(code)) && chores > 0 && links > 100);
    checksum
}

impl Driver {
    fn remove_everything(&mut self) {
        self.act(Action::BeginEra(1)).unwrap();
        for (name, _) in Vec::from_iter(self.state.children(ROOT, b"")) {
            self.remove(&format!("/{}", String::from_utf8_lossy(&name)), false);
        }
        while self.state.next_expiry_ms().is_some() {
            self.reclaim_at(self.clock_ms + DRAFT_KEEP_MS, 5);
        }
        audit(&self.state);
        assert_eq!((nodes(&self.state).len(), self.state.counts()), (1, Default::default()));
    }
}
