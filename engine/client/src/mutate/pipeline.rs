//! One open file's mutations, in order, through every failure until the deadline.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;

use gfs_host::{Backoff, Instant, now};
use gfs_schema::common::{Chunk, Range};
use gfs_schema::limits::PRODUCER_WINDOW;
use gfs_schema::master::{Change, Failure, Target};
use gfs_schema::{ChunkHandle, DiskId, Error, ErrorCode, FileId, ProducerId, Result, Retry};

use super::intake::{Intake, Item, Reshape};
use super::leases::{Lease, Leases};
use super::mutation::{Kind, Mutation};
use super::push::PushWindow;
use super::room::Room;
use super::small::{Limits, SmallFile};
use super::{attempt, doubts, voiding};
use crate::master::pause;
use crate::session::{Session, backoff};

/// Each try lets the master move the chunk off one full disk.
const NO_SPACE_TRIES_MAX: u32 = 4;

pub struct Producer {
    pub id: ProducerId,
    last_number: u64,
}

impl Producer {
    fn new() -> Self {
        Self { id: ProducerId(gfs_host::random().max(1)), last_number: 0 }
    }

    pub fn take_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }
}

/// The lease under which the numbered mutations were last sent.
#[derive(Clone, Copy)]
pub struct SentTo {
    pub chunk: Chunk,
    pub start: u64,
}

pub struct Pipeline {
    pub session: Rc<Session>,
    pub intake: Arc<Intake>,
    /// Taken from the intake, and unanswered. Those with a number come first, are all of one kind,
    /// and were all sent to one chunk.
    pub backlog: VecDeque<Mutation>,
    pub sent_to: Option<SentTo>,
    /// The one that writes and the one that appends.
    pub producers: [Producer; 2],
    /// How many mutations may be on their way.
    pub width: usize,
    pub push_window: PushWindow,
    /// The deadline of the first mutation in the backlog.
    pub deadline: Instant,
    leases: Leases,
    small: SmallFile,
    /// The last chunk that answered `sealed`.
    sealed: ChunkHandle,
    /// An attempt at the numbered mutations has ended without a clear refusal.
    may_have_landed: bool,
    failures: Failures,
}

/// What has gone wrong since the last success.
struct Failures {
    backoff: Backoff,
    last: Option<Error>,
    no_space: u32,
    has_moved_on: bool,
}

impl Failures {
    fn none() -> Self {
        Self { backoff: backoff(), last: None, no_space: 0, has_moved_on: false }
    }
}

/// Serves `intake` until its file has no handle left. Writes within `limits` are first tried
/// without a lease.
pub async fn run(session: Rc<Session>, file: FileId, limits: Limits, intake: Arc<Intake>) {
    let mut pipeline = Pipeline {
        backlog: VecDeque::new(),
        sent_to: None,
        producers: [Producer::new(), Producer::new()],
        width: PRODUCER_WINDOW as usize,
        push_window: PushWindow::new(),
        deadline: now(),
        leases: Leases::new(session.clone(), file),
        small: SmallFile::new(session.clone(), file, limits),
        sealed: ChunkHandle::NONE,
        may_have_landed: false,
        failures: Failures::none(),
        session: session.clone(),
        intake: intake.clone(),
    };
    loop {
        pipeline.small.linger(&intake).await;
        let Some(item) = poll_fn(|context| intake.poll_item(context)).await else { break };
        match item {
            Item::Mutation(mutation) => pipeline.mutate(mutation).await,
            Item::Reshape { how, waiter, ticket } => {
                pipeline.leases.distrust();
                intake.update_room(Room::note_truncation);
                let empties = matches!(how, Reshape::Truncate(0));
                let outcome = reshape(&session, file, how).await;
                pipeline.small.note_reshape(empties && outcome.is_ok());
                match outcome {
                    Ok(length) => {
                        intake.succeed(ticket);
                        gfs_host::reply(waiter, Ok(length));
                    }
                    Err(error) => intake.fail(Vec::new(), Some(waiter), error),
                }
            }
            Item::Release { ticket } => {
                pipeline.leases.release_all().await;
                intake.succeed(ticket);
            }
        }
    }
    pipeline.leases.release_all().await;
}

