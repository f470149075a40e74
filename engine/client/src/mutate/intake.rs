//! The queue between an open file's handles and its pipeline. Neighbours in it are joined.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use futures::channel::oneshot;
use futures::future::{Either, select};

use super::WRITE_BYTES_MAX;
use super::data::{Data, Gather};
use super::mutation::{Kind, Mutation, Receipt, Record, Waiter};
use super::room::Room;
use crate::budget::Charge;
use crate::remote::stopped;
use crate::{Error, ErrorKind, Result};

/// Records are joined up to this size, which is also the most by which that shortens a chunk.
const RUN_BYTES_MAX: u64 = 256 << 10;
/// A mutation of this size is worth sending however many are on their way.
const RIPE_BYTES: u64 = 64 << 10;
/// The queued items that tell whether a tiny file is about to grow.
const LOOK_AHEAD: usize = 16;

pub type Outcome = oneshot::Receiver<Result<u64>>;

/// A change of a file's size or chunks, which the master makes.
#[derive(Debug)]
pub enum Reshape {
    Truncate(u64),
    Extend(u64),
    Punch(std::ops::Range<u64>),
    /// Takes this range from the other file. Its outcome is the range's length, or 0 if that is refused.
    Share(gfs_schema::FileId, std::ops::Range<u64>),
}

#[derive(Debug)]
pub enum Item {
    Mutation(Mutation),
    Reshape { how: Reshape, waiter: Waiter, ticket: u64 },
    Release { ticket: u64 },
}

/// The budgets bound its mutations. Each other item has a caller that waits for it.
#[derive(Debug)]
pub struct Intake {
    path: Bytes,
    run_bytes_max: u64,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    queue: VecDeque<Item>,
    /// Each call takes the next ticket, and tickets are settled in order.
    issued: u64,
    settled: u64,
    /// The ticket of the last call that changes the file.
    last_mutation: u64,
    flushes: Vec<(u64, oneshot::Sender<Result<()>>)>,
    room: Room,
    /// The callers that wait until the file has enough room.
    room_waiters: Vec<oneshot::Sender<()>>,
    /// A failure that bars all further mutations.
    poison: Option<Error>,
    ended: bool,
    pipeline: Option<Waker>,
    /// The pipeline waits to see whether the only write grows.
    lingering: bool,
}

impl State {
    fn issue(&mut self) -> Result<u64> {
        if let Some(poison) = &self.poison {
            return Err(poison.clone().aborting());
        }
        self.issued += 1;
        Ok(self.issued)
    }

    fn push(&mut self, item: Item) {
        self.queue.push_back(item);
        self.wake();
    }

    fn wake(&mut self) {
        if let Some(waker) = self.pipeline.take() {
            waker.wake();
        }
    }

    fn wait_for(&mut self, ticket: u64) -> Option<oneshot::Receiver<Result<()>>> {
        (self.settled < ticket).then(|| {
            let (waiter, settled) = oneshot::channel();
            self.flushes.retain(|(_, waiter)| !waiter.is_canceled());
            self.flushes.push((ticket, waiter));
            if self.lingering {
                self.wake();
            }
            settled
        })
    }
}

