//! The seam's file calls. Each starts when its future is first polled.

use std::io;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use gfs_host::fs::{File, FileSystem, Lock, OpenMode, Pending, Space};
use gfs_host::{ALIGNMENT, Buffer};

use super::content::Content;
use super::disk::Access;
use super::error;
use super::tree::{FileNode, Node};
use crate::process::Descriptor;
use crate::{Disk, Process};

impl Process {
    /// Carries out `effect` on the disk that holds `path`, with the names below its mount point.
    fn at_path<T: 'static>(
        &self,
        path: &Path,
        access: Access,
        effect: impl FnOnce(&Disk, &[String]) -> io::Result<T> + 'static,
    ) -> Pending<T> {
        let (process, path) = (self.clone(), path.to_owned());
        Box::pin(async move {
            let (disk, names) = process.machine().resolve(&path);
            let effect = move |disk: &Disk| effect(disk, &names);
            disk.perform(&process, access, &path.to_string_lossy(), effect).await
        })
    }
}

impl FileSystem for Process {
    fn open(&self, path: &Path, mode: OpenMode) -> Pending<Rc<dyn File>> {
        let (process, name) = (self.clone(), path.to_string_lossy().into());
        let access = if mode.create { Access::Write } else { Access::Read };
        self.at_path(path, access, move |disk, names| {
            let descriptor = process.take_descriptor()?;
            // Like Linux, it creates the file even if it then refuses O_DIRECT.
            let node = disk.0.tree.borrow_mut().file(names, mode.create)?;
            if mode.direct && !disk.0.takes_direct.get() {
                return Err(error(libc::EINVAL));
            }
            let file = OpenFile { descriptor, disk: disk.clone(), node, name, direct: mode.direct };
            Ok(Rc::new(file) as Rc<dyn File>)
        })
    }

    fn create_dir(&self, path: &Path) -> Pending<()> {
        self.at_path(path, Access::Write, |disk, names| {
            disk.0.tree.borrow_mut().create_directories(names)
        })
    }

    fn list(&self, path: &Path) -> Pending<Vec<String>> {
        self.at_path(path, Access::Read, |disk, names| {
            Ok(disk.0.tree.borrow().directory(names)?.entries.borrow().keys().cloned().collect())
        })
    }

    fn rename(&self, from: &Path, to: &Path) -> Pending<()> {
        let (target, to) = self.machine().resolve(to);
        self.at_path(from, Access::Write, move |disk, from| {
            if !Rc::ptr_eq(&disk.0, &target.0) {
                return Err(error(libc::EXDEV));
            }
            disk.0.tree.borrow_mut().rename(from, &to)
        })
    }

    fn remove(&self, path: &Path) -> Pending<()> {
        self.at_path(path, Access::Write, |disk, names| disk.0.tree.borrow_mut().remove(names))
    }

    fn sync_dir(&self, path: &Path) -> Pending<()> {
        let (process, path) = (self.clone(), path.to_owned());
        Box::pin(async move {
            let changes = process.machine().resolve(&path).0.0.tree.borrow().changes();
            let sync = process.at_path(&path, Access::Sync, move |disk, names| {
                let mut tree = disk.0.tree.borrow_mut();
                let directory = tree.directory(names)?;
                tree.sync(&directory, changes);
                Ok(())
            });
            sync.await
        })
    }

    fn space(&self, path: &Path) -> Pending<Space> {
        self.at_path(path, Access::Read, |disk, names| {
            disk.0.tree.borrow().find(names).map(|_| disk.space())
        })
    }

    fn lock(&self, path: &Path) -> Pending<Lock> {
        let process = self.clone();
        self.at_path(path, Access::Read, move |disk, names| {
            let directory = disk.0.tree.borrow().directory(names)?;
            let mut lock = directory.lock.borrow_mut();
            if lock.as_ref().is_some_and(|(by, token)| by.is_alive() && token.strong_count() > 0) {
                return Err(error(libc::EWOULDBLOCK));
            }
            let token = Arc::new(());
            *lock = Some((process, Arc::downgrade(&token)));
            Ok(Box::new(token) as Lock)
        })
    }
}

struct OpenFile {
    descriptor: Descriptor,
    disk: Disk,
    node: FileNode,
    name: Rc<str>,
    direct: bool,
}

