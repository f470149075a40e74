//! Keeps a file's modification time at that of its last write, which the master does not see.
//!
//! Replicas remember when they took their last batch. The leader asks for that whenever someone looks
//! at a file that has open chunks. It logs the time every two heartbeats while the file is written,
//! before its attributes are set, and when a chunk closes. So writers pay nothing, and need not help.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use futures::{StreamExt, stream};
use gfs_schema::log::Action;
use gfs_schema::master::{Attributes, Change, NodeInfo, NodeKind, NodeRef};
use gfs_schema::{ChunkHandle, FileId, Result, Serial};

use super::replicas::Replicas;
use super::write_times::{WriteTimes, is_latest};
use crate::jobs::{Job, Progress};
use crate::office::Office;
use crate::state::ChunkRecord;

/// The chunks that are asked about at once, for one request.
const AT_ONCE: usize = 32;

fn wall_ns() -> u64 {
    gfs_host::wall_clock().as_nanos() as u64
}

pub struct ModificationTimes {
    office: Rc<Office>,
    replicas: Rc<Replicas>,
    write_times: RefCell<WriteTimes>,
    /// Where failures to log a time are recorded, since no caller hears of them.
    progress: RefCell<Rc<Progress>>,
}

impl ModificationTimes {
    pub(super) fn new(replicas: Rc<Replicas>) -> Rc<Self> {
        let (office, mut write_times) = (replicas.office().clone(), WriteTimes::default());
        // An earlier leader may not have logged the last writes.
        office.state().open_chunks().for_each(|(handle, _)| write_times.mark_active(handle));
        let (write_times, progress) = (RefCell::new(write_times), RefCell::default());
        Rc::new(Self { office, replicas, write_times, progress })
    }

    /// Notes that a chunk has just been opened, which has moved its file's time past all earlier writes.
    pub(super) fn begin_lease(&self, handle: ChunkHandle, serial: Serial) {
        self.write_times.borrow_mut().begin(handle, serial);
    }

    /// Notes that the chunk may have been written.
    pub(super) fn mark_active(&self, handle: ChunkHandle) {
        self.write_times.borrow_mut().mark_active(handle);
    }

    pub(super) fn retain(&self, is_in_use: impl Fn(ChunkHandle) -> bool) {
        self.write_times.borrow_mut().retain(is_in_use);
    }

    /// False if no member could tell.
    pub(super) async fn learn_last_write(&self, handle: ChunkHandle, record: &ChunkRecord) -> bool {
        let last = self.replicas.last_write(handle, &record.members).await;
        let Some((last, file)) = last.zip(self.office.state().node(record.file)) else {
            return false;
        };
        if last.serial != Serial::NONE {
            self.write_times.borrow_mut().note(handle, last.serial, last.wall_ns, file.changed_ns);
        }
        true
    }

    /// Returns the chunks of which no member could tell.
    async fn learn_last_writes(
        &self,
        handles: impl IntoIterator<Item = ChunkHandle>,
    ) -> Vec<ChunkHandle> {
        let asked = stream::iter(handles).map(|handle| async move {
            let record = self.office.record(handle).ok().filter(|it| it.open)?;
            (!self.learn_last_write(handle, &record).await).then_some(handle)
        });
        asked.buffer_unordered(AT_ONCE).filter_map(async |silent| silent).collect().await
    }

    fn open_chunks_of(&self, file: FileId) -> Vec<ChunkHandle> {
        self.office.state().writable_under(file).collect()
    }

