//! What an operator does to a machine's disks and files. It takes no time, works with the power
//! off, ignores the disk's health and is durable at once.

use std::io;
use std::path::{Component, Path, PathBuf};

use super::content::PAGE_BYTES;
use super::tree::{FileNode, Node, Tree};
use crate::{Disk, Machine};

/// A copy of a folder or a file, kept outside any machine.
pub struct Folder(Node);

impl Machine {
    /// Mounts a new, empty disk.
    pub fn add_disk(&self, path: impl AsRef<Path>, capacity_bytes: u64) -> Disk {
        let disk = Disk::new(&self.0.universe, capacity_bytes);
        self.mount(path, &disk);
        disk
    }

    pub fn mount(&self, path: impl AsRef<Path>, disk: &Disk) {
        self.make_folder(&path);
        self.0.mounts.borrow_mut().insert(path.as_ref().to_owned(), disk.clone());
    }

    /// Leaves an empty folder at `path`.
    pub fn unmount(&self, path: impl AsRef<Path>) -> Disk {
        self.0.mounts.borrow_mut().remove(path.as_ref()).expect("a disk is mounted there")
    }

    /// The disk that holds `path`.
    pub fn disk(&self, path: impl AsRef<Path>) -> Disk {
        self.resolve(path.as_ref()).0
    }

    pub fn make_folder(&self, path: impl AsRef<Path>) {
        self.edit(path.as_ref(), Tree::create_directories).expect("no file is in the way");
    }

    /// The files at or under `path` on the same disk, sorted.
    pub fn files(&self, path: impl AsRef<Path>) -> Vec<PathBuf> {
        let mut paths = Vec::new();
        if let Ok(node) = self.find(path.as_ref()) {
            let start = path.as_ref().to_string_lossy();
            node.each_file(start.trim_end_matches('/'), &mut |path, _| paths.push(path.into()));
        }
        paths
    }

    pub fn file_length(&self, path: impl AsRef<Path>) -> Option<u64> {
        Some(self.file(path.as_ref())?.borrow().length())
    }

    pub fn read_file(&self, path: impl AsRef<Path>) -> Option<Vec<u8>> {
        let mut all = Vec::new();
        self.file(path.as_ref())?
            .borrow()
            .read(0, usize::MAX, |bytes| all.extend_from_slice(bytes));
        Some(all)
    }

    /// Creates a file, or replaces its bytes.
    pub fn write_file(&self, path: impl AsRef<Path>, bytes: &[u8]) {
        let file = self.edit(path.as_ref(), |tree, names| tree.file(names, true));
        let file = file.expect("the folder exists");
        let mut content = file.borrow_mut();
        content.set_length(0);
        content.write(0, bytes, u64::MAX);
        content.sync(u64::MAX);
    }

    /// Inverts the bits of `mask` in one byte of an existing file.
    pub fn flip_bits(&self, path: impl AsRef<Path>, offset: u64, mask: u8) {
        self.file(path.as_ref()).expect("the file exists").borrow_mut().flip(offset, mask);
    }

    /// Inverts one bit in a page that is not all zeros, if there is one, and gives its offset.
    pub fn rot(&self, path: impl AsRef<Path>) -> Option<u64> {
        let (file, universe) = (self.file(path.as_ref())?, &self.0.universe);
        let mut content = file.borrow_mut();
        let pages = Some(content.written_pages()).filter(|pages| !pages.is_empty())?;
        let start = pages[universe.below(pages.len())];
        let mut used = 0;
        content.read(start, PAGE_BYTES, |page| {
            used = page.iter().rposition(|&byte| byte != 0).unwrap_or(0) + 1;
        });
        let offset = start + universe.below(used) as u64;
        content.flip(offset, 1 << universe.below(8));
        Some(offset)
    }

    /// Removes a file, or a folder with all that is in it. A mount point is left empty.
    pub fn remove_all(&self, path: impl AsRef<Path>) {
        let removed = self.edit(path.as_ref(), |tree, names| {
            if !names.is_empty() {
                return tree.set(names, None);
            }
            let entries = tree.directory(names)?.entries.borrow().clone();
            entries.into_keys().try_for_each(|name| tree.set(&[name], None))
        });
        removed.expect("its folder exists");
    }

    /// Copies a folder or a file as reads would see it now.
    pub fn copy_out(&self, path: impl AsRef<Path>) -> Folder {
        Folder(self.find(path.as_ref()).expect("the path exists").duplicate())
    }

    /// Replaces whatever is at `path`.
    pub fn copy_in(&self, path: impl AsRef<Path>, copy: &Folder) {
        self.make_folder(path.as_ref().parent().unwrap_or(Path::new("/")));
        self.remove_all(&path);
        let copied = self.edit(path.as_ref(), |tree, names| match copy.0.duplicate() {
            Node::Directory(directory) if names.is_empty() => {
                let mut entries = directory.entries.take().into_iter();
                entries.try_for_each(|(name, node)| tree.set(&[name], Some(node)))
            }
            node => tree.set(names, Some(node)),
        });
        copied.expect("a file cannot replace a mount point");
    }

    /// The disk that holds `path`, and the names below its mount point.
    pub(super) fn resolve(&self, path: &Path) -> (Disk, Vec<String>) {
        let path = Path::new("/").join(path);
        let mounts = self.0.mounts.borrow();
        let mut deepest_first = mounts.iter().rev();
        let (disk, below) = deepest_first
            .find_map(|(point, disk)| Some((disk, path.strip_prefix(point).ok()?)))
            .expect("a disk is mounted at /");
        let names = below.components().filter(|part| matches!(part, Component::Normal(_)));
        (disk.clone(), names.map(|name| name.as_os_str().to_string_lossy().into_owned()).collect())
    }

    fn find(&self, path: &Path) -> io::Result<Node> {
        let (disk, names) = self.resolve(path);
        disk.0.tree.borrow().find(&names)
    }

    fn file(&self, path: &Path) -> Option<FileNode> {
        match self.find(path) {
            Ok(Node::File(file)) => Some(file),
            _ => None,
        }
    }

    fn edit<T>(&self, path: &Path, change: impl FnOnce(&mut Tree, &[String]) -> T) -> T {
        let (disk, names) = self.resolve(path);
        let mut tree = disk.0.tree.borrow_mut();
        let before = tree.changes();
        let outcome = change(&mut tree, &names);
        tree.sync_since(before);
        outcome
    }
}
