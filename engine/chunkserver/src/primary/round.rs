//! One round of the primary: a batch, and the answers to give once it is committed. No I/O.

use gfs_schema::bulk::{Answer, Batch, BatchWrite, Discard, Grant, Operation, Placed, Point};
use gfs_schema::limits::MUTATION_BYTES_MAX;
use gfs_schema::{ErrorCode, Payload, PushId, Result};
use gfs_wire::bulk::Responder;

use super::job::{Job, Queue};
use super::plan::Plan;
use crate::replica::Writes;
use crate::replica::state::sealed;

/// These keep a batch's header far below its limit.
const BATCH_MUTATIONS_MAX: usize = 1024;
const BATCH_PIECES_MAX: usize = 16 << 10;

#[derive(Default)]
pub struct Round {
    batch: Batch,
    writes: Writes,
    answers: Vec<(Job, Responder, Result<Answer>)>,
}

impl Round {
    /// Takes jobs from `waiting`, up to a release or the limits of a batch, and decides them.
    pub fn plan(waiting: &mut Queue, grant: &Grant, replica: &gfs_store::Replica) -> Self {
        let mut plan = Plan::new(&replica.state, &replica.producers, grant.record_limit);
        let (mut round, mut bytes, mut pieces) = (Self::default(), 0, 0);
        while round.answers.len() < BATCH_MUTATIONS_MAX && pieces < BATCH_PIECES_MAX {
            let fits = |(job, _): &mut (Job, Responder)| match job {
                Job::Mutate { data, .. } => bytes + data.len() <= MUTATION_BYTES_MAX,
                Job::Seal | Job::SealAsFull => true,
                Job::Release => false,
            };
            let Some((job, responder)) = waiting.pop_front_if(fits) else { break };
            let answer = match &job {
                Job::Mutate { mutate, data, .. } => {
                    let placed = plan.place(mutate, data.len());
                    if let Ok(Placed { offset, repeated: false }) = placed {
                        (bytes, pieces) = (bytes + data.len(), pieces + data.pieces().len());
                        round.add(offset, data, mutate.push);
                    }
                    let is_full = placed.as_ref().is_err_and(|why| why.code == ErrorCode::Sealed);
                    if is_full && mutate.push != PushId::NONE {
                        tracing::debug!(event = "append_pushed_in_vain");
                    }
                    placed.map(Answer::Placed)
                }
                _ => {
                    plan.seal();
                    if matches!(job, Job::Seal) { Ok(Answer::Done) } else { Err(sealed()) }
                }
            };
            round.answers.push((job, responder, answer));
        }
        (round.batch.producers, round.batch.dropped, round.batch.seal) = plan.finish();
        round.batch.point = Point { version: grant.version, serial: replica.state.serial.next() };
        round.batch.primary = grant.members[0].clone();
        round.batch.mark = grant.mark;
        round
    }

    /// A round of nothing but repeats and refusals needs no commit.
    pub fn changes_replica(&self) -> bool {
        !self.writes.is_empty() || self.batch.seal
    }

    pub fn batch(&self) -> &Batch {
        &self.batch
    }

    pub fn writes(&self) -> &Writes {
        &self.writes
    }

    /// Each job with its answer, which holds only if the batch was committed.
    pub fn into_answers(self) -> Vec<(Job, Responder, Result<Answer>)> {
        self.answers
    }

    fn add(&mut self, offset: u64, data: &Payload, push: PushId) {
        let joins = |last: &&mut BatchWrite| {
            (last.push, push) == (PushId::NONE, PushId::NONE) && last.offset + last.length == offset
        };
        if let Some((last, write)) =
            self.batch.writes.last_mut().filter(joins).zip(self.writes.last_mut())
        {
            last.length += data.len();
            write.1.append(data.clone());
        } else {
            self.batch.writes.push(BatchWrite { offset, length: data.len(), push });
            self.writes.push((offset, data.clone()));
        }
    }

    /// The request that frees the pushed data at a secondary which is to be sent all the data again.
    pub fn discard(&self) -> Option<Operation> {
        let pushes = self.batch.writes.iter().map(|write| write.push);
        let pushes: Vec<PushId> = pushes.filter(|&push| push != PushId::NONE).collect();
        (!pushes.is_empty()).then(|| Operation::Discard(Discard { pushes, chain: Vec::new() }))
    }

    /// The request for a secondary. With `everything`, it relies on no pushed data.
    pub fn request(&self, everything: bool) -> (Operation, Payload) {
        let (mut batch, mut inline) = (self.batch.clone(), Payload::default());
        for (write, (_, data)) in batch.writes.iter_mut().zip(&self.writes) {
            if everything || write.push == PushId::NONE {
                write.push = PushId::NONE;
                inline.append(data.clone());
            }
        }
        (Operation::Apply(batch), inline)
    }
}
