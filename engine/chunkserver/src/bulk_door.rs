//! Serves one bulk connection: admits each request, and sends it where it belongs.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures::channel::oneshot;
use gfs_host::net::Stream;
use gfs_host::now;
use gfs_schema::bulk::{Answer, Operation, Request};
use gfs_schema::limits::BLOCK_BYTES;
use gfs_schema::{CredentialId, ErrorCode, Payload, Result};
use gfs_wire::Pass;
use gfs_wire::bulk::{Caller, Hello, Responder};
use gfs_wire::requests::Source;
use gfs_wire::security::Peer;

use crate::budget::{Budget, Share};
use crate::disks::DiskOrder;
use crate::lease::{Job, Mutation};
use crate::push::Origin;
use crate::shard::{Key, Shard};

/// Requests that one connection may have under way. Each is a task.
const UNANSWERED_MAX: usize = 4096;
/// Once a frame has taken longer than this to arrive, pushes are passed on block by block. That costs
/// more messages, and saves each hop from waiting for a whole piece.
const SLOW_PIECE: Duration = Duration::from_millis(8);
/// No pool counts a payload's parts. So beyond a few, they must have this many bytes on average.
const PARTS_FREE: u64 = 16;
const PART_BYTES_MIN: u64 = 1 << 10;

/// One connection.
struct Door {
    shard: Rc<Shard>,
    peer: Peer,
    pass: Arc<Pass>,
    source: Rc<Source>,
    origin: Origin,
    /// That of the last request. A chunkserver passes on the requests of many.
    allowance: (CredentialId, Arc<Budget>),
}

pub async fn serve(
    shard: Rc<Shard>,
    stream: Box<dyn Stream>,
    hello: Hello,
    peer: Peer,
    pass: Arc<Pass>,
) {
    let source = shard.process.requests.source(shard.index, stream.peer_host(), peer.clone());
    let mut caller = Caller::new(stream, hello, shard.process.shards, pass.clone());
    let allowance = (CredentialId::NONE, shard.process.allowance(CredentialId::NONE));
    let mut door = Door {
        origin: shard.pushes.new_origin(),
        shard,
        peer,
        pass: pass.clone(),
        source,
        allowance,
    };
    let ended = pass.until_evicted(door.serve_requests(&mut caller)).await;
    door.shard.pushes.evict_from(door.origin);
    if let Some(Err(error)) = ended
        && error.kind() == io::ErrorKind::InvalidData
    {
        tracing::info!(event = "malformed_frame", %error, "dropping a caller");
        pass.until_evicted(caller.refuse(&error)).await;
    }
}

impl Door {
    async fn serve_requests(&mut self, caller: &mut Caller) -> io::Result<()> {
        let (shard, mut is_slow) = (&self.shard.clone(), true);
        while let Some((mut request, bytes)) = caller.request().await? {
            let key = Key { disk: request.disk, handle: request.handle };
            let (name, subject) = shard.describe_request(&request, bytes);
            let mut entry = self.source.begin(name, subject);
            let admitted = self.check(&request, caller).and_then(|holder| {
                entry.subject.credential = holder;
                admit(shard, key, &request, bytes, self.origin, &self.allowance.1)
            });
            let share = match admitted {
                Ok(share) => share,
                Err(refusal) => {
                    caller.skip_payload(bytes).await?;
                    caller.responder(request.id).noting(entry).answer(Err(refusal));
                    continue;
                }
            };
            let (began, mut rest) = (now(), &request.parts[..]);
            if let Operation::Push(push) = &mut request.operation {
                while let [first, others @ ..] = rest
                    && is_slow
                    && !others.is_empty()
                    && !push.chain.is_empty()
                {
                    let data = caller.payload(&[*first]).await?;
                    shard.push(key, push.clone(), data, request.token.clone(), caller.responder(0));
                    (push.offset, rest) = (push.offset + u64::from(first.length), others);
                }
            }
            let data = caller.payload(rest).await?;
            if bytes > BLOCK_BYTES {
                is_slow = began.elapsed() > SLOW_PIECE;
            }
            let responder = caller.responder(request.id).noting(entry);
            dispatch(shard, request, data, share, &self.allowance.1, responder);
        }
        Ok(())
    }

    /// Returns the holder of its token, and makes that one's allowance the door's.
    fn check(&mut self, request: &Request, caller: &Caller) -> Result<CredentialId> {
        if caller.unanswered() >= UNANSWERED_MAX {
            return Err(ErrorCode::Busy.because("too many requests on one connection"));
        }
        let holder = match self.shard.process.check_access(request, &self.peer)? {
            Some(claim) => claim.holder,
            None => {
                // Without credentials, this is how a server is known.
                self.pass.keep();
                CredentialId::NONE
            }
        };
        if holder != self.allowance.0 {
            self.allowance = (holder, self.shard.process.allowance(holder));
        }
        Ok(holder)
    }
}