impl OpenFile {
    fn perform<T: 'static>(
        &self,
        access: Access,
        effect: impl FnOnce(&Disk, &mut Content) -> io::Result<T> + 'static,
    ) -> Pending<T> {
        let (process, disk) = (self.descriptor.0.clone(), self.disk.clone());
        let (node, name) = (self.node.clone(), self.name.clone());
        Box::pin(async move {
            let effect = move |disk: &Disk| effect(disk, &mut node.borrow_mut());
            disk.perform(&process, access, &name, effect).await
        })
    }

    fn check_alignment(&self, offset: u64, rest_is_aligned: bool) -> io::Result<()> {
        let aligned = rest_is_aligned && offset.is_multiple_of(ALIGNMENT as u64);
        if self.direct && !aligned { Err(error(libc::EINVAL)) } else { Ok(()) }
    }
}

fn had_room(had: bool) -> io::Result<()> {
    if had { Ok(()) } else { Err(error(libc::ENOSPC)) }
}

impl File for OpenFile {
    fn read_at(&self, offset: u64, length: usize) -> Pending<Buffer> {
        let aligned = self.check_alignment(offset, length.is_multiple_of(ALIGNMENT));
        self.perform(Access::Read, move |_, content| {
            aligned?;
            let mut buffer = Buffer::with_capacity(length);
            content.read(offset, length, |bytes| buffer.extend_from_slice(bytes));
            Ok(buffer)
        })
    }

    fn write_at(&self, mut offset: u64, parts: Vec<Bytes>) -> Pending<()> {
        let parts_aligned = parts.iter().all(|part| part.is_empty() || gfs_host::is_aligned(part));
        let aligned = self.check_alignment(offset, parts_aligned);
        self.perform(Access::Write, move |disk, content| {
            aligned?;
            for part in parts {
                disk.0.universe.trace_bytes(&part);
                had_room(content.write(offset, &part, disk.free_pages()))?;
                offset += part.len() as u64;
            }
            Ok(())
        })
    }

    fn sync(&self) -> Pending<()> {
        let (process, disk) = (self.descriptor.0.clone(), self.disk.clone());
        let (node, name) = (self.node.clone(), self.name.clone());
        Box::pin(async move {
            // Writes that finish while the sync is under way are not covered by it.
            let changes = node.borrow().changes();
            let effect = move |disk: &Disk| {
                let mut content = node.borrow_mut();
                if disk.syncs_to_fail() > 0 && !content.is_synced() {
                    disk.fail_syncs(disk.syncs_to_fail() - 1);
                    content.drop_unsynced(!disk.0.takes_direct.get());
                    return Err(error(libc::EIO));
                }
                content.sync(changes);
                Ok(())
            };
            disk.perform(&process, Access::Sync, &name, effect).await
        })
    }

    fn write_durably(&self, offset: u64, parts: Vec<Bytes>) -> Pending<()> {
        let node = self.node.clone();
        let (written, synced) = (self.write_at(offset, parts), self.sync());
        Box::pin(async move {
            assert!(node.borrow().is_synced(), "an earlier change to the file might be lost");
            written.await?;
            synced.await
        })
    }

    fn length(&self) -> Pending<u64> {
        self.perform(Access::Read, |_, content| Ok(content.length()))
    }

    fn set_length(&self, length: u64) -> Pending<()> {
        self.perform(Access::Write, move |_, content| {
            content.set_length(length);
            Ok(())
        })
    }

    fn allocate(&self, length: u64) -> Pending<()> {
        self.perform(Access::Write, move |disk, content| {
            had_room(content.allocate(length, disk.free_pages()))
        })
    }

    fn map(&self) -> Pending<Bytes> {
        self.perform(Access::Read, |_, content| {
            let mut copy = Vec::new();
            content.read(0, content.length() as usize, |bytes| copy.extend_from_slice(bytes));
            Ok(copy.into())
        })
    }

    fn evict(&self) -> Pending<()> {
        self.perform(Access::Read, |_, content| {
            content.evict();
            Ok(())
        })
    }

    fn is_unlinked(&self) -> bool {
        !self.node.borrow().has_name()
    }

    fn is_at(&self, path: &Path) -> Pending<bool> {
        let own = self.node.clone();
        self.descriptor.0.at_path(path, Access::Read, move |disk, names| {
            let found = disk.0.tree.borrow().find(names);
            Ok(matches!(found, Ok(Node::File(named)) if Rc::ptr_eq(&named, &own)))
        })
    }
}
