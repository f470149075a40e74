//! Streaming mutations to one primary under one lease, until they run out or one fails.
//!
//! Pushes overlap. Mutations are sent in order, and their answers are taken in order, so
//! whatever is unanswered is always the front of the backlog.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use gfs_host::{now, timeout_at};
use gfs_schema::bulk::{Answer, Mutate, Operation, Placed, Recall, Reserve};
use gfs_schema::chunkserver::Sequence;
use gfs_schema::limits::PRODUCER_WINDOW;
use gfs_schema::{Error, ErrorCode, Payload, PushId, Result};
use gfs_wire::{Connection, unexpected};

use super::leases::Lease;
use super::mutation::{Kind, Mutation};
use super::pipeline::{Pipeline, SentTo};
use super::push::Chain;

/// Data up to this size rides with its mutation.
const INLINE_BYTES_MAX: u64 = 32 << 10;
const WINDOW_BYTES_MAX: u64 = 16 << 20;
/// Once this many mutations are under way, a small one waits so that later ones can join it.
const GROW_FROM: usize = 4;

/// The progress of the mutation at the same place in the backlog.
struct InFlight {
    /// This is `PushId::NONE` if the data goes inline.
    push: PushId,
    bytes: u64,
    asked_for_room: bool,
    stage: Stage,
}