/// Decides, before the payload is received, whether there is memory for it. It never waits: the
/// request that would free memory may be the next on this very connection.
fn admit(
    shard: &Rc<Shard>,
    key: Key,
    request: &Request,
    bytes: u64,
    origin: Origin,
    budget: &Budget,
) -> Result<Option<Share>> {
    match &request.operation {
        Operation::Push(_) | Operation::Mutate(_)
            if request.parts.len() as u64 > PARTS_FREE + bytes / PART_BYTES_MIN =>
        {
            Err(ErrorCode::Invalid.because("the payload has too many parts for its size"))
        }
        Operation::Push(push) => shard.admit_push(key, push, bytes, origin, budget).map(|()| None),
        // Pushed data may fill its pool, and only its mutation can free it.
        Operation::Read(_) | Operation::Mutate(_) if bytes == 0 => {
            budget.readers.try_take(0).map(Some)
        }
        Operation::Mutate(_) => budget.mutations.try_take(bytes).map(Some),
        _ if bytes == 0 => Ok(None),
        Operation::Apply(_) | Operation::Create(_) => budget.batches.try_take(bytes).map(Some),
        _ => Err(ErrorCode::Invalid.because("this request takes no payload")),
    }
}

/// Pushes and the primary's work keep the order of the connection, so they are queued at once.
fn dispatch(
    shard: &Rc<Shard>,
    Request { disk, handle, operation, token, .. }: Request,
    data: Payload,
    share: Option<Share>,
    budget: &Arc<Budget>,
    responder: Responder,
) {
    let key = Key { disk, handle };
    match operation {
        Operation::Reserve(reserve) => shard.reserve(key, reserve, responder),
        Operation::Push(push) => shard.push(key, push, data, token, responder),
        Operation::Discard(discard) => {
            shard.discard(key, discard, token, budget);
            responder.answer(Ok(Answer::Done));
        }
        Operation::Mutate(mutate) => {
            shard.mutate(key, Mutation { mutate, data, _share: share }, responder);
        }
        Operation::Seal(version) => shard.order(key, version, Job::Seal, responder),
        Operation::Release(version) => shard.order(key, version, Job::Release, responder),
        Operation::Grant(grant) => responder.answer(shard.grant(key, grant).map(|()| Answer::Done)),
        operation => {
            let (shard, budget) = (shard.clone(), budget.clone());
            gfs_host::spawn(async move {
                match perform(&shard, key, operation, data, &budget, &responder).await {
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

enum Performed {
    Answer(Answer),
    Data(Answer, Payload, Share),
}

async fn perform(
    shard: &Shard,
    key: Key,
    operation: Operation,
    data: Payload,
    budget: &Budget,
    responder: &Responder,
) -> Result<Performed> {
    let wanted = || responder.is_wanted();
    // The rare operations are boxed, so that the task of a read or a batch stays small.
    Ok(Performed::Answer(match operation {
        Operation::Read(read) => {
            let (length, data, share) = shard.read(key, read, budget, &wanted).await?;
            return Ok(Performed::Data(Answer::Length(length), data, share));
        }
        Operation::Fetch(fetch) => {
            let (data, share) = Box::pin(shard.fetch(key, fetch)).await?;
            return Ok(Performed::Data(Answer::Done, data, share));
        }
        Operation::Requests => {
            let lines = shard.process.requests.latest();
            let share = budget.reads.take(lines.len() as u64).await;
            return Ok(Performed::Data(Answer::Done, Payload::new(lines), share));
        }
        Operation::Apply(batch) => {
            let writes = shard.gather(key, &batch, data)?;
            shard.apply(key, &batch, writes).await.map(|()| Answer::Done)?
        }
        Operation::Confirm(point) => {
            shard.commits.confirm(key, point).await.map(|()| Answer::Done)?
        }
        Operation::Recall(recall) => Answer::Placed(shard.recall(key, recall)?),
        Operation::LastWrite => Answer::Written(shard.last_write(key)?),
        Operation::Describe => Answer::Description(shard.describe(key)?),
        Operation::Create(create) => {
            Box::pin(shard.create(key, create, data)).await.map(|()| Answer::Done)?
        }
        Operation::Fence(version) => Answer::State(Box::pin(shard.fence(key, version)).await?),
        Operation::Adopt(adopt) => Answer::State(Box::pin(shard.adopt(key, adopt, &wanted)).await?),
        Operation::Verify => Answer::State(Box::pin(shard.verify(key)).await?),
        Operation::AddDisk(path) => add_disk(shard, path).await.map(|()| Answer::Done)?,
        Operation::Reserve(_)
        | Operation::Push(_)
        | Operation::Discard(_)
        | Operation::Mutate(_)
        | Operation::Seal(_)
        | Operation::Release(_)
        | Operation::Grant(_) => unreachable!("these are dispatched in order"),
    }))
}

async fn add_disk(shard: &Shard, path: String) -> Result<()> {
    let (outcome, added) = oneshot::channel();
    let _ = shard.process.disk_orders.unbounded_send(DiskOrder { path: path.into(), outcome });
    added.await.unwrap_or_else(|_| Err(ErrorCode::Unavailable.because("the server is stopping")))
}
