//! Each client writes a new file of its own, in order, 1 MiB at a time (§6.1.2). The clock stops
//! when all of it is durable. Then it is read back.

use std::path::Path;

use anyhow::{Result, ensure};

use crate::compare::{Comparison, Options, Pair, count_for};
use crate::contender::Client;
use crate::measure::{in_parallel, sample};
use crate::pattern::{Expected, Source, UNIT, UNIT_BYTES};

const CHECK_UNITS: u64 = 4;

pub fn run(dir: &Path, clients: usize, options: &Options) -> Result<Comparison> {
    let units_max = options.units(dir, options.rounds())? / clients as u64;
    Pair::start(dir)?.compare("write", clients, options, |contender, round| {
        let file = |index: usize| round * clients as u64 + index as u64;
        let open = || (0..clients).map(|i| contender.open(file(i))).collect::<Result<Vec<_>>>();
        let mut writers = open()?;
        let timed = sample(&contender.server_pids(), &mut writers, |index, client, tally| {
            let mut source = Source::new(file(index));
            for unit in count_for(options.time, units_max) {
                tally.time(UNIT_BYTES, || client.write(unit * UNIT, source.unit(unit)))?;
            }
            client.flush().map(|()| tally.bytes)
        });
        let (sample, sizes) = timed?;
        in_parallel(open()?, |index, mut reader| check(&mut *reader, file(index), sizes[index]))?;
        Ok(sample)
    })
}

fn check(reader: &mut dyn Client, file: u64, size: u64) -> Result<()> {
    let found = reader.size()?;
    ensure!(found == size, "{size} bytes were written, and the file has {found}");
    (0..size).step_by((CHECK_UNITS * UNIT) as usize).try_for_each(|offset| {
        let length = (size - offset).min(CHECK_UNITS * UNIT);
        Expected::new(file, offset, length as usize).read(reader, offset)
    })
}
