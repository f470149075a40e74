//! All clients append to one new file without waiting for each record: records of 1 KiB, and in other
//! turns of 1 MiB. The clock stops when all are durable. Then the file is read back.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::append::{SMALL_BYTES, open};
use crate::compare::{Ceiling, Comparison, Field, Options, count_for};
use crate::contender::{Client, Contender};
use crate::measure::{Sample, sample};
use crate::pattern::{Expected, Source, UNIT, UNIT_BYTES, stream_of};

pub fn run(dir: &Path, options: &Options) -> Result<Comparison> {
    let bytes_max = options.units(dir, 2 * options.rounds())? * UNIT;
    let field = Field::start(dir, options, Ceiling::Absent)?;
    let small = |it: &dyn Contender, round| turn(it, options, 2 * round, SMALL_BYTES, bytes_max);
    let large = |it: &dyn Contender, round| turn(it, options, 2 * round + 1, UNIT_BYTES, bytes_max);
    let mut turns = field.turns(" 1KiB", &small);
    turns.extend(field.turns(" 1MiB", &large));
    field.alternate("pipeline", turns)
}

fn turn(
    contender: &dyn Contender,
    options: &Options,
    file: u64,
    bytes: usize,
    bytes_max: u64,
) -> Result<Sample> {
    let records_max = bytes_max / (options.clients() * bytes) as u64;
    let (sample, counts) =
        sample(&mut open(contender, file, options.clients())?, |index, client, tally| {
            let mut source = Source::new(index as u64);
            for record in count_for(options.time, records_max) {
                tally.time(bytes, || client.start_append(source.start_of_unit(record, bytes)))?;
            }
            client.flush().map(|()| tally.latency_us.len())
        })?;
    check(&mut *contender.open(file)?, bytes, &counts).map(|()| sample)
}

/// The file must be each producer's records, in order, and nothing else.
fn check(reader: &mut dyn Client, bytes: usize, counts: &[u64]) -> Result<()> {
    let (size, mut seen, mut unit) = (reader.size()?, vec![0; counts.len()], Vec::new());
    for offset in (0..size).step_by(UNIT_BYTES) {
        unit.clear();
        let length = (size - offset).min(UNIT) as usize;
        reader.read(offset, length, &mut |part| {
            unit.extend_from_slice(part);
            Ok(())
        })?;
        for record in unit.chunks(bytes) {
            let stream = stream_of(record).context("the file ends in a fragment")?;
            let next = seen.get_mut(stream as usize).context("a record is from nobody")?;
            let mut expected = Expected::new(stream, *next * UNIT, bytes);
            expected.check(record).and_then(|()| expected.finish())?;
            *next += 1;
        }
    }
    ensure!(seen == counts, "{counts:?} records were appended, and the file has {seen:?}");
    Ok(())
}