async fn reshape(session: &Session, file: FileId, how: Reshape) -> crate::Result<u64> {
    voiding::settle_doubts(session, file).await?;
    let change = match how {
        Reshape::Truncate(size) => {
            return session.master.truncate(file, size, session.deadline()).await.map(|()| 0);
        }
        Reshape::Share(..) if !session.master.has_level(2) => return Ok(0),
        Reshape::Share(source, it) => {
            let share =
                Change::Share { file, source, range: Range { start: it.start, end: it.end } };
            let master = &session.master;
            let reply = master.store(master.next_sequence(), share, session.deadline()).await?;
            return Ok(reply.map_or(0, |_| it.end - it.start));
        }
        Reshape::Extend(size) => Change::Extend { file, size },
        Reshape::Punch(it) => Change::Punch { file, range: Range { start: it.start, end: it.end } },
    };
    session.master.change(change, session.deadline()).await.map(|_| 0)
}

impl Pipeline {
    pub fn progress(&mut self) {
        self.deadline = self.session.deadline();
        self.width = (self.width + 1).min(PRODUCER_WINDOW as usize);
        self.failures = Failures::none();
    }

    async fn mutate(&mut self, mut mutation: Mutation) {
        match self.small.write(&self.intake, &mut mutation).await {
            Ok(true) => self.intake.succeed(mutation.ticket),
            Ok(false) => {
                self.backlog.push_back(mutation);
                match self.clear_backlog().await {
                    Ok(()) => self.small.note_lease(),
                    Err(error) => self.give_up(error).await,
                }
            }
            Err(error) => self.intake.fail(vec![mutation], None, error),
        }
    }

    async fn clear_backlog(&mut self) -> Result<()> {
        self.progress();
        let mut failure = None;
        while !self.backlog.is_empty() {
            let (target, bytes) = (self.target(), self.backlog[0].data.len());
            let lease = self.leases.take(target, bytes, failure.take(), self.deadline).await;
            let mut lease = lease.map_err(|error| error.after(self.failures.last.as_ref()))?;
            self.may_have_landed &= self.unanswered_at().is_some();
            self.follow_layout(&lease);
            if !lease.location.chunk.closed {
                let span = lease.location.start..lease.end();
                self.intake.update_room(|room| room.note_lease(span, lease.location.length));
            }
            match attempt::run(self, &mut lease).await {
                Ok(true) => self.leases.release(lease).await,
                Ok(false) => self.leases.keep(lease).await,
                Err(error) => failure = self.recover(lease, error).await?,
            }
        }
        Ok(())
    }

    /// The chunk of the unanswered mutations that were sent, if there are any.
    fn unanswered_at(&self) -> Option<SentTo> {
        self.sent_to.filter(|_| self.backlog.front().is_some_and(|first| first.number.is_some()))
    }

    fn target(&self) -> Target {
        match (&self.backlog[0].kind, self.unanswered_at()) {
            (Kind::Write(offset), _) => Target::Offset(*offset),
            // Only the chunk that a record was sent to can tell whether it is there.
            (Kind::Append(_), Some(sent_to)) => Target::Chunk(sent_to.chunk.handle),
            (Kind::Append(_), None) => Target::End(self.sealed),
        }
    }

