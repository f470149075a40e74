//! Group commit: whatever entries are waiting share one journal write and one sync.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use futures::channel::oneshot;
use gfs_groups::RECORD_PREFIX_BYTES;
use gfs_host::LocalBoxFuture;
use gfs_schema::common::Mark;
use gfs_schema::disk::{Action, Entry};
use gfs_schema::{ErrorCode, Result};

use super::{Core, outcome};
use crate::checkpoint::Snapshot;
use crate::journal::{self, Journal};

/// A group takes no further entry beyond this.
const GROUP_BYTES_MAX: usize = 2 << 20;
/// How often a full journal tries the checkpoint that holds it up.
const CHECKPOINT_ATTEMPTS: usize = 3;

/// Its length is bounded by the callers, who each wait for their entry.
#[derive(Default)]
pub struct Queue {
    waiting: VecDeque<Waiting>,
    /// This is `None` while a task is at work with it, and during recovery.
    committer: Option<Committer>,
}

struct Waiting {
    entry: Entry,
    records: [Bytes; 2],
    done: oneshot::Sender<Result<()>>,
}

impl Waiting {
    fn body_bytes(&self) -> usize {
        self.records.iter().map(|record| RECORD_PREFIX_BYTES + record.len()).sum()
    }
}

struct Committer {
    journal: Journal,
    /// The checkpoint that frees the other journal file, until it is known to be durable.
    due: Option<Rc<Snapshot>>,
    attempt: Option<LocalBoxFuture<'static, Result<()>>>,
}

impl Core {
    /// Ends recovery. `due` is the checkpoint that the last process did not finish.
    pub(super) fn start_commits(self: &Rc<Self>, journal: Journal, due: Option<Snapshot>) {
        let mut committer = Committer { journal, due: due.map(Rc::new), attempt: None };
        committer.start_checkpoint(self);
        self.commits.borrow_mut().committer = Some(committer);
        self.wake_committer();
    }

    /// Queues an entry at once. It is applied as soon as it is durable, whoever waits for that.
    pub(super) fn commit(
        self: &Rc<Self>,
        mark: Mark,
        action: Action,
        data: Bytes,
    ) -> impl Future<Output = Result<()>> + use<> {
        let (done, report) = oneshot::channel();
        let entry = Entry { mark, action };
        let records = journal::records(&entry, data);
        self.commits.borrow_mut().waiting.push_back(Waiting { entry, records, done });
        self.wake_committer();
        outcome(report)
    }

    fn wake_committer(self: &Rc<Self>) {
        let Some(mut committer) = self.commits.borrow_mut().committer.take() else { return };
        drop(self.run_to_end(|core| async move {
            while let Some((body_bytes, has_data)) = core.first_waiting() {
                committer.commit_group(&core, body_bytes, has_data).await;
            }
            core.commits.borrow_mut().committer = Some(committer);
            Ok(())
        }));
    }

    fn first_waiting(&self) -> Option<(usize, bool)> {
        let queue = self.commits.borrow();
        queue.waiting.front().map(|first| (first.body_bytes(), !first.records[1].is_empty()))
    }

    pub(super) fn snapshot(&self, generation: u64) -> Snapshot {
        let replicas = self.state.borrow().table.replicas().clone();
        Snapshot { generation, mark: self.disk.mark(), replicas }
    }

    /// Brings the outcome memory within its budget, and tells the disk what the replicas take.
    pub(super) fn account(&self) {
        let table = &mut self.state.borrow_mut().table;
        let budget_bytes = self.disk.options().outcome_bytes / self.disk.shards() as u64;
        table.forget_outcomes(budget_bytes, |handle| self.chunk_locks.is_taken(handle));
        self.disk.share(self.shard).used_bytes.store(table.used_bytes(), Ordering::Relaxed);
    }
}

