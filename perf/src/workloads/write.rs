//! Each client writes a new file of its own, in order, 1 MiB at a time (§6.1.2). The clock stops
//! when all of it is durable. Then it is read back.

use std::path::Path;

use anyhow::{Result, ensure};

use crate::compare::{Ceiling, Comparison, Field, Options, count_for};
use crate::contender::{Client, Contender};
use crate::measure::{Sample, in_parallel, sample};
use crate::pattern::{Expected, Source, UNIT, UNIT_BYTES};

const CHECK_UNITS: u64 = 4;

pub fn run(dir: &Path, options: &Options) -> Result<Comparison> {
    let units_max = options.units(dir, options.rounds())?;
    let field = Field::start(dir, options, Ceiling::Included)?;
    field.compare("write", |contender, round| turn(contender, options, round, units_max))
}

/// Its files have numbers from 1 on.
pub fn turn(
    contender: &dyn Contender,
    options: &Options,
    round: u64,
    units_max: u64,
) -> Result<Sample> {
    let clients = options.clients();
    let file = |index: usize| 1 + round * clients as u64 + index as u64;
    let open = || (0..clients).map(|i| contender.open(file(i))).collect::<Result<Vec<_>>>();
    let (sample, sizes) = sample(&mut open()?, |index, client, tally| {
        let mut source = Source::new(file(index));
        for unit in count_for(options.time, units_max / clients as u64) {
            tally.time(UNIT_BYTES, || client.write(unit * UNIT, source.unit(unit)))?;
        }
        client.flush().map(|()| tally.bytes)
    })?;
    in_parallel(open()?, |index, mut reader| check(&mut *reader, file(index), sizes[index]))?;
    Ok(sample)
}

fn check(reader: &mut dyn Client, file: u64, size: u64) -> Result<()> {
    let found = reader.size()?;
    ensure!(found == size, "{size} bytes were written, and the file has {found}");
    (0..size).step_by((CHECK_UNITS * UNIT) as usize).try_for_each(|offset| {
        let length = (size - offset).min(CHECK_UNITS * UNIT);
        Expected::new(file, offset, length as usize).read(reader, offset)
    })
}
