//! Keeps a file's modification time at that of its last write, which the master does not see.
//!
//! Replicas remember when they took their last batch. The leader asks for that whenever someone looks
//! at a file that has open chunks. It logs the time every two heartbeats while the file is written,
//! before its attributes are set, and when a chunk closes. So writers pay nothing, and need not help.

use std::collections::BTreeSet;
use std::rc::Rc;

use futures::future::join_all;
use futures::{StreamExt, stream};
use gfs_host::timeout;
use gfs_schema::bulk::{Answer, Operation, Written};
use gfs_schema::log::{Action, Command};
use gfs_schema::master::{Attributes, Change, NodeInfo, NodeKind, NodeRef};
use gfs_schema::{ChunkHandle, DiskId, FileId, Payload, Result, Serial};

use crate::leader::Leader;
use crate::state::ChunkRecord;
use crate::write_times::{is_latest, on_own_clock};

/// The chunks that are asked about at once, for one request.
const AT_ONCE: usize = 32;

fn wall_ns() -> u64 {
    gfs_host::wall_clock().as_nanos() as u64
}

impl Leader {
    /// `None` if the replica does not answer soon, or its server is too old to be asked.
    async fn ask_last_write(&self, disk: DiskId, handle: ChunkHandle) -> Option<Written> {
        let replica = {
            let servers = self.servers.borrow();
            let replica = servers.replica(disk).filter(|_| servers.is_up(disk))?;
            (servers.by_address.get(&replica.address)?.host.supported_level >= 2)
                .then_some(replica)?
        };
        let (sent_ns, patience) = (wall_ns(), self.timers.peer_timeout / 4);
        let asked = self.peers.call(&replica, handle, Operation::LastWrite, Payload::default());
        let Ok(Ok((Answer::Written(written), _))) = timeout(patience, asked).await else {
            tracing::debug!(event = "last_write_unknown", %handle, %disk);
            return None;
        };
        Some(Written { wall_ns: on_own_clock(&written, sent_ns, wall_ns()), ..written })
    }

    /// Asks the first of the chunk's members, and the others if that one knows of no write.
    pub async fn learn_last_write(
        &self,
        handle: ChunkHandle,
        record: &ChunkRecord,
    ) -> Option<Written> {
        let (&first, others) = record.members.split_first()?;
        let mut last = self.ask_last_write(first, handle).await;
        if last.is_none_or(|it| it.serial == Serial::NONE) {
            let answers =
                join_all(others.iter().map(|&disk| self.ask_last_write(disk, handle))).await;
            last = answers.into_iter().chain([last]).flatten().max_by_key(|it| it.serial);
        }
        let (last, file) = (last?, self.log.state().node(record.file)?);
        if last.serial != Serial::NONE {
            self.write_times.borrow_mut().note(handle, last.serial, last.wall_ns, file.changed_ns);
        }
        Some(last)
    }

    /// Returns the chunks of which no member could tell.
    async fn learn_last_writes(
        &self,
        handles: impl IntoIterator<Item = ChunkHandle>,
    ) -> Vec<ChunkHandle> {
        let asked = stream::iter(handles).map(|handle| async move {
            let record = self.record(handle).ok().filter(|it| it.open)?;
            self.learn_last_write(handle, &record).await.is_none().then_some(handle)
        });
        asked.buffer_unordered(AT_ONCE).filter_map(async |silent| silent).collect().await
    }

    fn open_chunks_of(&self, file: FileId) -> Vec<ChunkHandle> {
        self.log.state().writable_under(file).collect()
    }

    /// Brings the times in a reply up to the files' last writes.
    pub async fn update_times(&self, infos: impl IntoIterator<Item = &mut NodeInfo>) {
        let is_written = |info: &&mut NodeInfo| {
            info.kind == NodeKind::File
                && self.leads()
                && self.log.state().is_being_written(info.id)
        };
        let written: Vec<_> = infos.into_iter().filter(is_written).collect();
        if written.is_empty() {
            return;
        }
        let open: Vec<_> = written.iter().map(|info| self.open_chunks_of(info.id)).collect();
        Box::pin(self.learn_last_writes(open.concat())).await;
        for (info, open) in written.into_iter().zip(open) {
            let Some(mut node) = self.log.state().node(info.id) else { continue };
            let last = open.iter().filter_map(|it| self.write_times.borrow().unapplied(*it)).max();
            if let Some(last) = last.filter(|last| is_latest(*last, &node, wall_ns())) {
                (node.modified_ns, node.modified_before_ns) = (last, 0);
                node.changed_ns = node.changed_ns.max(last);
            }
            (info.modified_ns, info.modified_before_ns) =
                (node.modified_ns, node.modified_before_ns);
            info.changed_ns = node.changed_ns;
        }
    }