enum Stage {
    /// A record waits for the primary to promise it room. Nothing is admitted behind it.
    Asking(LocalBoxFuture<'static, Result<(Answer, Payload)>>),
    TurnedAway(Error),
    Pushing(LocalBoxFuture<'static, Result<Duration>>),
    Ready,
    Sent(LocalBoxFuture<'static, Result<(Answer, Payload)>>),
}

struct Attempt<'a> {
    pipeline: &'a mut Pipeline,
    lease: &'a mut Lease,
    primary: Connection,
    chain: Chain,
    appends: bool,
    in_flight: VecDeque<InFlight>,
    window_bytes: u64,
    filled_chunk: bool,
}

/// Succeeds when nothing more is there for this lease, and tells whether the last write ended where
/// the chunk does. An error is about the first mutation of the backlog.
pub async fn run(pipeline: &mut Pipeline, lease: &mut Lease) -> Result<bool> {
    let (session, location) = (Rc::clone(&pipeline.session), &lease.location);
    let address = location.replicas[0].address.clone();
    let silent = |_| ErrorCode::Unavailable.because("no answer in time").about(&address);
    let connecting = session.peers.connection(&address, location.chunk.handle);
    let primary =
        timeout_at(pipeline.deadline, connecting).await.map_err(silent)??.showing(&location.token);
    let (chain, appends) = (Chain::new(session.clone(), location), pipeline.backlog[0].is_append());
    let in_flight = VecDeque::new();
    let mut attempt = Attempt {
        pipeline,
        lease,
        primary,
        chain,
        appends,
        in_flight,
        window_bytes: 0,
        filled_chunk: false,
    };
    loop {
        let limit = attempt.pipeline.deadline.min(now() + session.stall_limit());
        let answer = timeout_at(limit, poll_fn(|context| attempt.poll_answer(context))).await;
        // Only a wait for room is limited here, since the connection itself notices a primary that
        // is silent.
        if answer.is_err()
            && matches!(attempt.in_flight.front(), Some(InFlight { stage: Stage::Asking(_), .. }))
        {
            return Err(ErrorCode::Busy
                .because("too many producers wait for room")
                .about(&address));
        }
        match answer.map_err(silent)? {
            None => return Ok(attempt.filled_chunk),
            Some(Ok((Answer::Placed(placed), _))) => attempt.complete(placed),
            Some(Ok((answer, _))) => return Err(unexpected(&answer).about(&address)),
            Some(Err(error)) => return Err(error),
        }
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        let pushes = self.in_flight.drain(..).map(|sending| sending.push);
        self.chain.discard(pushes.filter(|&push| push != PushId::NONE).collect());
    }
}

impl Attempt<'_> {
    /// Moves everything along, and gives the first mutation's answer, or `None` if there is none
    /// to wait for.
    fn poll_answer(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<(Answer, Payload)>>> {
        loop {
            while self.poll_room(context) && self.admit(context) {}
            if !(self.poll_pushes(context) | self.send_ready()) {
                break;
            }
        }
        match self.in_flight.front_mut() {
            None => Poll::Ready(None),
            Some(InFlight { stage: Stage::Sent(answer), .. }) => {
                answer.poll_unpin(context).map(Some)
            }
            Some(InFlight { stage: Stage::TurnedAway(why), .. }) => {
                Poll::Ready(Some(Err(why.clone())))
            }
            Some(_) => Poll::Pending,
        }
    }

    /// Pushes the last record once it has been promised room. Tells whether another may follow it.
    fn poll_room(&mut self, context: &mut Context<'_>) -> bool {
        let count = self.in_flight.len();
        let Some(sending) = self.in_flight.back_mut() else { return true };
        if let Stage::Asking(answer) = &mut sending.stage
            && let Poll::Ready(answer) = answer.poll_unpin(context)
        {
            let data = self.pipeline.backlog[count - 1].data.finish();
            sending.stage = match answer {
                Ok(_) => Stage::Pushing(self.chain.push(sending.push, data.clone())),
                Err(why) => Stage::TurnedAway(why),
            };
        }
        !matches!(sending.stage, Stage::Asking(_) | Stage::TurnedAway(_))
    }

    /// Starts the next mutation, if there is one for this lease and the window has room.
    fn admit(&mut self, context: &Context<'_>) -> bool {
        let (index, location) = (self.in_flight.len(), &self.lease.location);
        let Pipeline { backlog, intake, push_window, session, width, .. } = &mut *self.pipeline;
        if index >= *width || session.doubts.cover(&location.chunk) {
            return false;
        }
        if index == backlog.len() {
            backlog.extend(intake.take_mutation(context, index >= GROW_FROM));
        }
        let Some(next) = backlog.get_mut(index) else { return false };
        let belongs = match next.kind {
            Kind::Write(offset) => !self.appends && self.lease.holds(offset),
            Kind::Append(_) => self.appends,
        };
        // A closed chunk is only asked about records that were sent to it.
        if !belongs || (location.chunk.closed && next.number.is_none()) {
            return false;
        }
        if let Some(front) = next.split_before(self.lease.end()) {
            backlog.insert(index, front);
        }
        let Mutation { data, number, .. } = &mut backlog[index];
        let (window_bytes, large) = (self.window_bytes + data.len(), data.len() > INLINE_BYTES_MAX);
        let large = large && !location.chunk.closed;
        if index > 0 && window_bytes > WINDOW_BYTES_MAX {
            return false;
        }
        let (bytes, pushed) = (data.len(), large && !self.lease.inline);
        let is_pushing = |sending: &&InFlight| matches!(sending.stage, Stage::Pushing(_));
        if pushed
            && !push_window.has_room(self.in_flight.iter().filter(is_pushing).map(|it| it.bytes))
        {
            return false;
        }
        // A record that has a number may be in the chunk already, so `sealed` would say nothing of it.
        let asked_for_room = pushed && self.appends && number.is_none();
        // Asking may seal the chunk, which must not shut out an earlier record that fits.
        let is_known =
            |sending: &InFlight| sending.asked_for_room || matches!(sending.stage, Stage::Sent(_));
        if asked_for_room && !self.in_flight.iter().all(is_known) {
            return false;
        }
        self.window_bytes = window_bytes;
        if !pushed {
            self.in_flight.push_back(InFlight {
                push: PushId::NONE,
                bytes,
                asked_for_room,
                stage: Stage::Ready,
            });
            return true;
        }
        let push = PushId(gfs_host::random().max(1));
        let stage = if asked_for_room {
            let reserve = Reserve { push, version: location.chunk.version, bytes };
            let (disk, handle) = (location.replicas[0].disk, location.chunk.handle);
            let answer =
                self.primary.call(disk, handle, Operation::Reserve(reserve), Payload::default());
            Stage::Asking(answer.boxed_local())
        } else {
            Stage::Pushing(self.chain.push(push, data.finish().clone()))
        };
        self.in_flight.push_back(InFlight { push, bytes, asked_for_room, stage });
        true
    }

    /// Tells whether any has ended.
    fn poll_pushes(&mut self, context: &mut Context<'_>) -> bool {
        let mut any_ended = false;
        for sending in &mut self.in_flight {
            let Stage::Pushing(pushed) = &mut sending.stage else { continue };
            let Poll::Ready(outcome) = pushed.poll_unpin(context) else { continue };
            (sending.stage, any_ended) = (Stage::Ready, true);
            if let Err(error) = outcome.map(|took| self.pipeline.push_window.adjust(took)) {
                tracing::debug!(event = "push_failed", %error);
                self.chain.discard(vec![std::mem::take(&mut sending.push)]);
                // The rest of the lease's data goes inline, unless the replica was only short of
                // memory.
                self.lease.inline |= error.code != ErrorCode::Busy;
            }
        }
        any_ended
    }

    /// Sends what is next in order, and tells whether there was any.
    fn send_ready(&mut self) -> bool {
        let first = self
            .in_flight
            .iter()
            .take_while(|sending| matches!(sending.stage, Stage::Sent(_)))
            .count();
        let count =
            self.in_flight.range(first..).take_while(|it| matches!(it.stage, Stage::Ready)).count();
        (first..first + count).for_each(|index| self.send(index));
        count > 0
    }

    fn send(&mut self, index: usize) {
        let (location, push) = (&self.lease.location, self.in_flight[index].push);
        let Pipeline { backlog, producers, sent_to, .. } = &mut *self.pipeline;
        let producer = &mut producers[usize::from(self.appends)];
        let number = *backlog[index].number.get_or_insert_with(|| producer.take_number());
        let settled = backlog[0].number.expect("mutations are numbered in order");
        assert!(number - settled < PRODUCER_WINDOW, "unanswered numbers are consecutive");
        let mutation = &mut backlog[index];
        mutation.in_doubt = true;
        *sent_to = Some(SentTo { chunk: location.chunk, start: location.start });
        let mutate = Mutate {
            version: location.chunk.version,
            sequence: Sequence { producer: producer.id, number, settled },
            append: self.appends,
            offset: match mutation.kind {
                Kind::Write(offset) => offset - location.start,
                Kind::Append(_) => 0,
            },
            push,
        };
        let (operation, inline) = match location.chunk {
            chunk if chunk.closed => {
                (Operation::Recall(Recall { chunk, sequence: mutate.sequence }), None)
            }
            _ => {
                let inline = (push == PushId::NONE).then(|| mutation.data.finish().clone());
                (Operation::Mutate(mutate), inline)
            }
        };
        let (disk, handle) = (location.replicas[0].disk, location.chunk.handle);
        let answer = self.primary.call(disk, handle, operation, inline.unwrap_or_default());
        self.in_flight[index].stage = Stage::Sent(answer.boxed_local());
    }

    fn complete(&mut self, placed: Placed) {
        let sending = self.in_flight.pop_front().expect("an answer has a leg");
        let mutation = self.pipeline.backlog.pop_front().expect("a leg has a mutation");
        if placed.repeated {
            tracing::debug!(event = "mutation_repeated", append = self.appends);
            self.chain
                .discard(Vec::from_iter((sending.push != PushId::NONE).then_some(sending.push)));
        }
        let (bytes, ticket) = (mutation.data.len(), mutation.ticket);
        self.window_bytes -= bytes;
        let landed = self.lease.location.start.saturating_add(placed.offset);
        match mutation.kind {
            Kind::Write(offset) => self.filled_chunk = offset + bytes == self.lease.end(),
            Kind::Append(_) => {
                self.pipeline.intake.update_room(|room| room.note_appended(landed, bytes));
            }
        }
        mutation.succeed(landed);
        self.pipeline.intake.succeed(ticket);
        self.pipeline.progress();
    }
}
