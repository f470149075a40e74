//! openraft's log storage. A change shows in memory at once, and one task writes whatever has
//! gathered with one sync.

use std::cell::{Cell, RefCell};
use std::fmt::Debug;
use std::io;
use std::ops::RangeBounds;
use std::rc::Rc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::join;
use gfs_host::Instant;
use gfs_host::fs::File;
use gfs_schema::raft::Record;
use gfs_schema::{ErrorCode, Message, Result};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::type_config::TypeConfigExt;
use openraft::{LogIdOptionExt, LogState, RaftLogReader};
use tokio::sync::Notify;

use super::contents::Contents;
use super::file::{LogFile, in_groups};
use super::health::Health;
use super::types::{self, Entry, EntryId, Types, Vote};

/// How long the log is idle before its last write is vouched for.
pub const VOUCH_AFTER: Duration = Duration::from_millis(100);
/// How often a write to a full disk is tried again.
const ROOM_PAUSE: Duration = Duration::from_millis(250);

/// What is in memory and not yet in the file. The limit on proposals under way bounds it.
#[derive(Default)]
struct Unwritten {
    records: Vec<Vec<u8>>,
    waiters: Vec<IOFlushed<Types>>,
    /// There was a purge, so a new file would be shorter.
    shorten: bool,
}

impl Unwritten {
    fn is_due(&self) -> bool {
        self.shorten || !self.waiters.is_empty()
    }
}

struct Shared {
    contents: RefCell<Contents>,
    unwritten: RefCell<Unwritten>,
    file: RefCell<(String, Rc<dyn File>)>,
    written_bytes: Cell<u64>,
    /// When the write that is under way began.
    writing_since: Cell<Option<Instant>>,
    keeps_commits: Cell<bool>,
    /// A later `Contents::committed` than the file has.
    commit_due: Cell<bool>,
    closed: Cell<bool>,
    wake: Notify,
    health: Rc<Health>,
}

pub struct Store(Rc<Shared>);

#[derive(Clone)]
pub struct Reader(Rc<Shared>);

impl Store {
    /// `file` holds exactly `contents`.
    pub fn start(file: LogFile, contents: Contents, health: Rc<Health>) -> Self {
        let shared = Rc::new(Shared {
            contents: RefCell::new(contents),
            unwritten: RefCell::default(),
            file: RefCell::new(file.name_and_file()),
            written_bytes: Cell::new(file.bytes()),
            writing_since: Cell::default(),
            keeps_commits: Cell::default(),
            commit_due: Cell::default(),
            closed: Cell::new(false),
            wake: Notify::new(),
            health,
        });
        // Never cancelled, so that the folder stays locked for as long as a write is under way.
        gfs_host::spawn(shared.clone().run(file));
        Self(shared)
    }

    pub fn reader(&self) -> Reader {
        Reader(self.0.clone())
    }

    fn queue(&self, record: &Record) {
        self.0.unwritten.borrow_mut().records.push(record.encode());
    }

    /// Tells `waiter` when all that was queued is durable.
    fn flush(&self, waiter: IOFlushed<Types>) -> io::Result<()> {
        if let Some(failure) = self.0.health.failure() {
            return Err(io::Error::other(failure));
        }
        self.0.unwritten.borrow_mut().waiters.push(waiter);
        self.0.wake.notify_one();
        Ok(())
    }

    async fn write(&self, record: &Record) -> io::Result<()> {
        let (done, durable) = Types::oneshot();
        self.queue(record);
        self.flush(IOFlushed::signal(done))?;
        durable.await.map_err(io::Error::other)?
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.0.closed.set(true);
        self.0.wake.notify_one();
    }
}

impl Shared {
    async fn run(self: Rc<Self>, mut file: LogFile) {
        if let Err(error) = self.keep_writing(&mut file).await {
            self.health.stop(error.clone());
            complete(self.unwritten.take().waiters, &Err(error));
        }
    }

    async fn keep_writing(&self, file: &mut LogFile) -> Result<()> {
        let mut vouched = true;
        while !self.closed.get() {
            if self.unwritten.borrow().is_due() {
                self.write_once(file).await?;
                vouched = false;
            } else if vouched && !self.commit_due.get() {
                self.wake.notified().await;
            } else if gfs_host::timeout(VOUCH_AFTER, self.wake.notified()).await.is_err() {
                if self.commit_due.get() {
                    self.write_once(file).await?;
                }
                self.timed(self.write_group(file, &[])).await?;
                vouched = true;
            }
        }
        Ok(())
    }

    /// Times an operation that keeps changes waiting, so that a disk which hangs is noticed.
    async fn timed<T>(&self, operation: impl Future<Output = T>) -> T {
        self.writing_since.set(Some(gfs_host::now()));
        let outcome = operation.await;
        self.writing_since.set(None);
        outcome
    }

    /// Waits for as long as the disk is full. An empty group vouches for the one before.
    async fn write_group(&self, file: &mut LogFile, group: &[Vec<u8>]) -> Result<()> {
        let mut outcome = if group.is_empty() {
            file.append_empty_group().await
        } else {
            file.append(group).await
        };
        while let Err(error) = &outcome
            && error.code == ErrorCode::NoSpace
            && !self.closed.get()
        {
            self.health.note_full(Some(error.clone()));
            gfs_host::sleep(ROOM_PAUSE).await;
            outcome = file.repeat(group).await;
        }
        outcome.inspect(|()| self.health.note_full(None))
    }

    async fn write_once(&self, file: &mut LogFile) -> Result<()> {
        let shorten = std::mem::take(&mut self.unwritten.borrow_mut().shorten);
        // The copy is taken now, while memory holds exactly what the file is about to hold.
        let remaining = shorten.then(|| self.contents.borrow().clone());
        self.append_unwritten(file).await?;
        match remaining {
            Some(remaining) => self.shorten(file, remaining).await,
            None => Ok(()),
        }
    }

