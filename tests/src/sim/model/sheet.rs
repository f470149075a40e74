//! The checker of a file that is written, overwritten and truncated (P1 and P5).
//!
//! Each byte that a reader gets must come from a change that had begun, and that no acknowledged
//! change had replaced before the reader opened or refreshed the file. So must the file's end.

use std::ops::Range;

use bytes::Bytes;

use super::{NEVER, Tick};
use crate::sim::promise::Promise::TrueReads;
use crate::sim::promise::{Verdict, demand};

/// Fewer bytes than this could match a write by chance.
const EVIDENCE_BYTES_MIN: u64 = 8;

#[derive(Clone, Debug)]
pub enum Effect {
    Write { offset: u64, data: Bytes },
    Resize(u64),
}

/// Who made a change.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Author {
    pub client: u64,
    /// Changes through one open file take effect in order.
    pub open_file: u64,
}

#[derive(Clone, Debug)]
struct Change {
    effect: Effect,
    author: Author,
    began: Tick,
    /// When it was known to be committed.
    ended: Tick,
    /// When its client was told that a write had failed.
    given_up: Tick,
}

#[derive(Debug)]
pub struct Sheet {
    changes: Vec<Change>,
}

impl Change {
    fn bytes(&self) -> Range<u64> {
        match &self.effect {
            Effect::Write { offset, data } => *offset..offset + data.len() as u64,
            Effect::Resize(size) => *size..u64::MAX,
        }
    }

    fn gives(&self, offset: u64, bytes: &[u8]) -> bool {
        match &self.effect {
            Effect::Write { offset: start, data } => {
                data[(offset - start) as usize..].starts_with(bytes)
            }
            Effect::Resize(_) => bytes.iter().all(|&byte| byte == 0),
        }
    }

    /// Whether the file has a byte at `offset` after this change, if the change decides that.
    fn leaves_byte_at(&self, offset: u64) -> Option<bool> {
        match self.effect {
            Effect::Write { .. } => (offset < self.bytes().end).then_some(true),
            Effect::Resize(size) => Some(offset < size),
        }
    }

    fn precedes(&self, later: &Self) -> bool {
        let queued_before = self.author == later.author && self.began < later.began;
        let given_up_before =
            self.author.client == later.author.client && self.given_up < later.began;
        self.ended < later.began || queued_before || given_up_before
    }
}

impl Sheet {
    pub fn holding(content: Bytes) -> Self {
        let effects = [Effect::Resize(0), Effect::Write { offset: 0, data: content }];
        let settled = |(began, effect)| Change {
            effect,
            author: Author::default(),
            began,
            ended: began,
            given_up: NEVER,
        };
        Self { changes: (0..).zip(effects).map(settled).collect() }
    }

    /// Ticks start above 1.
    pub fn begin(&mut self, effect: Effect, author: Author, now: Tick) -> usize {
        self.changes.push(Change { effect, author, began: now, ended: NEVER, given_up: NEVER });
        self.changes.len() - 1
    }

    pub fn acknowledge(&mut self, change: usize, now: Tick) {
        self.changes[change].ended = now;
    }

    /// Any part of the write may show, but not on top of what its client writes from now on.
    pub fn give_up(&mut self, change: usize, now: Tick) {
        self.changes[change].given_up = now;
    }

    /// The change is promised to have had no effect.
    pub fn refuse(&mut self, change: usize) {
        self.changes[change].effect = Effect::Write { offset: 0, data: Bytes::new() };
        self.changes[change].ended = self.changes[change].began;
    }

    /// The size, if every change was acknowledged and they were made one after another.
    pub fn exact_size(&self) -> Option<u64> {
        self.changes.iter().try_fold(0, |size, change| match change.effect {
            _ if change.ended == NEVER => None,
            Effect::Write { .. } => Some(size.max(change.bytes().end)),
            Effect::Resize(size) => Some(size),
        })
    }

    /// Those of the `relevant` changes that a reader may see, who refreshed at `refreshed`.
    fn visible(&self, refreshed: Tick, relevant: impl Fn(&Change) -> bool) -> Vec<&Change> {
        let all: Vec<_> = self.changes.iter().filter(|change| relevant(change)).collect();
        let replaced =
            |old: &Change| all.iter().any(|new| new.ended < refreshed && old.precedes(new));
        all.iter().copied().filter(|change| !replaced(change)).collect()
    }

    fn demand_byte(&self, offset: u64, exists: bool, refreshed: Tick) -> Verdict {
        let deciding = self.visible(refreshed, |change| change.leaves_byte_at(offset).is_some());
        let possible = deciding.iter().any(|change| change.leaves_byte_at(offset) == Some(exists));
        let seen = if exists { "reaches past" } else { "ends by" };
        demand!(possible, TrueReads, "a reader found that it {seen} {offset}: {}", list(&deciding));
        Ok(())
    }

    pub fn saw_size(&self, size: u64, refreshed: Tick) -> Verdict {
        self.demand_byte(size, false, refreshed)?;
        size.checked_sub(1).map_or(Ok(()), |last| self.demand_byte(last, true, refreshed))
    }

