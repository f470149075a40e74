//! Admits each bulk request, and hands it to the part of the shard that carries it out.

use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use gfs_schema::bulk::{Answer, Operation, Push, Request};
use gfs_schema::{ErrorCode, Payload, Result};
use gfs_wire::bulk::Responder;
use gfs_wire::requests::Subject;

use super::{Shard, describe};
use crate::budget::{Budget, Share};
use crate::replica::{Key, Origin, scrub};

/// No pool counts a payload's parts. So beyond a few, they must have this many bytes on average.
const PARTS_FREE: u64 = 16;
const PART_BYTES_MIN: u64 = 1 << 10;

enum Performed {
    Answer(Answer),
    Data(Answer, Payload, Share),
}

impl Shard {
    /// Names a new connection, so that what it pushes can be evicted when it ends.
    pub fn begin_connection(&self) -> Origin {
        self.pushes.new_origin()
    }

    pub fn end_connection(&self, origin: Origin) {
        self.pushes.evict_from(origin);
    }

    /// What the request log says of a request whose payload has `bytes`.
    pub fn describe(&self, request: &Request, bytes: u64) -> (&'static str, Subject) {
        describe::request(request, bytes, &self.pushes)
    }

    /// Decides, before the payload is received, whether there is memory for it. It never waits: the
    /// request that would free memory may be the next on this very connection.
    pub fn admit(
        &self,
        request: &Request,
        bytes: u64,
        origin: Origin,
        budget: &Budget,
    ) -> Result<Option<Share>> {
        match &request.operation {
            Operation::Push(_) | Operation::Mutate(_) | Operation::Stage(_)
                if request.parts.len() as u64 > PARTS_FREE + bytes / PART_BYTES_MIN =>
            {
                Err(ErrorCode::Invalid.because("the payload has too many parts for its size"))
            }
            Operation::Push(push) => {
                self.pushes.admit(Key::of(request), push, bytes, origin, budget).map(|()| None)
            }
            // Pushed data may fill the pool of mutations, and only its mutation can free it. So a
            // mutation without a payload must not need that pool.
            Operation::Read(_) | Operation::Mutate(_) if bytes == 0 => {
                budget.readers.try_take(0).map(Some)
            }
            Operation::Mutate(_) | Operation::Stage(_) => {
                budget.mutations.try_take(bytes).map(Some)
            }
            _ if bytes == 0 => Ok(None),
            Operation::Apply(_) | Operation::Create(_) => budget.batches.try_take(bytes).map(Some),
            _ => Err(ErrorCode::Invalid.because("this request takes no payload")),
        }
    }

    /// Takes one piece of a push that was admitted.
    pub fn push(&self, key: Key, push: Push, data: Payload, token: Bytes, responder: Responder) {
        if let Err(error) = self.pushes.add_piece(key, &push, &data) {
            return responder.answer(Err(error));
        }
        self.primary.note_arrival(key, push.version, push.push, data.len());
        self.pushes.pass_on(key, push, data, token, responder);
    }

    /// Carries out a request that was admitted. Pushes and the primary's work keep the order of the
    /// connection, so they are queued at once. Any other request gets a task.
    pub fn dispatch(
        self: &Rc<Self>,
        Request { disk, handle, operation, token, .. }: Request,
        data: Payload,
        share: Option<Share>,
        budget: &Arc<Budget>,
        responder: Responder,
    ) {
        let (key, primary) = (Key { disk, handle }, &self.primary);
        match operation {
            Operation::Reserve(reserve) => primary.reserve(key, reserve, responder),
            Operation::Push(push) => self.push(key, push, data, token, responder),
            Operation::Discard(discard) => {
                primary.withdraw(key, &discard.pushes);
                self.pushes.discard(key, discard, token, budget);
                responder.answer(Ok(Answer::Done));
            }
            Operation::Mutate(mutate) => primary.mutate(key, mutate, data, share, responder),
            Operation::Seal(version) => primary.seal(key, version, responder),
            Operation::Release(version) => primary.release(key, version, responder),
            Operation::Grant(grant) => {
                responder.answer(primary.grant(key, grant).map(|()| Answer::Done));
            }
            Operation::Stage(stage) => {
                let shard = self.clone();
                gfs_host::spawn(async move {
                    let vouchers = shard.stager.stage(key, stage, data, token).await;
                    responder.answer(vouchers.map(Answer::Vouchers));
                    drop(share);
                });
            }
            operation => {
                let (shard, budget) = (self.clone(), budget.clone());
                gfs_host::spawn(async move {
                    match shard.perform(key, operation, data, &budget, &responder).await {
                        Ok(Performed::Answer(answer)) => responder.answer(Ok(answer)),
                        Ok(Performed::Data(answer, data, share)) => {
                            responder.answer_with_data(answer, data, share);
                        }
                        Err(error) => responder.answer(Err(error)),
                    }
                    drop(share);
                });
            }
        }
    }

    async fn perform(
        &self,
        key: Key,
        operation: Operation,
        data: Payload,
        budget: &Budget,
        responder: &Responder,
    ) -> Result<Performed> {
        let Self { process, applier, reader, versions, .. } = self;
        let (wanted, done) = (|| responder.is_wanted(), |()| Answer::Done);
        // The rare operations are boxed, so that the task of a read or a batch stays small.
        Ok(Performed::Answer(match operation {
            Operation::Read(read) => {
                let (length, data, share) = reader.read(key, read, &budget.reads, &wanted).await?;
                return Ok(Performed::Data(Answer::Length(length), data, share));
            }
            Operation::Fetch(fetch) => {
                let (data, share) =
                    Box::pin(reader.fetch(key, fetch, &process.budget().reads)).await?;
                return Ok(Performed::Data(Answer::Done, data, share));
            }
            Operation::Requests => {
                let lines = process.requests().latest();
                let share = budget.reads.take(lines.len() as u64).await;
                return Ok(Performed::Data(Answer::Done, Payload::new(lines), share));
            }
            Operation::Apply(batch) => {
                let writes = applier.gather(key, &batch, data)?;
                applier.apply(key, &batch, writes).await.map(done)?
            }
            Operation::Confirm(point) => self.commits.confirm(key, point).await.map(done)?,
            Operation::Recall(recall) => Answer::Placed(reader.recall(key, recall)?),
            Operation::LastWrite => Answer::Written(reader.last_write(key)?),
            Operation::Describe => Answer::Description(reader.describe(key)?),
            Operation::Create(create) => {
                Box::pin(versions.create(key, create, data)).await.map(done)?
            }
            Operation::Fence(version) => {
                Answer::State(Box::pin(versions.fence(key, version)).await?)
            }
            Operation::Adopt(adopt) => {
                Answer::State(Box::pin(versions.adopt(key, adopt, &wanted)).await?)
            }
            Operation::Verify => Answer::State(Box::pin(scrub::verify(&self.volumes, key)).await?),
            Operation::AddDisk(path) => process.add_disk(path.into()).await.map(done)?,
            Operation::Reserve(_)
            | Operation::Push(_)
            | Operation::Discard(_)
            | Operation::Mutate(_)
            | Operation::Seal(_)
            | Operation::Release(_)
            | Operation::Stage(_)
            | Operation::Grant(_) => unreachable!("`dispatch` has handled these"),
        }))
    }
}