    /// Returns the records that it wrote.
    async fn append_unwritten(&self, file: &mut LogFile) -> Result<Vec<Vec<u8>>> {
        let Unwritten { mut records, waiters, shorten } = self.unwritten.take();
        self.unwritten.borrow_mut().shorten = shorten;
        let commit = self.contents.borrow().committed.filter(|_| self.commit_due.take());
        records.extend(commit.map(|id| Record::Commit(types::store_id(id)).encode()));
        let bytes_before = file.bytes();
        let write = async {
            for group in in_groups(&records) {
                self.write_group(file, group).await?;
            }
            Ok(())
        };
        let written = self.timed(write).await;
        complete(waiters, &written);
        written?;
        self.written_bytes.update(|bytes| bytes + file.bytes() - bytes_before);
        Ok(records)
    }

    /// Moves to a file that starts with `remaining`. The old one takes changes while that is written.
    async fn shorten(&self, file: &mut LogFile, remaining: Contents) -> Result<()> {
        let (successor, is_written) = (file.write_successor(remaining), Cell::new(false));
        let successor = successor.inspect(|_| {
            is_written.set(true);
            self.wake.notify_one();
        });
        let meanwhile = async {
            let mut later = Vec::new();
            while !is_written.get() {
                if self.unwritten.borrow().waiters.is_empty() {
                    self.wake.notified().await;
                } else {
                    later.extend(self.append_unwritten(file).await?);
                }
            }
            Result::Ok(later)
        };
        let (successor, later) = join(successor, meanwhile).await;
        let later = later?;
        match self.timed(async { successor?.catch_up(&later).await }).await {
            Ok(successor) => {
                *file = self.timed(successor.install()).await?;
                self.file.replace(file.name_and_file());
                self.health.shortening.take();
            }
            Err(error) => {
                tracing::warn!(event = "master_log_not_shortened", %error);
                self.health.shortening.replace(Some(error));
            }
        }
        Ok(())
    }
}

fn complete(waiters: Vec<IOFlushed<Types>>, outcome: &Result<()>) {
    for waiter in waiters {
        waiter.io_completed(outcome.clone().map_err(io::Error::other));
    }
}

impl Reader {
    /// The file's size at the start, and all the changes that were added since.
    pub fn written_bytes(&self) -> u64 {
        self.0.written_bytes.get()
    }

    pub fn last(&self) -> Option<EntryId> {
        self.0.contents.borrow().last()
    }

    pub fn entries(&self, range: impl RangeBounds<u64>) -> Vec<Entry> {
        self.0.contents.borrow().range(range)
    }

    /// The file that is being added to, and its name.
    pub fn file(&self) -> (String, Rc<dyn File>) {
        self.0.file.borrow().clone()
    }

    /// Has the whole log written to a new file.
    pub fn rewrite(&self) {
        self.0.unwritten.borrow_mut().shorten = true;
        self.0.wake.notify_one();
    }

    /// How long the disk has been at the current write.
    pub fn stall(&self) -> Duration {
        self.0.writing_since.get().map_or(Duration::ZERO, Instant::elapsed)
    }

    /// A group of one has no use for them: it commits its whole log as it starts.
    pub fn keep_commits(&self, keep: bool) {
        self.0.keeps_commits.set(keep);
    }
}

impl RaftLogReader<Types> for Reader {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug,
    {
        Ok(self.entries(range))
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.0.contents.borrow().vote)
    }
}

impl RaftLogStorage<Types> for Store {
    type LogReader = Reader;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let contents = self.0.contents.borrow();
        Ok(LogState { last_purged_log_id: contents.purged, last_log_id: contents.last() })
    }

    async fn get_log_reader(&mut self) -> Reader {
        self.reader()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.0.contents.borrow_mut().vote = Some(*vote);
        self.write(&Record::Vote(types::store_vote(*vote))).await
    }

    /// It goes with the next write, or once the log is idle.
    async fn save_committed(&mut self, committed: Option<EntryId>) -> io::Result<()> {
        if self.0.keeps_commits.get() {
            self.0.contents.borrow_mut().committed = committed;
            if !self.0.commit_due.replace(true) {
                self.0.wake.notify_one();
            }
        }
        Ok(())
    }

    async fn read_committed(&mut self) -> io::Result<Option<EntryId>> {
        let contents = self.0.contents.borrow();
        let is_here =
            |id: &EntryId| contents.range(id.index..=id.index).iter().any(|it| it.log_id == *id);
        Ok(contents.committed.filter(is_here))
    }

    async fn append<I>(&mut self, entries: I, waiter: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry>,
    {
        for entry in entries {
            let stored = types::store_entry(&entry);
            // Only the simulator listens to this. An entry may hold file data, so the servers' logs leave it out.
            tracing::trace!(target: "gfs_log_entries", stored_entry = &stored.encode()[..]);
            self.queue(&Record::Entry(stored));
            self.0.contents.borrow_mut().push(entry);
        }
        self.flush(waiter)
    }

    async fn truncate_after(&mut self, last: Option<EntryId>) -> io::Result<()> {
        self.0.contents.borrow_mut().truncate(last.next_index());
        self.write(&Record::Truncate(last.next_index())).await
    }

    /// Nothing waits for the disk: a purge that is lost only leaves more of the log.
    async fn purge(&mut self, through: EntryId) -> io::Result<()> {
        self.0.contents.borrow_mut().purge(through);
        self.queue(&Record::Purge(types::store_id(through)));
        self.0.unwritten.borrow_mut().shorten = true;
        self.flush(IOFlushed::noop())
    }
}