    /// Brings the times in a reply up to the files' last writes.
    pub async fn update(&self, infos: impl IntoIterator<Item = &mut NodeInfo>) {
        let is_written = |info: &&mut NodeInfo| {
            info.kind == NodeKind::File && self.office.state().is_being_written(info.id)
        };
        let written: Vec<_> = infos.into_iter().filter(is_written).collect();
        if written.is_empty() {
            return;
        }
        let open: Vec<_> = written.iter().map(|info| self.open_chunks_of(info.id)).collect();
        Box::pin(self.learn_last_writes(open.concat())).await;
        for (info, open) in written.into_iter().zip(open) {
            let Some(mut node) = self.office.state().node(info.id) else { continue };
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
    pub(super) async fn log_last_write(&self, file: FileId, handles: &[ChunkHandle]) {
        let begin = |&handle: &ChunkHandle| {
            Some((handle, self.write_times.borrow_mut().begin_logging(handle)?))
        };
        let writes: Vec<_> = handles.iter().filter_map(begin).collect();
        let Some(last) = writes.iter().map(|(_, wall_ns)| *wall_ns).max() else { return };
        let logged = self.log_time(file, last).await;
        if let Err(error) = &logged {
            tracing::warn!(event = "write_time_not_logged", %file, %error, "it is tried again");
        }
        self.progress.borrow().record(&logged);
        for (handle, wall_ns) in writes {
            self.write_times.borrow_mut().end_logging(handle, wall_ns, logged.is_ok());
        }
    }

    async fn log_time(&self, file: FileId, last: u64) -> Result<()> {
        let node = self.office.state().file(file).ok();
        let Some(node) = node.filter(|it| is_latest(last, it, wall_ns())) else { return Ok(()) };
        let attributes =
            Attributes { has_modified: true, modified_ns: last, ..Attributes::default() };
        let action = Action::Change(Change::SetAttributes { node: NodeRef::Id(file), attributes });
        // The entry's own time becomes the time of the change, which must not move without a write.
        self.office.propose_dated(node.changed_ns.max(last), action).await.map(drop)
    }

    /// Logs a file's last write before a change that moves its times. Otherwise that write could
    /// replace a time that is being set, or pass for one that the log has had already.
    pub async fn settle_before(&self, change: &Change) {
        for file in self.written_files_of(change) {
            let open = self.open_chunks_of(file);
            let silent = Box::pin(self.learn_last_writes(open.clone())).await;
            Box::pin(self.log_last_write(file, &open)).await;
            silent.into_iter().for_each(|handle| self.write_times.borrow_mut().forget(handle));
        }
    }

    /// The files whose times a change moves, as far as they are being written.
    fn written_files_of(&self, change: &Change) -> Vec<FileId> {
        let state = self.office.state();
        let found = match change {
            Change::SetAttributes { node, .. }
            | Change::SetExtended { node, .. }
            | Change::SetAcl { node, .. } => [state.resolve_ref(node).ok(), None],
            Change::Rename { from: path, .. } | Change::Remove { path, .. } => {
                [state.resolve(path).ok(), None]
            }
            Change::Exchange { path, other } => [path, other].map(|it| state.resolve(it).ok()),
            Change::Link { file, .. } => [Some(*file), None],
            _ => [None, None],
        };
        let is_written = |id: &FileId| state.is_being_written(*id) && state.file(*id).is_ok();
        found.into_iter().flatten().filter(is_written).collect()
    }

    /// A chunk is asked about until it shows no new write, since a batch may outlast the heartbeat
    /// that reported it. Returns the number of chunks for which no replica answered.
    async fn log_active(&self) -> usize {
        let active = self.write_times.borrow_mut().take_active();
        let records = active.iter().filter_map(|handle| self.office.record(*handle).ok());
        let files: BTreeSet<FileId> = records.filter(|it| it.open).map(|it| it.file).collect();
        let silent = self.learn_last_writes(active).await;
        silent.iter().for_each(|&handle| self.mark_active(handle));
        let log = async |file| self.log_last_write(file, &self.open_chunks_of(file)).await;
        stream::iter(files).for_each_concurrent(8 * AT_ONCE, log).await;
        silent.len()
    }
}

pub struct LogWriteTimes(pub Rc<ModificationTimes>);

impl Job for LogWriteTimes {
    const NAME: &str = "log-write-times";
    const UNIT: &str = "times";

    async fn round(&mut self, progress: &Rc<Progress>) -> Result<()> {
        self.0.progress.replace(progress.clone());
        self.0.office.check_writable().await?;
        progress.set_waiting(self.0.log_active().await);
        Ok(())
    }

    async fn pause(&self) {
        gfs_host::sleep(2 * self.0.office.timers().heartbeat).await;
    }
}
