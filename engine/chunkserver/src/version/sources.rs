//! The replicas from which a copy takes its bytes, and the choice among them.

use std::cell::Cell;
use std::ops::Range;

use gfs_schema::bulk::{Adopt, Answer, Description, Fetch, Operation};
use gfs_schema::common::{self, Replica};
use gfs_schema::limits::{BLOCK_BYTES, CHUNK_BYTES_MAX, MUTATION_BYTES_MAX};
use gfs_schema::{ChunkHandle, Error, ErrorCode, Payload, Piece, Result};
use gfs_wire::Peers;

use crate::replica::Key;
use crate::replica::state::is_at;

pub struct Sources<'a> {
    peers: &'a Peers,
    key: Key,
    adopt: &'a Adopt,
    /// The handle under which the sources hold the bytes.
    handle: ChunkHandle,
    /// The first is the one that gave the description.
    replicas: Vec<Replica>,
    description: Description,
    /// The next source in turn. A background copy spreads its fetches over them until one fails.
    turn: Cell<Option<usize>>,
    /// For each source, the fetches that it has not answered yet.
    unanswered: Vec<Cell<usize>>,
}

/// Cuts `range` into ranges of `step` bytes.
pub fn steps(range: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> {
    let end = range.end;
    range.step_by(step as usize).map(move |start| start..end.min(start + step))
}

/// The chunk that is copied, which is another than `key` for a copy on write.
pub fn original(key: Key, adopt: &Adopt) -> ChunkHandle {
    adopt.copy.map(|copy| copy.original).filter(|&it| it != ChunkHandle::NONE).unwrap_or(key.handle)
}

fn is_plausible(description: &Description) -> bool {
    let state = &description.state;
    let inside = |range: &common::Range| range.start < range.end && range.end <= state.length;
    state.length <= state.span
        && state.span <= CHUNK_BYTES_MAX
        && description.checksums.len() as u64 == state.length.div_ceil(BLOCK_BYTES)
        && state.last.written.iter().all(inside)
        && state.last.written.iter().map(|it| it.end - it.start).sum::<u64>() <= MUTATION_BYTES_MAX
}

impl<'a> Sources<'a> {
    /// Asks `replicas` in order until one describes the state to be copied.
    pub async fn find(
        peers: &'a Peers,
        key: Key,
        adopt: &'a Adopt,
        mut replicas: Vec<Replica>,
    ) -> Result<Self> {
        let mut failure = key.error(ErrorCode::NoReplica, "no source is in the state to be copied");
        let handle = original(key, adopt);
        for _ in 0..replicas.len() {
            let source = &replicas[0];
            match peers.call(source, handle, Operation::Describe, Payload::default()).await {
                Ok((Answer::Description(description), _))
                    if is_at(&description.state, adopt.target) && is_plausible(&description) =>
                {
                    let turn =
                        Cell::new(adopt.copy.filter(|it| it.bytes_per_second > 0).map(|_| 0));
                    let unanswered = vec![Cell::new(0); replicas.len()];
                    return Ok(Self {
                        peers,
                        key,
                        adopt,
                        handle,
                        replicas,
                        description,
                        turn,
                        unanswered,
                    });
                }
                Ok(_) => {}
                Err(error) => failure = error.blaming(source.disk),
            }
            replicas.rotate_left(1);
        }
        Err(failure)
    }

    pub fn description(&self) -> &Description {
        &self.description
    }

    pub fn into_description(self) -> Description {
        self.description
    }

    /// Any range of the chunk. Only whole blocks can be checked against the description.
    pub async fn bytes(&self, range: Range<u64>) -> Result<Payload> {
        self.first_of(range, |_| true).await
    }

    fn bytes_per_second(&self) -> u64 {
        self.adopt.copy.map_or(0, |copy| copy.bytes_per_second)
    }

    async fn fetch(&self, source: &Replica, range: Range<u64>) -> Result<Payload> {
        let fetch = Fetch {
            since: self.adopt.target,
            range: common::Range { start: range.start, end: range.end },
            background: self.bytes_per_second() > 0,
        };
        let (peers, handle) = (self.peers, self.handle);
        let fetched = peers.call(source, handle, Operation::Fetch(fetch), Payload::default()).await;
        fetched.map(|(_, data)| data).map_err(|error| error.blaming(source.disk))
    }

    /// The first sound answer for `range`. The error is `Corrupt` only if every source says so.
    async fn first_of(
        &self,
        range: Range<u64>,
        sound: impl Fn(&Payload) -> bool,
    ) -> Result<Payload> {
        let mut failure =
            self.key.error(ErrorCode::Corrupt, format_args!("no sound copy of {range:?}"));
        let from = |first| (0..self.replicas.len()).cycle().skip(first).take(self.replicas.len());
        // A source that is busy with clients answers late, so the one that owes least is asked.
        let idlest = |turn| from(turn).min_by_key(|&at| self.unanswered[at].get());
        let first = self.turn.get().and_then(idlest).unwrap_or(0);
        self.turn.update(|turn| turn.map(|_| first + 1));
        for at in from(first) {
            self.unanswered[at].update(|count| count + 1);
            let fetched = self.fetch(&self.replicas[at], range.clone()).await;
            self.unanswered[at].update(|count| count - 1);
            match fetched {
                Ok(data) if data.len() == range.end - range.start && sound(&data) => {
                    return Ok(data);
                }
                Ok(_) | Err(Error { code: ErrorCode::Corrupt, .. }) => {}
                Err(error) => failure = error,
            }
            self.turn.set(None);
        }
        Err(failure)
    }

    /// Whether `data` is exactly the described blocks from `start` on.
    fn matches(&self, start: u64, data: &Payload) -> bool {
        let expected = &self.description.checksums[(start / BLOCK_BYTES) as usize..];
        data.pieces().len() as u64 == data.len().div_ceil(BLOCK_BYTES)
            && data.pieces().iter().zip(expected).all(|(piece, &sum)| piece.checksum == sum)
    }

    /// The blocks of `range`, and whether any of them is lost.
    pub async fn blocks(&self, range: Range<u64>) -> Result<(Payload, bool)> {
        match self.first_of(range.clone(), |data| self.matches(range.start, data)).await {
            Ok(data) => return Ok((data, false)),
            Err(error) if error.code != ErrorCode::Corrupt && self.replicas.len() == 1 => {
                return Err(error);
            }
            Err(_) => tracing::debug!(event = "copy_by_blocks", handle = %self.key.handle),
        }
        let salvage = self.adopt.copy.is_some_and(|copy| copy.salvage);
        let (mut data, mut lost) = (Payload::default(), false);
        for block in steps(range, BLOCK_BYTES) {
            match self.first_of(block.clone(), |data| self.matches(block.start, data)).await {
                Ok(sound) => data.append(sound),
                Err(error) if salvage && error.code == ErrorCode::Corrupt => {
                    let Key { disk, handle } = self.key;
                    tracing::warn!(event = "block_lost", %handle, %disk, "{error}");
                    // Under the described checksum, these zeros stay corrupt.
                    data.push(Piece::new(vec![0; (block.end - block.start) as usize].into()));
                    lost = true;
                }
                Err(error) => return Err(error),
            }
        }
        Ok((data, lost))
    }
}
