//! Getting a range of one chunk from whichever replica can give it soonest.

use std::ops::Range;
use std::pin::pin;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use gfs_host::{Instant, Logged, now, timeout, timeout_at};
use gfs_schema::bulk::{Answer, Operation, Read};
use gfs_schema::common::Replica;
use gfs_schema::limits::BLOCK_BYTES;
use gfs_schema::master::Location;
use gfs_schema::{Error, ErrorCode, Payload, Result};
use gfs_wire::unexpected;

use super::split;
use crate::session::Session;

/// What is arriving may be for other reads, so it does not put off a second request for ever.
const HEDGE_DELAYS_MAX: usize = 8;

/// A question for any replica of one chunk.
#[derive(Clone, Copy)]
pub struct Fetch<'a> {
    pub session: &'a Session,
    pub location: &'a Location,
    /// The chunk is known to be this long. A replica that ends sooner has been cut or is behind.
    pub floor: u64,
    pub deadline: Instant,
}

/// The committed length of a chunk.
pub async fn chunk_length(
    session: &Session,
    location: &Location,
    deadline: Instant,
) -> Result<u64> {
    let fetch = Fetch { session, location, floor: location.length, deadline };
    match fetch.race(0..0).await {
        Ok((length, _)) => Ok(length.min(location.span)),
        Err(errors) => Err(fetch.give_up(errors).await),
    }
}

/// Reads all of `range` from this one replica, and tries no other.
pub async fn whole_from(
    session: &Session,
    replica: &Replica,
    location: &Location,
    range: Range<u64>,
) -> Result<Payload> {
    let fetch = Fetch { session, location, floor: range.end, deadline: session.deadline() };
    Ok(fetch.ask(replica, range).await?.1)
}

