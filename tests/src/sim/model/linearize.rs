//! Searches for an order of concurrent operations that a sequential model accepts: Wing and Gong's
//! search, remembering dead ends.

use std::collections::BTreeSet;

use super::{NEVER, Tick};

#[derive(Clone, Debug)]
pub struct Timed<T> {
    pub operation: T,
    pub began: Tick,
    /// With [`NEVER`], the operation may also be left out.
    pub ended: Tick,
}

/// `step` gives the state after an operation, or nothing if the state contradicts its answer.
/// The error is the index of the operation that the best order could not get past.
pub fn linearize<S: Clone + Ord, T>(
    initial: S,
    history: &[Timed<T>],
    step: impl Fn(&S, &T) -> Option<S>,
) -> Result<(), usize> {
    let mut stack = vec![(vec![false; history.len()], initial)];
    let mut visited = BTreeSet::new();
    let mut furthest = (0, 0);
    while let Some((done, state)) = stack.pop() {
        let left = || history.iter().enumerate().filter(|(index, _)| !done[*index]);
        let first_to_end = left().map(|(index, timed)| (timed.ended, index)).min();
        let Some(due) = first_to_end.filter(|(ended, _)| *ended != NEVER) else { return Ok(()) };
        furthest = furthest.max(due);
        let mut ready: Vec<_> = left().filter(|(_, timed)| timed.began < due.0).collect();
        // The last one pushed is tried first, and the first to end is the likeliest.
        ready.sort_by_key(|(_, timed)| std::cmp::Reverse(timed.ended));
        for (index, timed) in ready {
            let Some(after) = step(&state, &timed.operation) else { continue };
            if timed.ended == NEVER && after == state {
                continue;
            }
            let mut done = done.clone();
            done[index] = true;
            if visited.insert((done.clone(), after.clone())) {
                stack.push((done, after));
            }
        }
    }
    Err(furthest.1)
}
