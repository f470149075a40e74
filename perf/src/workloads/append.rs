//! All clients append 1 MiB records to one new file (§6.1.3), each waiting for one record to be
//! durable before it sends the next. Then every record is read back from the offset it was given.

use std::path::Path;

use anyhow::{Result, ensure};

use crate::compare::{Comparison, Options, Pair, count_for};
use crate::contender::{Client, Contender};
use crate::measure::{in_parallel, sample};
use crate::pattern::{Expected, Source, UNIT, UNIT_BYTES};

pub fn run(dir: &Path, clients: usize, options: &Options) -> Result<Comparison> {
    let records_max = options.units(dir, options.rounds())? / clients as u64;
    Pair::start(dir)?.compare("append", clients, options, |contender, file| {
        let mut producers = open(contender, file, clients)?;
        let timed = sample(&contender.server_pids(), &mut producers, |index, client, tally| {
            let mut source = Source::new(index as u64);
            let append = |record| tally.time(UNIT_BYTES, || client.append(source.unit(record)));
            count_for(options.time, records_max).map(append).collect()
        });
        let (sample, offsets) = timed?;
        check(contender, file, UNIT_BYTES, &offsets).map(|()| sample)
    })
}

pub fn open(contender: &dyn Contender, file: u64, count: usize) -> Result<Vec<Box<dyn Client>>> {
    (0..count).map(|_| contender.open(file)).collect()
}

/// Checks that the file is exactly these records, each producer's in order. A producer's record
/// is the first `record_bytes` of the next unit of the stream that has the producer's index.
pub fn check(
    contender: &dyn Contender,
    file: u64,
    record_bytes: usize,
    offsets: &[Vec<u64>],
) -> Result<()> {
    let appended = (offsets.iter().map(Vec::len).sum::<usize>() * record_bytes) as u64;
    in_parallel(open(contender, file, offsets.len())?, |index, mut reader| {
        let size = reader.size()?;
        ensure!(size == appended, "{appended} bytes were appended, and the file has {size}");
        ensure!(offsets[index].is_sorted(), "a producer's records are out of order");
        (0..).zip(&offsets[index]).try_for_each(|(record, &offset)| {
            Expected::new(index as u64, record * UNIT, record_bytes).read(&mut *reader, offset)
        })
    })
    .map(drop)
}