    /// Logs what has been learned of these chunks of a file. The entry is queued at the first poll.
    pub async fn log_last_write(&self, file: FileId, handles: &[ChunkHandle]) {
        let begin = |&handle: &ChunkHandle| {
            Some((handle, self.write_times.borrow_mut().begin_logging(handle)?))
        };
        let writes: Vec<_> = handles.iter().filter_map(begin).collect();
        let Some(last) = writes.iter().map(|(_, wall_ns)| *wall_ns).max() else { return };
        let logged = self.log_time(file, last).await;
        if let Err(error) = &logged {
            tracing::warn!(event = "write_time_not_logged", %file, %error, "it is tried again");
        }
        for (handle, wall_ns) in writes {
            self.write_times.borrow_mut().end_logging(handle, wall_ns, logged.is_ok());
        }
    }

    async fn log_time(&self, file: FileId, last: u64) -> Result<()> {
        let node = self.log.state().file(file).ok();
        let Some(node) = node.filter(|it| is_latest(last, it, wall_ns())) else { return Ok(()) };
        let attributes =
            Attributes { has_modified: true, modified_ns: last, ..Attributes::default() };
        let action = Action::Change(Change::SetAttributes { node: NodeRef::Id(file), attributes });
        // The entry's own time becomes the time of the change, which must not move without a write.
        let command = Command { wall_ns: node.changed_ns.max(last), ..self.command(action) };
        self.submit(command).await.map(drop)
    }

    /// Logs a file's last write before a change that moves its times. Otherwise that write could
    /// replace a time that is being set, or pass for one that the log has had already.
    pub async fn settle_time_before(&self, change: &Change) {
        let file = {
            let state = self.log.state();
            let found = match change {
                Change::SetAttributes { node, .. } | Change::SetExtended { node, .. } => {
                    state.resolve_ref(node)
                }
                Change::Rename { from: path, .. } | Change::Remove { path, .. } => {
                    state.resolve(path)
                }
                Change::Link { file, .. } => Ok(*file),
                _ => return,
            };
            found.ok().filter(|id| state.is_being_written(*id) && state.file(*id).is_ok())
        };
        let Some(file) = file else { return };
        let open = self.open_chunks_of(file);
        let silent = Box::pin(self.learn_last_writes(open.clone())).await;
        Box::pin(self.log_last_write(file, &open)).await;
        silent.into_iter().for_each(|handle| self.write_times.borrow_mut().forget(handle));
    }

    /// A chunk is asked about until it shows no new write, since a batch may outlast the heartbeat
    /// that reported it.
    pub async fn log_write_times_for_ever(self: Rc<Self>) {
        // An earlier leader may not have logged the last writes.
        for (handle, _) in self.log.state().open_chunks() {
            self.write_times.borrow_mut().mark_active(handle);
        }
        loop {
            gfs_host::sleep(2 * self.timers.heartbeat).await;
            if self.check_writable().await.is_err() {
                continue;
            }
            let is_in_use =
                |it| self.log.state().is_open(it) || self.leases.borrow().contains_key(&it);
            let active = self.write_times.borrow_mut().take_active(is_in_use);
            let records = active.iter().filter_map(|handle| self.record(*handle).ok());
            let files: BTreeSet<FileId> = records.filter(|it| it.open).map(|it| it.file).collect();
            for handle in self.learn_last_writes(active).await {
                self.write_times.borrow_mut().mark_active(handle);
            }
            let log = async |file| self.log_last_write(file, &self.open_chunks_of(file)).await;
            stream::iter(files).for_each_concurrent(8 * AT_ONCE, log).await;
        }
    }
}
