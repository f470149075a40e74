//! Each client reads random 4 MiB regions of one shared file (§6.1.1), and checks every byte.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use crate::compare::{Comparison, Options, Pair, count_for};
use crate::contender::Contender;
use crate::measure::sample;
use crate::pattern::{Expected, Source, UNIT, UNIT_BYTES};

const FILE: u64 = 0;
const READ_UNITS: u64 = 4;
const READ_BYTES: usize = READ_UNITS as usize * UNIT_BYTES;
/// On a slow disk the file stays smaller, rather than take longer than this many rounds to write.
const FILL_ROUNDS: u32 = 3;

pub fn run(dir: &Path, clients: usize, options: &Options) -> Result<Comparison> {
    let units_max = options.units(dir, 1)?;
    let pair = Pair::start(dir)?;
    let units = fill(&pair.gfs, options.time.saturating_mul(FILL_ROUNDS), units_max)?;
    fill(&pair.ceiling, Duration::MAX, units)?;

    pair.compare("read", clients, options, |contender, _| {
        let mut clients = (0..clients).map(|_| contender.open(FILE)).collect::<Result<Vec<_>>>()?;
        let timed = sample(&contender.server_pids(), &mut clients, |_, client, tally| {
            count_for(options.time, u64::MAX).try_for_each(|_| {
                let offset = rand::random_range(0..=units - READ_UNITS) * UNIT;
                let expected = Expected::new(FILE, offset, READ_BYTES);
                tally.time(READ_BYTES, || expected.read(&mut **client, offset))
            })
        });
        Ok(timed?.0)
    })
}

/// Writes at least one read's worth, and returns the number of units.
fn fill(contender: &dyn Contender, time: Duration, units_max: u64) -> Result<u64> {
    let (mut client, mut source, mut units) = (contender.open(FILE)?, Source::new(FILE), 0);
    for _ in count_for(time, units_max / READ_UNITS).flat_map(|_| 0..READ_UNITS) {
        client.write(units * UNIT, source.unit(units))?;
        units += 1;
    }
    client.flush().map(|()| units)
}
