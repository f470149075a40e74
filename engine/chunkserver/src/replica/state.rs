//! What a replica's stored state says about its bytes and about earlier mutations. No I/O.

use std::collections::BTreeMap;

use gfs_schema::bulk::{Mutate, Placed, Point};
use gfs_schema::replica::{Producer, ReplicaState};
use gfs_schema::{Error, ErrorCode, ProducerId, Result};

pub type Producers = BTreeMap<ProducerId, Producer>;

/// Whether the replica holds the bytes of `point`. A stale one may have the same serial by a batch
/// that was dropped.
pub fn is_at(state: &ReplicaState, point: Point) -> bool {
    state.version >= point.version && state.serial == point.serial
}

/// The version and the serial of the last batch.
pub fn last_point(state: &ReplicaState) -> Point {
    Point { version: state.last.version, serial: state.serial }
}

pub fn sealed() -> Error {
    ErrorCode::Sealed.because("the chunk takes no more appends")
}

pub fn forgotten() -> Error {
    ErrorCode::UnknownOutcome.because("the chunk no longer remembers this append")
}

/// What the table says of a mutation that needs no new decision.
pub fn recall(known: Option<&Producer>, mutate: &Mutate) -> Option<Result<Placed>> {
    let age = known?.next.checked_sub(mutate.sequence.number).filter(|&age| age > 0)?;
    let offset = match mutate.append {
        true => known?.offsets.iter().rev().nth(age as usize - 1).copied(),
        false => Some(mutate.offset),
    };
    tracing::debug!(event = "mutation_repeated");
    Some(offset.map(|offset| Placed { offset, repeated: true }).ok_or_else(forgotten))
}

/// The final outcome of an append at a chunk whose seal is committed.
pub fn outcome_when_sealed(
    state: &ReplicaState,
    producers: &Producers,
    mutate: &Mutate,
) -> Result<Placed> {
    let not_here = || Err(if state.outcomes_forgotten { forgotten() } else { sealed() });
    recall(producers.get(&mutate.sequence.producer), mutate).unwrap_or_else(not_here)
}
