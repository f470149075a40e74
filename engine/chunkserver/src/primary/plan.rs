//! The primary's decisions (§3.1, §3.3): where each mutation goes, and whether it has been seen
//! before. No I/O.

use gfs_schema::bulk::{Mutate, Placed};
use gfs_schema::chunkserver::Sequence;
use gfs_schema::limits::{APPENDERS_PER_CHUNK_MAX, PRODUCER_WINDOW, WRITERS_PER_CHUNK_MAX};
use gfs_schema::replica::{Producer, ReplicaState};
use gfs_schema::{ErrorCode, ProducerId, Result};

use crate::replica::state::{Producers, forgotten, recall, sealed};

/// The next batch, as it is put together on top of a replica's committed state.
pub struct Plan<'a> {
    state: &'a ReplicaState,
    before: &'a Producers,
    record_bytes_max: u64,
    length: u64,
    sealed: bool,
    changed: Producers,
    dropped: Vec<ProducerId>,
}

impl<'a> Plan<'a> {
    pub fn new(state: &'a ReplicaState, before: &'a Producers, record_bytes_max: u64) -> Self {
        let (length, sealed) = (state.length, state.sealed);
        let (changed, dropped) = (Producers::new(), Vec::new());
        Self { state, before, record_bytes_max, length, sealed, changed, dropped }
    }

    pub fn seal(&mut self) {
        self.sealed = true;
    }

    /// Decides one mutation of `bytes`. The answer holds once the batch is committed. Unless it is
    /// `repeated`, the data must be written at its offset.
    pub fn place(&mut self, mutate: &Mutate, bytes: u64) -> Result<Placed> {
        let Sequence { producer: id, number, settled } = mutate.sequence;
        self.check(mutate, bytes)?;
        let known = self.producer(id);
        if let Some(outcome) = recall(known, mutate) {
            return outcome;
        }
        if mutate.append && self.sealed {
            return Err(if self.state.outcomes_forgotten { forgotten() } else { sealed() });
        }
        let follows = known.is_some_and(|known| known.next == number);
        if !follows && number != settled {
            return Err(ErrorCode::OutOfOrder.because("the mutation's predecessor has not arrived"));
        }
        let is_new = known.is_none();
        let mut offsets = known.filter(|_| follows).map_or(Vec::new(), |it| it.offsets.clone());
        let offset = if mutate.append { self.length } else { mutate.offset };
        let fits = offset.checked_add(bytes).is_some_and(|end| end <= self.state.span);
        if mutate.append {
            if !fits || (is_new && self.has_at_least(APPENDERS_PER_CHUNK_MAX, true)) {
                self.sealed = true;
                return Err(sealed());
            }
            offsets.push(offset);
            offsets.drain(..offsets.len().saturating_sub(PRODUCER_WINDOW as usize));
        } else if !fits {
            return Err(ErrorCode::LayoutChanged.because("the write lies beyond the chunk's span"));
        } else if is_new && self.has_at_least(WRITERS_PER_CHUNK_MAX, false) {
            self.drop_oldest_writer();
        }
        self.length = self.length.max(offset + bytes);
        let touched = self.state.serial.next();
        self.dropped.retain(|&dropped| dropped != id);
        self.changed.insert(id, Producer { id, next: number + 1, offsets, touched });
        Ok(Placed { offset, repeated: false })
    }

    fn check(&self, mutate: &Mutate, bytes: u64) -> Result<()> {
        let Sequence { producer, number, settled } = mutate.sequence;
        let in_window = number.checked_sub(settled).is_some_and(|ahead| ahead < PRODUCER_WINDOW);
        if producer == ProducerId::NONE || !in_window || number == u64::MAX || bytes == 0 {
            return Err(ErrorCode::Invalid.because(format!(
                "a mutation needs data, a producer, and a number less than {PRODUCER_WINDOW} \
                 above `settled`"
            )));
        }
        if self.producer(producer).is_some_and(|known| known.offsets.is_empty() == mutate.append) {
            return Err(ErrorCode::Invalid.because("a producer either writes or appends"));
        }
        if mutate.append && bytes > self.record_bytes_max {
            return Err(ErrorCode::TooLarge.because(format!(
                "a record of {bytes} bytes is above the limit of {}",
                self.record_bytes_max
            )));
        }
        Ok(())
    }

    fn producer(&self, id: ProducerId) -> Option<&Producer> {
        self.changed
            .get(&id)
            .or_else(|| self.before.get(&id).filter(|_| !self.dropped.contains(&id)))
    }

    fn unchanged(&self) -> impl Iterator<Item = &Producer> {
        let kept =
            |it: &&Producer| !self.changed.contains_key(&it.id) && !self.dropped.contains(&it.id);
        self.before.values().filter(kept)
    }

