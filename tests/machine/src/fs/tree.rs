//! The names on one disk: what look-ups see, and which changes a power cut might undo.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::rc::Rc;
use std::sync::Weak;

use fastrand::Rng;

use super::content::Content;
use super::error;
use crate::Process;

pub(super) type FileNode = Rc<RefCell<Content>>;

#[derive(Clone)]
pub(super) enum Node {
    File(FileNode),
    Directory(Rc<Directory>),
}

#[derive(Default)]
pub(super) struct Directory {
    pub entries: RefCell<BTreeMap<String, Node>>,
    durable: RefCell<BTreeMap<String, Node>>,
    /// Held while both the process and its token live.
    pub lock: RefCell<Option<(Process, Weak<()>)>>,
}

/// Gives a name to a node, or takes it away.
struct Edit {
    directory: Rc<Directory>,
    name: String,
    node: Option<Node>,
}

impl Edit {
    fn apply(&self, entries: &RefCell<BTreeMap<String, Node>>) -> Option<Node> {
        match &self.node {
            Some(node) => entries.borrow_mut().insert(self.name.clone(), node.clone()),
            None => entries.borrow_mut().remove(&self.name),
        }
    }

    fn key(&self) -> (*const Directory, String) {
        (Rc::as_ptr(&self.directory), self.name.clone())
    }
}

#[derive(Default)]
pub(super) struct Tree {
    root: Rc<Directory>,
    /// Atomic groups of edits, oldest first, with their numbers.
    unsynced: Vec<(u64, Vec<Edit>)>,
    changes: u64,
    occupied_pages: Rc<Cell<u64>>,
}

impl Node {
    /// Calls `visit` for each file at or under this node.
    pub fn each_file(&self, path: &str, visit: &mut impl FnMut(&str, &FileNode)) {
        match self {
            Self::File(file) => visit(path, file),
            Self::Directory(directory) => {
                for (name, node) in directory.entries.borrow().iter() {
                    node.each_file(&format!("{path}/{name}"), visit);
                }
            }
        }
    }

    /// A durable copy that belongs to no disk.
    pub fn duplicate(&self) -> Self {
        match self {
            Self::File(file) => Self::File(Rc::new(file.borrow().duplicate().into())),
            Self::Directory(directory) => {
                let entries = directory.entries.borrow();
                let copies = entries.iter().map(|(name, node)| (name.clone(), node.duplicate()));
                let entries = RefCell::new(copies.collect::<BTreeMap<_, _>>());
                let copy = Directory { durable: entries.clone(), entries, lock: None.into() };
                Self::Directory(Rc::new(copy))
            }
        }
    }

    fn charge(&self, account: Option<&Rc<Cell<u64>>>) {
        self.each_file("", &mut |_, file| file.borrow_mut().charge(account.cloned()));
    }

    fn revert_names(&self) {
        if let Self::Directory(directory) = self {
            directory.entries.replace(directory.durable.borrow().clone());
            directory.entries.borrow().values().for_each(Self::revert_names);
        }
    }
}

impl Tree {
    pub fn occupied_pages(&self) -> u64 {
        self.occupied_pages.get()
    }

    /// Names the changes so far, for [`Self::sync`].
    pub fn changes(&self) -> u64 {
        self.changes
    }

    pub fn find(&self, path: &[String]) -> io::Result<Node> {
        let Some((name, parents)) = path.split_last() else {
            return Ok(Node::Directory(self.root.clone()));
        };
        let node = self.directory(parents)?.entries.borrow().get(name).cloned();
        node.ok_or_else(|| error(libc::ENOENT))
    }

    pub fn directory(&self, path: &[String]) -> io::Result<Rc<Directory>> {
        match self.find(path)? {
            Node::Directory(directory) => Ok(directory),
            Node::File(_) => Err(error(libc::ENOTDIR)),
        }
    }

    pub fn file(&mut self, path: &[String], create: bool) -> io::Result<FileNode> {
        match self.find(path) {
            Ok(Node::File(file)) => Ok(file),
            Ok(Node::Directory(_)) => Err(error(libc::EISDIR)),
            Err(absent) if create && absent.kind() == io::ErrorKind::NotFound => {
                let file = FileNode::default();
                self.set(path, Some(Node::File(file.clone())))?;
                Ok(file)
            }
            Err(other) => Err(other),
        }
    }