impl Fetch<'_> {
    /// The result is short only where a replica is sure that the chunk ends.
    pub async fn bytes(self, range: Range<u64>) -> Result<Payload> {
        let errors = match self.race(range.clone()).await {
            Ok((_, payload)) => return Ok(payload),
            Err(errors) => errors,
        };
        let is_corrupt = |error: &Error| error.code == ErrorCode::Corrupt;
        if !errors.iter().any(is_corrupt) || split(range.clone(), BLOCK_BYTES).count() == 1 {
            return Err(self.give_up(errors).await);
        }
        tracing::debug!(event = "read_block_by_block", handle = %self.location.chunk.handle);
        let mut whole = Payload::default();
        for block in split(range.clone(), BLOCK_BYTES) {
            match self.race(block.clone()).await {
                Ok((_, payload)) => whole.append(payload),
                Err(errors) => return Err(self.give_up(errors).await),
            }
            if range.start + whole.len() < block.end {
                break;
            }
        }
        Ok(whole)
    }

    /// Asks the best replica, and the next whenever one fails or is slow. The first answer wins.
    async fn race(self, range: Range<u64>) -> std::result::Result<(u64, Payload), Vec<Error>> {
        let nearness = &self.session.nearness;
        let order = nearness.read_order(self.location, now(), gfs_host::random());
        let (mut running, mut errors) = (FuturesUnordered::new(), Vec::new());
        let (mut started, mut unanswered) = (0, Vec::new());
        loop {
            if let Some(&replica) = order.get(started) {
                let (index, answer) = (started, self.ask(replica, range.clone()));
                running.push(async move { (index, answer.await) });
                unanswered.push(index);
                started += 1;
            }
            let next = if started < order.len() {
                self.while_flowing(order[started - 1], running.next()).await
            } else {
                Some(running.next().await)
            };
            match next {
                None => {
                    tracing::debug!(event = "read_hedged", handle = %self.location.chunk.handle)
                }
                Some(None) => return Err(errors),
                Some(Some((winner, Ok(answer)))) => {
                    for slow in unanswered.into_iter().filter(|&index| index < winner) {
                        nearness.avoid(&order[slow].address, now());
                    }
                    return Ok(answer);
                }
                Some(Some((index, Err(error)))) => {
                    tracing::debug!(event = "replica_read_failed", %error);
                    unanswered.retain(|&other| other != index);
                    errors.push(error);
                }
            }
        }
    }

    /// Waits for `answer` until it is late. While data is arriving from `replica` it is the network that is
    /// slow, and asking another would only make that worse.
    async fn while_flowing<T>(
        self,
        replica: &Replica,
        answer: impl Future<Output = T>,
    ) -> Option<T> {
        let (Session { peers, nearness, .. }, mut answer) = (self.session, pin!(answer));
        let received = || peers.received_bytes(&replica.address, self.location.chunk.handle);
        for _ in 0..HEDGE_DELAYS_MAX {
            let before = received();
            match timeout(nearness.hedge_delay(), &mut answer).await {
                Ok(answer) => return Some(answer),
                Err(_) if received() < before + BLOCK_BYTES => break,
                Err(_) => {}
            }
        }
        None
    }

    async fn ask(self, replica: &Replica, range: Range<u64>) -> Result<(u64, Payload)> {
        let (Session { peers, nearness, .. }, chunk) = (self.session, self.location.chunk);
        let (address, length, start) = (&replica.address, range.end - range.start, now());
        let _load = nearness.reading(address);
        let read = Operation::Read(Read { chunk, offset: range.start, length });
        let call = peers.call_at(replica, self.location, read, Payload::default());
        let reply = timeout_at(self.deadline.min(start + self.session.stall_limit()), call).await;
        let silent = |_| Err(ErrorCode::Unavailable.because("no answer in time").about(address));
        let (chunk_length, payload) = match reply.unwrap_or_else(silent) {
            Ok((Answer::Length(end), payload)) if payload.len() <= length => (end, payload),
            Ok((answer, _)) => return Err(unexpected(&answer).about(address)),
            Err(error) => {
                if matches!(error.code, ErrorCode::Unavailable | ErrorCode::Io | ErrorCode::Busy) {
                    nearness.avoid(address, now());
                }
                return Err(error);
            }
        };
        let ends_early = if length == 0 {
            chunk_length < self.floor
        } else {
            payload.len() < length && range.start + payload.len() < self.floor
        };
        if ends_early {
            let cause = "the replica is shorter than the chunk was";
            return Err(ErrorCode::LayoutChanged.because(cause).about(address));
        }
        nearness.record_latency(start.elapsed(), payload.len());
        Ok((chunk_length, payload))
    }

    /// Sums up why no replica answered. If they are unsure, has the master settle the matter.
    async fn give_up(self, errors: Vec<Error>) -> Error {
        let Location { chunk, start, others, .. } = self.location;
        let count = |code| errors.iter().filter(|error| error.code == code).count();
        if !chunk.closed && count(ErrorCode::Unsure) + count(ErrorCode::NoReplica) > 0 {
            tracing::debug!(event = "reader_released_chunk", handle = %chunk.handle);
            let release = self.session.release(chunk.handle, chunk.version);
            timeout_at(self.deadline, release)
                .await
                .or_debug("the master has not closed the chunk yet");
        }
        let is_corrupt = !errors.is_empty() && count(ErrorCode::Corrupt) == errors.len();
        let code = if is_corrupt { ErrorCode::Corrupt } else { ErrorCode::Unavailable };
        let mut reasons: Vec<_> = errors.iter().map(Error::to_string).collect();
        if errors.is_empty() {
            reasons.push("the master knows no current replica that it can reach".into());
        }
        for copy in others.iter().filter(|copy| !self.location.replicas.contains(&copy.replica)) {
            let condition = format!("{:?}", copy.condition).to_lowercase();
            reasons.push(format!("{}: {condition}", copy.replica.address));
        }
        code.because(reasons.join("; ")).about(format_args!("chunk {} at {start}", chunk.handle))
    }
}