    fn has_at_least(&self, count: usize, appenders: bool) -> bool {
        let all = self.unchanged().chain(self.changed.values());
        self.before.len() + self.changed.len() >= count
            && all.filter(|it| it.offsets.is_empty() != appenders).count() >= count
    }

    /// A forgotten writer starts afresh: a write that is repeated lands on the same bytes.
    fn drop_oldest_writer(&mut self) {
        let writers = self.unchanged().filter(|it| it.offsets.is_empty());
        let oldest = writers.min_by_key(|it| it.touched).map(|it| it.id);
        self.dropped.extend(oldest);
    }

    /// The producers that changed, those dropped, and whether this batch seals the chunk.
    pub fn finish(self) -> (Vec<Producer>, Vec<ProducerId>, bool) {
        (self.changed.into_values().collect(), self.dropped, self.sealed && !self.state.sealed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::replica::state::outcome_when_sealed;

    fn append(producer: u64, number: u64, settled: u64) -> Mutate {
        let sequence = Sequence { producer: ProducerId(producer), number, settled };
        Mutate { sequence, append: true, ..Mutate::default() }
    }

    fn chunk(span: u64) -> ReplicaState {
        ReplicaState { span, ..ReplicaState::default() }
    }

    fn code(outcome: Result<Placed>) -> ErrorCode {
        outcome.unwrap_err().code
    }

    #[test]
    fn a_repeated_append_gets_its_first_offset_even_after_the_seal() {
        let (state, none) = (chunk(100), Producers::new());
        let mut plan = Plan::new(&state, &none, 60);
        assert_eq!(plan.place(&append(1, 0, 0), 30).unwrap().offset, 0);
        assert_eq!(plan.place(&append(1, 1, 0), 30).unwrap().offset, 30);
        assert_eq!(code(plan.place(&append(2, 0, 0), 41)), ErrorCode::Sealed);
        assert_eq!(code(plan.place(&append(1, 2, 0), 1)), ErrorCode::Sealed);
        let (producers, _, seal) = plan.finish();
        assert!(seal);
        let table = producers.into_iter().map(|it| (it.id, it)).collect();
        let again = outcome_when_sealed(&state, &table, &append(1, 1, 0));
        assert_eq!(again.unwrap(), Placed { offset: 30, repeated: true });
    }

    #[test]
    fn an_append_is_accepted_only_after_its_predecessor() {
        let (state, none) = (chunk(100), Producers::new());
        let mut plan = Plan::new(&state, &none, 25);
        assert_eq!(code(plan.place(&append(1, 8, 7), 1)), ErrorCode::OutOfOrder);
        plan.place(&append(1, 7, 7), 1).unwrap();
        assert_eq!(code(plan.place(&append(1, 9, 7), 1)), ErrorCode::OutOfOrder);
        assert_eq!(code(plan.place(&append(1, 8, 7), 26)), ErrorCode::TooLarge);
        assert_eq!(code(plan.place(&append(1, 23, 7), 1)), ErrorCode::Invalid);
        assert_eq!(plan.place(&append(1, 8, 7), 1).unwrap().offset, 1);
    }

    #[test]
    fn a_forgotten_outcome_is_unknown_and_never_absent() {
        let state = ReplicaState { sealed: true, outcomes_forgotten: true, ..chunk(100) };
        let none = Producers::new();
        let outcome = Plan::new(&state, &none, 25).place(&append(1, 0, 0), 1);
        assert_eq!(code(outcome), ErrorCode::UnknownOutcome);
        let outcome = outcome_when_sealed(&state, &none, &append(1, 0, 0));
        assert_eq!(code(outcome), ErrorCode::UnknownOutcome);
    }

    #[test]
    fn one_appender_too_many_seals_the_chunk() {
        let (state, none) = (chunk(1 << 20), Producers::new());
        let mut plan = Plan::new(&state, &none, 25);
        for producer in 1..=APPENDERS_PER_CHUNK_MAX as u64 {
            plan.place(&append(producer, 0, 0), 1).unwrap();
        }
        assert_eq!(code(plan.place(&append(u64::MAX, 0, 0), 1)), ErrorCode::Sealed);
    }

    #[test]
    fn one_writer_too_many_displaces_the_least_recent() {
        let writer = |id: u64| {
            let touched = gfs_schema::Serial(1000 - id);
            (ProducerId(id), Producer { id: ProducerId(id), next: 1, offsets: Vec::new(), touched })
        };
        let (state, table) = (chunk(100), (1..=WRITERS_PER_CHUNK_MAX as u64).map(writer).collect());
        let mut plan = Plan::new(&state, &table, 25);
        plan.place(&Mutate { append: false, ..append(999, 0, 0) }, 1).unwrap();
        assert_eq!(plan.finish().1, [ProducerId(WRITERS_PER_CHUNK_MAX as u64)]);
    }
}