impl Intake {
    pub fn new(path: Bytes, record_bytes_max: u64) -> Self {
        Self { path, run_bytes_max: record_bytes_max.min(RUN_BYTES_MAX), state: Mutex::default() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn write(&self, offset: u64, data: Data<'_>, charges: [Charge; 2]) -> Result<()> {
        self.add(Kind::Write(offset), data, charges)
    }

    pub fn append(
        &self,
        data: Data<'_>,
        receipt: Receipt,
        charges: [Charge; 2],
    ) -> Result<Outcome> {
        let (waiter, outcome) = oneshot::channel();
        let record = Record { length: data.len(), receipt, waiter };
        self.add(Kind::Append(vec![record]), data, charges).map(|()| outcome)
    }

    fn add(&self, kind: Kind, data: Data<'_>, charges: [Charge; 2]) -> Result<()> {
        let mut state = self.state();
        let ticket = state.issue()?;
        state.last_mutation = ticket;
        state.room.note_queued(&kind, data.len());
        if let Some(Item::Mutation(last)) = state.queue.back_mut()
            && self.can_join(last, &kind, data.len())
        {
            if let (Kind::Append(records), Kind::Append(more)) = (&mut last.kind, kind) {
                records.extend(more);
            }
            for (held, charge) in last.charges.iter_mut().flatten().zip(charges) {
                held.absorb(charge, data.joined_footprint_bytes());
            }
            last.data.add(data);
            last.ticket = ticket;
            if last.data.len() >= RIPE_BYTES || state.lingering {
                state.wake();
            }
            return Ok(());
        }
        let (mut gather, charges) = (Gather::default(), Some(charges));
        gather.add(data);
        let mutation =
            Mutation { kind, data: gather, charges, ticket, number: None, in_doubt: false };
        state.push(Item::Mutation(mutation));
        Ok(())
    }

    fn can_join(&self, last: &Mutation, kind: &Kind, length: u64) -> bool {
        let joined_bytes = last.data.len() + length;
        match (&last.kind, kind) {
            (Kind::Write(start), Kind::Write(offset)) => {
                start + last.data.len() == *offset && joined_bytes <= WRITE_BYTES_MAX as u64
            }
            (Kind::Append(_), Kind::Append(_)) => joined_bytes <= self.run_bytes_max,
            _ => false,
        }
    }

    pub fn reshape(&self, how: Reshape) -> Result<Outcome> {
        let (mut state, (waiter, outcome)) = (self.state(), oneshot::channel());
        let ticket = state.issue()?;
        state.last_mutation = ticket;
        state.push(Item::Reshape { how, waiter, ticket });
        Ok(outcome)
    }

    /// Has the pipeline give back its leases.
    pub fn release(&self) {
        let mut state = self.state();
        if state.last_mutation > 0
            && let Ok(ticket) = state.issue()
        {
            state.push(Item::Release { ticket });
        }
    }

    /// Waits for all that is queued now, and tells whether it worked.
    pub async fn flush(&self) -> Result<()> {
        let settled = {
            let mut state = self.state();
            state.poison.clone().map_or(Ok(()), Err)?;
            let ticket = state.issued;
            state.wait_for(ticket)
        };
        let Some(settled) = settled else { return Ok(()) };
        settled.await.unwrap_or_else(|_| Err(stopped()))
    }

    /// Waits until all that is queued now has room reserved for it, or else has ended.
    pub async fn await_room(&self) -> Result<()> {
        let reserved = {
            let mut state = self.state();
            if state.room.suffices() {
                return state.poison.clone().map_or(Ok(()), Err);
            }
            let (waiter, reserved) = oneshot::channel();
            state.room_waiters.retain(|waiter| !waiter.is_canceled());
            state.room_waiters.push(waiter);
            reserved
        };
        match select(pin!(self.flush()), reserved).await {
            Either::Left((flushed, _)) => flushed,
            Either::Right((reserved, _)) => reserved.map_err(|_| stopped()),
        }
    }

    pub fn has_room_to_spare(&self) -> bool {
        self.state().room.has_room_to_spare()
    }

    /// Tells what the pipeline has learnt of the file's room.
    pub fn update_room(&self, update: impl FnOnce(&mut Room)) {
        let mut state = self.state();
        update(&mut state.room);
        if state.room.suffices() {
            for waiter in state.room_waiters.drain(..) {
                gfs_host::reply(waiter, ());
            }
        }
    }

    /// Waits for the mutations that are queued now to end in any way, and returns their count.
    pub async fn settle(&self) -> u64 {
        let (ticket, settled) = {
            let mut state = self.state();
            let ticket = state.last_mutation;
            (ticket, state.wait_for(ticket))
        };
        if let Some(settled) = settled
            && let Ok(Err(error)) = settled.await
        {
            // The file keeps the error for its next flush.
            tracing::debug!(%error, "a mutation failed while another call waited for it");
        }
        ticket
    }

    /// Grows with every mutation.
    pub fn mutation_count(&self) -> u64 {
        self.state().last_mutation
    }

    /// Drops what the pipeline has not taken, and bars more.
    pub fn abort(&self) {
        let error = Error::new(ErrorKind::Aborted, "the draft was discarded");
        self.state().poison.get_or_insert_with(|| error.clone().at(&self.path));
        self.fail(Vec::new(), None, error);
    }

    /// The last handle is gone.
    pub fn end(&self) {
        let mut state = self.state();
        state.ended = true;
        state.wake();
    }

    /// Ready when [`Self::poll_item`] would be.
    pub fn poll_any(&self, context: &Context<'_>) -> Poll<()> {
        let mut state = self.state();
        if state.queue.is_empty() && !state.ended {
            state.pipeline = Some(context.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(())
    }

    /// Ready unless all that is queued is one write within `end`, for which nobody waits.
    pub fn poll_urgent(&self, context: &Context<'_>, end: u64) -> Poll<()> {
        let mut state = self.state();
        let is_small = |item: &Item| matches!(item, Item::Mutation(it) if it.ends_within(end));
        let is_alone = state.queue.len() == 1 && state.flushes.is_empty() && !state.ended;
        if is_alone && is_small(&state.queue[0]) {
            (state.pipeline, state.lingering) = (Some(context.waker().clone()), true);
            return Poll::Pending;
        }
        Poll::Ready(())
    }

    /// Whether the next few mutations are all writes within `end`.
    pub fn ends_within(&self, end: u64) -> bool {
        let beyond = |item: &Item| matches!(item, Item::Mutation(it) if !it.ends_within(end));
        !self.state().queue.iter().take(LOOK_AHEAD).any(beyond)
    }

    pub fn has_mutations(&self) -> bool {
        self.state().queue.iter().any(|item| matches!(item, Item::Mutation(_)))
    }

    /// The next item, or `None` if there will be no more.
    pub fn poll_item(&self, context: &Context<'_>) -> Poll<Option<Item>> {
        let mut state = self.state();
        state.lingering = false;
        if state.queue.is_empty() && !state.ended {
            state.pipeline = Some(context.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(state.queue.pop_front())
    }

    /// The next item if it is a mutation. If `let_grow`, a small one that is last is left to be
    /// joined by others. With `None`, the task is woken when that may have changed.
    pub fn take_mutation(&self, context: &Context<'_>, let_grow: bool) -> Option<Mutation> {
        let mut state = self.state();
        let stays_below = if let_grow && state.queue.len() == 1 { RIPE_BYTES } else { 0 };
        let is_ready = |item: &mut Item| matches!(item, Item::Mutation(next) if next.data.len() >= stays_below);
        if let Some(Item::Mutation(mutation)) = state.queue.pop_front_if(is_ready) {
            return Some(mutation);
        }
        state.pipeline = Some(context.waker().clone());
        None
    }

    /// Everything up to `ticket` has worked.
    pub fn succeed(&self, ticket: u64) {
        let mut state = self.state();
        state.settled = state.settled.max(ticket);
        for (_, waiter) in state.flushes.extract_if(.., |(awaited, _)| *awaited <= ticket) {
            gfs_host::reply(waiter, Ok(()));
        }
    }

    /// Fails what the pipeline had taken, mutations or a truncation, and all that is queued behind.
    pub fn fail(&self, taken: Vec<Mutation>, truncation: Option<Waiter>, cause: Error) {
        let cause = cause.at(&self.path);
        let is_unknown = cause.kind() == ErrorKind::UnknownOutcome;
        let doubt = if is_unknown { cause.clone() } else { cause.clone().leaving_doubt() };
        let refusal = if is_unknown { cause.clone().aborting() } else { cause.clone() };
        let first = if taken.iter().any(|taken| taken.in_doubt) { &doubt } else { &cause };

        // The lock is held until the poison is in place, so that nothing can slip in behind.
        let mut state = self.state();
        let mut unattended =
            truncation.is_some_and(|waiter| waiter.send(Err(cause.clone())).is_err());
        for item in taken.into_iter().map(Item::Mutation).chain(std::mem::take(&mut state.queue)) {
            match item {
                Item::Mutation(mutation) => {
                    unattended |= mutation.is_unattended();
                    let error = if mutation.in_doubt { &doubt } else { &refusal };
                    mutation.fail(error);
                }
                Item::Reshape { waiter, .. } => {
                    unattended |= waiter.send(Err(refusal.clone())).is_err();
                }
                Item::Release { .. } => {}
            }
        }
        if unattended {
            state.poison.get_or_insert_with(|| first.clone());
        }
        (state.settled, state.room) = (state.issued, Room::default());
        for (_, waiter) in state.flushes.drain(..) {
            gfs_host::reply(waiter, Err(first.clone()));
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;
    use crate::budget::Budget;

    fn charges(budget: &Budget) -> [Charge; 2] {
        [(); 2].map(|()| budget.try_charge(Data::footprint_bytes(1)).unwrap())
    }

    fn take(intake: &Intake) -> Mutation {
        intake.take_mutation(&Context::from_waker(Waker::noop()), false).unwrap()
    }

    fn outcome(outcome: Outcome) -> Result<u64> {
        outcome.now_or_never().unwrap().unwrap()
    }

    #[test]
    fn records_are_joined_up_to_the_limit_and_keep_their_own_offsets() {
        let (intake, budget) = (Intake::new("/f".into(), 5), Budget::new(1 << 20));
        let append =
            |text: &[u8]| intake.append(Data::copy(text), Receipt::Deferred, charges(&budget));
        let outcomes = [b"ab".as_slice(), b"cde", b"f"].map(|text| append(text).unwrap());
        take(&intake).succeed(100);
        take(&intake).succeed(200);
        assert_eq!(outcomes.map(outcome), [Ok(100), Ok(102), Ok(200)]);
        assert!(budget.try_charge(1 << 20).is_some());
    }

    #[test]
    fn only_a_record_that_was_sent_has_an_unknown_outcome() {
        let (intake, budget) = (Intake::new("/f".into(), 1), Budget::new(1 << 20));
        let append = || intake.append(Data::copy(b"a"), Receipt::Awaited, charges(&budget));
        let outcomes = [append().unwrap(), append().unwrap()];
        let sent = Mutation { in_doubt: true, ..take(&intake) };
        intake.fail(vec![sent], None, Error::new(ErrorKind::Unavailable, "down"));
        let kinds = outcomes.map(|each| outcome(each).unwrap_err().kind());
        assert_eq!(kinds, [ErrorKind::UnknownOutcome, ErrorKind::Unavailable]);
        assert!(append().is_ok(), "both callers know, so the file goes on");
    }

    #[test]
    fn a_failed_write_fails_every_later_flush_and_mutation() {
        let (intake, budget) = (Intake::new("/f".into(), 1), Budget::new(1 << 20));
        intake.write(0, Data::copy(b"a"), charges(&budget)).unwrap();
        intake.fail(vec![take(&intake)], None, Error::new(ErrorKind::NoSpace, "full"));
        for _ in 0..2 {
            let error = intake.flush().now_or_never().unwrap().unwrap_err();
            assert_eq!(error.kind(), ErrorKind::NoSpace);
        }
        let error = intake.write(1, Data::copy(b"b"), charges(&budget)).unwrap_err();
        assert_eq!((error.kind(), error.cause_kind()), (ErrorKind::Aborted, ErrorKind::NoSpace));
    }
}
