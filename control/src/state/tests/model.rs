//! The namespace in the simplest form, as whole paths, to compare the state with.

use std::collections::BTreeMap;

use gfs_schema::ErrorCode::{self, Exists, Invalid, IsDirectory, NotDirectory, NotEmpty, NotFound};
use gfs_schema::FileId;
use gfs_schema::master::Change;

use super::TRASH_MS;
use crate::state::DRAFT_KEEP_MS;

type Outcome<T> = Result<T, ErrorCode>;
/// The root is "".
pub type Tree = BTreeMap<String, Item>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Item {
    pub id: FileId,
    pub directory: bool,
    pub goal: u8,
}

#[derive(Clone)]
pub struct Model {
    pub live: Tree,
    /// With the time at which each expires, the oldest first.
    pub trash: Vec<(u64, Tree)>,
    pub drafts: BTreeMap<FileId, (u64, Item)>,
    pub clock_ms: u64,
    last_id: u64,
}

fn text(path: &[u8]) -> &str {
    std::str::from_utf8(path).unwrap().trim_end_matches('/')
}

fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

fn is_within(path: &str, top: &str) -> bool {
    path == top || path.starts_with(&format!("{top}/"))
}

fn cut(tree: &mut Tree, top: &str) -> Tree {
    tree.extract_if(.., |path, _| is_within(path, top)).collect()
}

impl Model {
    pub fn new() -> Self {
        let live = Tree::from([(String::new(), Item { id: FileId(1), directory: true, goal: 3 })]);
        Self { live, trash: Vec::new(), drafts: BTreeMap::new(), clock_ms: 0, last_id: 1 }
    }

    pub fn change(&mut self, change: &Change) -> Outcome<FileId> {
        let mut next = self.clone();
        let id = next.try_change(change)?;
        *self = next;
        Ok(id)
    }

    pub fn reclaim(&mut self) {
        self.trash.retain(|(expires_ms, _)| *expires_ms > self.clock_ms);
        self.drafts.retain(|_, (expires_ms, _)| *expires_ms > self.clock_ms);
    }

    fn try_change(&mut self, change: &Change) -> Outcome<FileId> {
        match change {
            Change::MakeDirectory { path, parents: true, .. } => self.make_all(text(path)),
            Change::MakeDirectory { path, .. } => self.make(text(path), true),
            Change::Create { path, exclusive, .. } => match self.at(text(path))? {
                Some(item) if !exclusive && item.directory => Err(IsDirectory),
                Some(item) if !exclusive => Ok(item.id),
                _ => self.make(text(path), false),
            },
            Change::Draft { path, .. } => self.draft(text(path)),
            Change::Publish { file, path, replace } => {
                let (_, item) = self.drafts.remove(file).ok_or(NotFound)?;
                self.clear(text(path), item, *replace)?;
                self.live.insert(text(path).into(), item);
                Ok(item.id)
            }
            Change::Discard { file } => self.drafts.remove(file).map(|_| *file).ok_or(NotFound),
            Change::Rename { from, to, replace } => self.rename(text(from), text(to), *replace),
            Change::Remove { path, recursive, purge } => {
                self.remove(text(path), *recursive, *purge)
            }
            Change::Undelete { path, to } => {
                self.undelete(text(path), text(if to.is_empty() { path } else { to }))
            }
            Change::SetGoal { goal: 0 | 9.., .. } => Err(Invalid),
            Change::SetGoal { path, goal } => {
                let item = self.at(text(path))?.ok_or(NotFound)?;
                self.live.insert(text(path).into(), Item { goal: *goal, ..item });
                Ok(item.id)
            }
            Change::PutTiny { path, replace, .. } => {
                if !replace && self.at(text(path))?.is_some() {
                    return Err(Exists);
                }
                let file = self.draft(text(path))?;
                self.try_change(&Change::Publish { file, path: path.clone(), replace: *replace })
            }
            _ => panic!("{change:?} changes no path"),
        }
    }

