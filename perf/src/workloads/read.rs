//! Each client reads random regions of one shared file (§6.1.1), and checks every byte.

use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::Result;

use super::append::open;
use crate::compare::{Ceiling, Comparison, Field, Options, count_for};
use crate::contender::Contender;
use crate::measure::{Sample, sample};
use crate::pattern::{Expected, Source, UNIT, UNIT_BYTES};

const FILE: u64 = 0;
const READ_UNITS: u64 = 4;
pub const LARGE_BYTES: usize = READ_UNITS as usize * UNIT_BYTES;
const SMALL_BYTES: usize = 4096;
/// On a slow disk the file stays smaller, rather than take longer than this many turns to write.
const FILL_TURNS: u32 = 5;

pub fn large(dir: &Path, options: &Options) -> Result<Comparison> {
    run(dir, options, "read", LARGE_BYTES)
}

pub fn small(dir: &Path, options: &Options) -> Result<Comparison> {
    run(dir, options, "small-read", SMALL_BYTES)
}

fn run(dir: &Path, options: &Options, name: &'static str, bytes: usize) -> Result<Comparison> {
    let units_max = options.units(dir, 1)?;
    let field = Field::start(dir, options, Ceiling::Included)?;
    let units = fill(&*field.contenders[0].1, options.time.saturating_mul(FILL_TURNS), units_max)?;
    for (_, contender) in &field.contenders[1..] {
        fill(&**contender, Duration::MAX, units)?;
    }
    field.compare(name, |contender, _| turn(contender, options, units, bytes))
}

/// Beside a mount it ends when all has been read once, so that no cache helps.
pub fn turn(
    contender: &dyn Contender,
    options: &Options,
    units: u64,
    bytes: usize,
) -> Result<Sample> {
    let mut offsets: Vec<u64> = (0..units * UNIT).step_by(bytes).collect();
    fastrand::shuffle(&mut offsets);
    let (taken, count) = (AtomicUsize::new(0), offsets.len());
    let next = |_| {
        let at = taken.fetch_add(1, Ordering::Relaxed);
        (at < count || (options.mounts == 0 && options.mount.is_none()))
            .then(|| offsets[at % count])
    };
    let timed = sample(&mut open(contender, FILE, options.clients())?, |_, client, tally| {
        count_for(options.time, u64::MAX).map_while(next).try_for_each(|offset| {
            tally.time(bytes, || Expected::new(FILE, offset, bytes).read(&mut **client, offset))
        })
    });
    Ok(timed?.0)
}

/// Writes at least one read's worth, and returns the number of units.
pub fn fill(contender: &dyn Contender, time: Duration, units_max: u64) -> Result<u64> {
    let (mut client, mut source, mut units) = (contender.open(FILE)?, Source::new(FILE), 0);
    for _ in count_for(time, units_max / READ_UNITS).flat_map(|_| 0..READ_UNITS) {
        client.write(units * UNIT, source.unit(units))?;
        units += 1;
    }
    client.flush().map(|()| units)
}
