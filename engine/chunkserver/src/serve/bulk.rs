//! Serves one bulk connection: reads each request, checks who sent it, and gives it to the shard.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use gfs_host::net::Stream;
use gfs_host::now;
use gfs_schema::bulk::{Operation, Request};
use gfs_schema::limits::BLOCK_BYTES;
use gfs_schema::{CredentialId, ErrorCode, Result};
use gfs_wire::Pass;
use gfs_wire::bulk::{Caller, Hello};
use gfs_wire::requests::Source;
use gfs_wire::security::Peer;

use crate::budget::Budget;
use crate::replica::{Key, Origin};
use crate::shard::Shard;

/// Requests that one connection may have under way. Each is a task.
const UNANSWERED_MAX: usize = 4096;
/// Once a frame has taken longer than this to arrive, pushes are passed on block by block. That costs
/// more messages, and saves each hop from waiting for a whole piece.
const SLOW_PIECE: Duration = Duration::from_millis(8);

struct Connection {
    shard: Rc<Shard>,
    peer: Peer,
    pass: Arc<Pass>,
    source: Rc<Source>,
    origin: Origin,
    /// The allowance of the last request's holder. A chunkserver passes on the requests of many.
    allowance: (CredentialId, Arc<Budget>),
}

pub async fn serve(
    shard: Rc<Shard>,
    stream: Box<dyn Stream>,
    hello: Hello,
    peer: Peer,
    pass: Arc<Pass>,
) {
    let source = shard.process().requests().source(shard.index(), stream.peer_host(), peer.clone());
    let mut caller = Caller::new(stream, hello, shard.process().shards(), pass.clone());
    let allowance = (CredentialId::NONE, shard.process().allowance(CredentialId::NONE));
    let mut connection = Connection {
        origin: shard.begin_connection(),
        shard,
        peer,
        pass: pass.clone(),
        source,
        allowance,
    };
    let ended = pass.until_evicted(connection.serve_requests(&mut caller)).await;
    connection.shard.end_connection(connection.origin);
    if let Some(Err(error)) = ended
        && error.kind() == io::ErrorKind::InvalidData
    {
        tracing::info!(event = "malformed_frame", %error, "dropping a caller");
        pass.until_evicted(caller.refuse(&error)).await;
    }
}

impl Connection {
    async fn serve_requests(&mut self, caller: &mut Caller) -> io::Result<()> {
        let (shard, mut is_slow) = (&self.shard.clone(), true);
        while let Some((mut request, bytes)) = caller.request().await? {
            let key = Key::of(&request);
            let (name, subject) = shard.describe(&request, bytes);
            let mut entry = self.source.begin(name, subject);
            let admitted = self.check(&request, caller).and_then(|holder| {
                entry.subject.credential = holder;
                shard.admit(&request, bytes, self.origin, &self.allowance.1)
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
            shard.dispatch(request, data, share, &self.allowance.1, responder);
        }
        Ok(())
    }

    /// Returns the holder of its token, and makes that one's allowance the connection's.
    fn check(&mut self, request: &Request, caller: &Caller) -> Result<CredentialId> {
        if caller.unanswered() >= UNANSWERED_MAX {
            return Err(ErrorCode::Busy.because("too many requests on one connection"));
        }
        let holder = match self.shard.process().access().check(request, &self.peer)? {
            Some(claim) => claim.holder,
            None => {
                // Only servers send requests without a token, and their connections are not evicted.
                self.pass.keep();
                CredentialId::NONE
            }
        };
        if holder != self.allowance.0 {
            self.allowance = (holder, self.shard.process().allowance(holder));
        }
        Ok(holder)
    }
}