impl Committer {
    /// Settles the first waiting entry, and as many more as fit with it.
    async fn commit_group(&mut self, core: &Rc<Core>, first_bytes: usize, has_data: bool) {
        if let Err(error) = self.make_room(core, first_bytes, has_data).await {
            let first = core.commits.borrow_mut().waiting.pop_front();
            if let Some(first) = first {
                gfs_host::reply(first.done, Err(error));
            }
            return;
        }
        let (group, body_bytes) = self.take_group(core);
        let records: Vec<Bytes> = group.iter().flat_map(|item| item.records.clone()).collect();
        let result =
            self.journal.append(&records, body_bytes).await.map_err(|error| core.fail(error));
        for Waiting { entry, records: [_, data], done } in group {
            if result.is_ok() {
                core.disk.raise_mark(entry.mark);
                let applied = core.state.borrow_mut().apply(entry.action, data);
                applied.expect("an entry is made under its chunk's lock, so it fits");
            }
            gfs_host::reply(done, result.clone());
        }
        core.account();
    }

    fn take_group(&self, core: &Core) -> (Vec<Waiting>, usize) {
        let file_bytes = self.journal.file_bytes(self.journal.generation());
        let limit = core.disk.options().journal_bytes.min(file_bytes);
        let waiting = &mut core.commits.borrow_mut().waiting;
        let (mut count, mut body_bytes) = (0, 0);
        for next in waiting.iter() {
            let with_next = body_bytes + next.body_bytes();
            let fits = with_next <= GROUP_BYTES_MAX && self.journal.length_with(with_next) <= limit;
            if count > 0 && !fits {
                break;
            }
            (count, body_bytes) = (count + 1, with_next);
        }
        (waiting.drain(..count).collect(), body_bytes)
    }

    /// An error that does not fail the volume concerns only the entry that needs the room.
    async fn make_room(
        &mut self,
        core: &Rc<Core>,
        body_bytes: usize,
        has_data: bool,
    ) -> Result<()> {
        core.check_usable()?;
        let is_full = self.journal.length_with(body_bytes) > core.disk.options().journal_bytes;
        if is_full && !self.journal.is_fresh() {
            match self.finish_checkpoint(core).await {
                Ok(()) => self.rotate(core).await?,
                Err(error) if error.code == ErrorCode::Io => return Err(core.fail(error)),
                // Data would pile up in memory. Other entries may be what frees the space.
                Err(error) if has_data => return Err(error),
                Err(error) => tracing::warn!(event = "journal_overrun", %error),
            }
        }
        let length = self.journal.length_with(body_bytes);
        match self.journal.grow(self.journal.generation(), length).await {
            Err(error) if error.code == ErrorCode::Io => Err(core.fail(error)),
            result => result.and_then(|()| core.check_usable()),
        }
    }

    async fn rotate(&mut self, core: &Rc<Core>) -> Result<()> {
        let next = self.journal.generation() + 1;
        self.journal.grow(next, journal::LENGTH_MIN).await?;
        self.journal.rotate().await.map_err(|error| core.fail(error))?;
        tracing::debug!(event = "journal_rotated", path = %self.journal.path().display());
        self.due = Some(Rc::new(core.snapshot(next)));
        self.start_checkpoint(core);
        Ok(())
    }

    fn start_checkpoint(&mut self, core: &Rc<Core>) {
        let Some(snapshot) = self.due.clone() else { return };
        self.attempt = Some(Box::pin(core.run_to_end(|core| async move {
            let result = core.checkpoint(&snapshot).await;
            result.inspect_err(|error| tracing::warn!(event = "checkpoint_failed", %error))
        })));
    }

    /// Each attempt writes everything again, so a failed sync is never just repeated.
    async fn finish_checkpoint(&mut self, core: &Rc<Core>) -> Result<()> {
        let mut result = Ok(());
        for _ in 0..CHECKPOINT_ATTEMPTS {
            if self.attempt.is_none() {
                self.start_checkpoint(core);
            }
            let Some(attempt) = self.attempt.take() else { break };
            result = attempt.await;
            if result.is_ok() {
                self.due = None;
            }
        }
        result
    }
}