    /// If the range of unanswered writes has moved to another chunk, they start afresh. Their old
    /// lease has ended, since the master closes a chunk before it cuts it. In a chunk that has the
    /// same start and still holds them they keep their numbers: it may be a copy on write, which
    /// knows them.
    fn follow_layout(&mut self, lease: &Lease) {
        let Some(old) = self.unanswered_at() else { return };
        let new = &lease.location;
        let fits = |sent: &Mutation| match sent.kind {
            Kind::Write(offset) if sent.number.is_some() => offset + sent.data.len() <= lease.end(),
            _ => true,
        };
        let moved = old.start != new.start || !self.backlog.iter().all(fits);
        if moved && !self.backlog[0].is_append() {
            tracing::debug!(event = "write_followed_layout", handle = %new.chunk.handle);
            self.backlog.iter_mut().for_each(|write| write.number = None);
        }
    }

    /// Prepares the next attempt, and returns what the master must be told first.
    async fn recover(&mut self, lease: Lease, error: Error) -> Result<Option<Failure>> {
        let handle = lease.location.chunk.handle;
        // Only a sealed chunk forgets outcomes, and it cannot have a record that it never took.
        let is_sealed = error.code == ErrorCode::Sealed
            || (error.code == ErrorCode::UnknownOutcome && !self.may_have_landed);
        self.may_have_landed |= !had_no_effect(&error);
        if is_sealed && self.backlog[0].is_append() {
            // A record is only accepted after its predecessor, so none of the later ones is there.
            match error.code {
                ErrorCode::Sealed => tracing::debug!(event = "append_moved_on", %handle),
                _ => tracing::debug!(event = "forgetful_chunk_left", %handle),
            }
            for record in &mut self.backlog {
                (record.number, record.in_doubt) = (None, false);
            }
            self.sealed = handle;
            // A later record that asks for room may be what seals each chunk ahead of a slow first one.
            if std::mem::replace(&mut self.failures.has_moved_on, true) {
                self.width = 1;
            }
            return Ok(None);
        }
        if error.code == ErrorCode::NoSpace {
            self.failures.no_space += 1;
        }
        let is_final = match error.code {
            ErrorCode::NoSpace => self.failures.no_space == NO_SPACE_TRIES_MAX,
            _ => error.retry == Retry::Never,
        };
        let is_refusal = matches!(error.code, ErrorCode::Busy | ErrorCode::OutOfOrder);
        // The first failure of a lease is the master's to mend, and waiting would not help it.
        let at_once = !is_refusal && self.failures.last.is_none() && now() < self.deadline;
        if is_final || !(at_once || pause(&mut self.failures.backoff, self.deadline).await) {
            return Err(error.after(self.failures.last.as_ref()));
        }
        let failure = if is_refusal {
            tracing::debug!(event = "mutation_refused", %handle, %error);
            self.width = 1;
            self.leases.keep(lease).await;
            None
        } else if error.code == ErrorCode::Expired {
            // The lease itself is sound, and comes back with a new token.
            None
        } else {
            tracing::debug!(event = "mutation_failed", %handle, %error);
            Some(lease.failure(culprit(&lease, &error)))
        };
        self.failures.last = Some(error);
        Ok(failure)
    }

    async fn give_up(&mut self, error: Error) {
        if let Some(sent_to) = self.unanswered_at() {
            doubts::abandon(&self.session, sent_to.chunk).await;
        }
        self.leases.distrust();
        self.producers = [Producer::new(), Producer::new()];
        self.intake.fail(self.backlog.drain(..).collect(), None, error.into());
    }
}

/// A batch that fails names a culprit, so `notPrimary` without one was said before any batch.
fn had_no_effect(error: &Error) -> bool {
    matches!(error.code, ErrorCode::Busy | ErrorCode::OutOfOrder | ErrorCode::Expired)
        || (error.code == ErrorCode::NotPrimary && error.culprit == DiskId::NONE)
}

fn culprit(lease: &Lease, error: &Error) -> DiskId {
    match error.code {
        _ if error.culprit != DiskId::NONE => error.culprit,
        ErrorCode::Unavailable
        | ErrorCode::Io
        | ErrorCode::NoSpace
        | ErrorCode::NoReplica
        | ErrorCode::Corrupt => lease.location.replicas[0].disk,
        _ => DiskId::NONE,
    }
}
