//! The highest sequence number of each recent producer.

use std::collections::BTreeMap;

/// At least this many of the most recent producers are remembered, and at most twice as many.
const GENERATION_PRODUCERS: usize = 1 << 16;

#[derive(Debug, Default)]
pub struct Seen {
    recent: BTreeMap<u64, u64>,
    older: BTreeMap<u64, u64>,
}

impl Seen {
    pub fn is_new(&mut self, producer: u64, sequence: u64) -> bool {
        let highest = self.recent.get(&producer).or_else(|| self.older.get(&producer)).copied();
        self.recent.insert(producer, sequence.max(highest.unwrap_or(0)));
        if self.recent.len() == GENERATION_PRODUCERS {
            self.older = std::mem::take(&mut self.recent);
        }
        highest.is_none_or(|highest| sequence > highest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_restarted_producer_sends_again_is_not_new() {
        let mut seen = Seen::default();
        let sent = [(1, 0), (1, 1), (2, 0), (1, 0), (1, 1), (1, 2)];
        let new = sent.map(|(producer, sequence)| seen.is_new(producer, sequence));
        assert_eq!(new, [true, true, true, false, false, true]);
    }

    #[test]
    fn an_active_producer_is_remembered_among_any_number_of_others() {
        let mut seen = Seen::default();
        seen.is_new(0, 9);
        for other in 1..3 * GENERATION_PRODUCERS as u64 {
            seen.is_new(other, 0);
            assert!(other % 50_000 != 0 || !seen.is_new(0, 9));
        }
        assert!(seen.recent.len() + seen.older.len() <= 2 * GENERATION_PRODUCERS);
    }
}