    pub fn create_directories(&mut self, path: &[String]) -> io::Result<()> {
        for depth in 1..=path.len() {
            match self.find(&path[..depth]) {
                Ok(Node::Directory(_)) => {}
                Ok(Node::File(_)) => return Err(error(libc::EEXIST)),
                Err(_) => self.set(&path[..depth], Some(Node::Directory(Rc::default())))?,
            }
        }
        Ok(())
    }

    pub fn remove(&mut self, path: &[String]) -> io::Result<()> {
        match self.find(path)? {
            Node::Directory(full) if !full.entries.borrow().is_empty() => {
                Err(error(libc::ENOTEMPTY))
            }
            _ => self.set(path, None),
        }
    }

    pub fn rename(&mut self, from: &[String], to: &[String]) -> io::Result<()> {
        let node = self.find(from)?;
        match (&node, &self.find(to)) {
            _ if from == to => return Ok(()),
            _ if to.starts_with(from) => return Err(error(libc::EINVAL)),
            (Node::File(_), Ok(Node::Directory(_))) => return Err(error(libc::EISDIR)),
            (Node::Directory(_), Ok(Node::File(_))) => return Err(error(libc::ENOTDIR)),
            (_, Ok(Node::Directory(full))) if !full.entries.borrow().is_empty() => {
                return Err(error(libc::ENOTEMPTY));
            }
            _ => {}
        }
        let edits = vec![self.edit(from, None)?, self.edit(to, Some(node))?];
        self.perform(edits);
        Ok(())
    }

    pub fn set(&mut self, path: &[String], node: Option<Node>) -> io::Result<()> {
        let edit = self.edit(path, node)?;
        self.perform(vec![edit]);
        Ok(())
    }

    fn edit(&self, path: &[String], node: Option<Node>) -> io::Result<Edit> {
        let (name, parents) = path.split_last().ok_or_else(|| error(libc::EBUSY))?;
        Ok(Edit { directory: self.directory(parents)?, name: name.clone(), node })
    }

    fn perform(&mut self, edits: Vec<Edit>) {
        for edit in &edits {
            edit.apply(&edit.directory.entries).inspect(|old| old.charge(None));
            edit.node.iter().for_each(|new| new.charge(Some(&self.occupied_pages)));
        }
        self.changes += 1;
        self.unsynced.push((self.changes, edits));
    }

    /// Makes durable those of the first `changes` that touch `directory`.
    pub fn sync(&mut self, directory: &Rc<Directory>, changes: u64) {
        self.persist(|number, edits| {
            number <= changes && edits.iter().any(|edit| Rc::ptr_eq(&edit.directory, directory))
        });
    }

    /// Makes durable the changes after the first `changes`.
    pub fn sync_since(&mut self, changes: u64) {
        self.persist(|number, _| number > changes);
    }

    /// Makes the chosen changes durable, with the earlier ones to the same names.
    fn persist(&mut self, mut chosen: impl FnMut(u64, &[Edit]) -> bool) {
        let mut names = BTreeSet::new();
        let mut persisted = Vec::new();
        for (number, edits) in std::mem::take(&mut self.unsynced).into_iter().rev() {
            if chosen(number, &edits) || edits.iter().any(|edit| names.contains(&edit.key())) {
                names.extend(edits.iter().map(Edit::key));
                persisted.push(edits);
            } else {
                self.unsynced.push((number, edits));
            }
        }
        self.unsynced.reverse();
        for edit in persisted.iter().rev().flatten() {
            edit.apply(&edit.directory.durable);
        }
    }

    pub fn lose_power(&mut self, dice: &mut Rng, sector_bytes: usize) {
        let kept_percent = [0, 50, 50, 100][dice.usize(..4)];
        self.persist(|_, _| dice.u8(..100) < kept_percent);
        self.unsynced.clear();
        let root = Node::Directory(self.root.clone());
        root.charge(None);
        root.revert_names();
        root.each_file("", &mut |_, file| file.borrow_mut().lose_power(dice, sector_bytes));
        root.charge(Some(&self.occupied_pages));
    }
}