    /// A read of `wanted` bytes ended just now, at the end of `during`, which starts at the refresh.
    pub fn saw_bytes(
        &mut self,
        offset: u64,
        wanted: usize,
        bytes: &[u8],
        during: Range<Tick>,
    ) -> Verdict {
        let end = offset + bytes.len() as u64;
        if bytes.len() < wanted {
            self.demand_byte(end, false, during.start)?;
        }
        if !bytes.is_empty() {
            self.demand_byte(end - 1, true, during.start)?;
        }
        let edges =
            self.changes.iter().flat_map(|change| [change.bytes().start, change.bytes().end]);
        let mut edges: Vec<_> = edges.filter(|edge| (offset..end).contains(edge)).collect();
        edges.extend([offset, end]);
        edges.sort_unstable();
        edges.dedup();
        edges.windows(2).try_for_each(|pair| {
            let piece = &bytes[(pair[0] - offset) as usize..(pair[1] - offset) as usize];
            self.saw_piece(pair[0], piece, &during)
        })
    }

    /// No change starts or ends inside `piece`.
    fn saw_piece(&mut self, start: u64, piece: &[u8], during: &Range<Tick>) -> Verdict {
        let visible = self.visible(during.start, |change| change.bytes().contains(&start));
        let Some(&source) = visible.iter().find(|change| change.gives(start, piece)) else {
            // Writes are not atomic.
            let explained =
                |(at, byte): &(u64, &u8)| visible.iter().any(|change| change.gives(*at, &[**byte]));
            return match (start..).zip(piece).find(|byte| !explained(byte)) {
                None => Ok(()),
                Some((at, byte)) => Err(TrueReads.broken(format_args!(
                    "byte {at} reads {byte}, from none of {}",
                    list(&visible)
                ))),
            };
        };
        // What a reader has seen is committed, whatever its writer was told.
        let end = start + piece.len() as u64;
        let known = |change: &&Change| change.began == source.began && change.ended != NEVER;
        if let Effect::Write { offset, data } = &source.effect
            && end - start >= EVIDENCE_BYTES_MIN
            && !visible.iter().any(known)
        {
            let data = data.slice((start - offset) as usize..(end - offset) as usize);
            let effect = Effect::Write { offset: start, data };
            self.changes.push(Change { effect, ended: during.end, ..source.clone() });
        }
        Ok(())
    }
}

fn list(changes: &[&Change]) -> String {
    let describe = |change: &&Change| {
        let state = if change.ended == NEVER { "unacknowledged" } else { "committed" };
        match change.effect {
            Effect::Write { .. } => {
                format!("{state} write {} of {:?}", change.began, change.bytes())
            }
            Effect::Resize(size) => format!("{state} resize {} to {size}", change.began),
        }
    };
    changes.iter().map(describe).collect::<Vec<_>>().join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    const OLD: &[u8] = b"oooooooooo";
    const NEW: &[u8] = b"nnnnnnnnnn";
    const AUTHOR: Author = Author { client: 1, open_file: 1 };

    fn overwritten() -> (Sheet, usize) {
        let mut sheet = Sheet::holding(OLD.into());
        let change = sheet.begin(Effect::Write { offset: 0, data: NEW.into() }, AUTHOR, 10);
        (sheet, change)
    }

    #[test]
    fn old_bytes_are_stale_only_for_readers_that_refreshed_after_the_acknowledgement() {
        let (mut sheet, change) = overwritten();
        sheet.acknowledge(change, 20);
        sheet.saw_bytes(0, 10, OLD, 15..30).unwrap();
        sheet.saw_bytes(0, 10, OLD, 25..30).unwrap_err();
    }

    #[test]
    fn an_unacknowledged_write_may_show_in_part_but_not_vanish_once_seen() {
        let (mut sheet, _) = overwritten();
        sheet.saw_bytes(0, 10, b"nnnnnooooo", 11..12).unwrap();
        sheet.saw_bytes(0, 10, b"nnnnnxoooo", 11..12).unwrap_err();
        sheet.saw_bytes(0, 10, NEW, 13..14).unwrap();
        sheet.saw_bytes(0, 10, OLD, 15..16).unwrap_err();
    }

    #[test]
    fn a_write_that_was_given_up_may_not_land_on_its_clients_next() {
        let (mut sheet, change) = overwritten();
        sheet.give_up(change, 20);
        let reopened = Author { open_file: 2, ..AUTHOR };
        let next = sheet.begin(Effect::Write { offset: 0, data: OLD.into() }, reopened, 21);
        sheet.acknowledge(next, 22);
        sheet.saw_bytes(0, 10, NEW, 23..24).unwrap_err();
    }

    #[test]
    fn early_ends_and_bytes_that_outlive_truncation_are_caught() {
        let mut sheet = Sheet::holding(OLD.into());
        sheet.saw_bytes(0, 10, &OLD[..9], 5..6).unwrap_err();
        for (size, now) in [(2, 10), (4, 20)] {
            let change = sheet.begin(Effect::Resize(size), AUTHOR, now);
            sheet.acknowledge(change, now + 1);
        }
        sheet.saw_bytes(0, 10, b"oo\0\0", 30..31).unwrap();
        sheet.saw_bytes(0, 10, b"oooo", 30..31).unwrap_err();
        sheet.saw_size(10, 30).unwrap_err();
    }
}