    pub fn snapshot(&mut self, from: &str, to: &str) -> Outcome<FileId> {
        let (from, to) = (text(from.as_bytes()), text(to.as_bytes()));
        self.at(from)?.ok_or(NotFound)?;
        if self.at(to)?.is_some() {
            return Err(Exists);
        }
        let mut tree = cut(&mut self.live.clone(), from);
        tree.values_mut().for_each(|item| *item = self.item(item.directory, item.goal));
        self.graft(tree, from, to);
        Ok(self.live[to].id)
    }

    fn at(&self, path: &str) -> Outcome<Option<Item>> {
        if !path.is_empty() && !self.at(parent(path))?.ok_or(NotFound)?.directory {
            return Err(NotDirectory);
        }
        Ok(self.live.get(path).copied())
    }

    fn item(&mut self, directory: bool, goal: u8) -> Item {
        self.last_id += 1;
        Item { id: FileId(self.last_id), directory, goal }
    }

    fn make(&mut self, path: &str, directory: bool) -> Outcome<FileId> {
        if self.at(path)?.is_some() {
            return Err(Exists);
        }
        let item = self.item(directory, self.live[parent(path)].goal);
        self.live.insert(path.into(), item);
        Ok(item.id)
    }

    fn make_parents(&mut self, path: &str) -> Outcome<()> {
        if self.at(path) == Err(NotFound) {
            self.make_all(parent(path))?;
        }
        Ok(())
    }

    fn make_all(&mut self, path: &str) -> Outcome<FileId> {
        self.make_parents(path)?;
        match self.at(path)? {
            Some(item) if item.directory => Ok(item.id),
            _ => self.make(path, true),
        }
    }

    fn draft(&mut self, path: &str) -> Outcome<FileId> {
        let goal = match self.at(path)? {
            Some(item) if item.directory => return Err(IsDirectory),
            Some(item) => item.goal,
            None => self.live[parent(path)].goal,
        };
        let item = self.item(false, goal);
        self.drafts.insert(item.id, (self.clock_ms + DRAFT_KEEP_MS, item));
        Ok(item.id)
    }

    fn clear(&mut self, path: &str, newcomer: Item, replace: bool) -> Outcome<()> {
        match self.at(path)? {
            None => Ok(()),
            Some(_) if !replace => Err(Exists),
            Some(old) if old.directory && !newcomer.directory => Err(IsDirectory),
            Some(old) if !old.directory && newcomer.directory => Err(NotDirectory),
            Some(_) if path.is_empty() => Err(NotEmpty),
            Some(_) => self.remove(path, false, false).map(drop),
        }
    }

    fn graft(&mut self, tree: Tree, from: &str, to: &str) {
        let moved = tree.into_iter().map(|(path, item)| (path.replacen(from, to, 1), item));
        self.live.extend(moved);
    }

    fn rename(&mut self, from: &str, to: &str, replace: bool) -> Outcome<FileId> {
        let item = self.at(from)?.ok_or(NotFound)?;
        if from.is_empty() {
            return Err(Invalid);
        }
        self.at(to)?;
        if from != to && is_within(to, from) {
            return Err(Invalid);
        }
        if from != to || !replace {
            self.clear(to, item, replace)?;
        }
        let tree = cut(&mut self.live, from);
        self.graft(tree, from, to);
        Ok(item.id)
    }

    fn remove(&mut self, path: &str, recursive: bool, purge: bool) -> Outcome<FileId> {
        let item = self.at(path)?.ok_or(NotFound)?;
        let tree = cut(&mut self.live, path);
        if path.is_empty() {
            return Err(Invalid);
        }
        if tree.len() > 1 && !recursive {
            return Err(NotEmpty);
        }
        if !purge {
            self.trash.push((self.clock_ms + TRASH_MS, tree));
        }
        Ok(item.id)
    }

    fn undelete(&mut self, path: &str, to: &str) -> Outcome<FileId> {
        let holder = self.trash.iter_mut().rfind(|(_, tree)| tree.contains_key(path));
        let tree = cut(&mut holder.ok_or(NotFound)?.1, path);
        self.trash.retain(|(_, tree)| !tree.is_empty());
        self.make_parents(to)?;
        if self.at(to)?.is_some() {
            return Err(Exists);
        }
        let id = tree[path].id;
        self.graft(tree, path, to);
        Ok(id)
    }
}
