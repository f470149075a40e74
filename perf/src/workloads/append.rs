//! All clients append records to one new file (§6.1.3), each waiting for one record to be
//! durable before it sends the next. Then every record is read back from the offset it was given.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::compare::{Ceiling, Comparison, Field, Options, count_for};
use crate::contender::{Client, Contender};
use crate::measure::{in_parallel, sample};
use crate::pattern::{Expected, Source, UNIT, UNIT_BYTES};

pub const SMALL_BYTES: usize = 1024;

pub fn large(dir: &Path, options: &Options) -> Result<Comparison> {
    run(dir, options, "append", UNIT_BYTES)
}

pub fn small(dir: &Path, options: &Options) -> Result<Comparison> {
    run(dir, options, "small-append", SMALL_BYTES)
}

fn run(dir: &Path, options: &Options, name: &'static str, bytes: usize) -> Result<Comparison> {
    let clients = options.clients();
    let records_max = options.units(dir, options.rounds())? * UNIT / (clients * bytes) as u64;
    Field::start(dir, options, Ceiling::Included)?.compare(name, |contender, file| {
        let (sample, offsets): (_, Vec<Vec<u64>>) =
            sample(&mut open(contender, file, clients)?, |index, client, tally| {
                let mut source = Source::new(index as u64);
                let append =
                    |it| tally.time(bytes, || client.append(source.start_of_unit(it, bytes)));
                count_for(options.time, records_max).map(append).collect()
            })?;
        let offsets = match options.mounts {
            0 | 1 => offsets,
            _ => find(contender, file, bytes, &offsets)?,
        };
        check(contender, file, bytes, &offsets).map(|()| sample)
    })
}

/// Among several mounts the kernel can only guess where a record has landed. This goes by the bytes.
fn find(
    contender: &dyn Contender,
    file: u64,
    bytes: usize,
    guessed: &[Vec<u64>],
) -> Result<Vec<Vec<u64>>> {
    let (mut reader, mut offsets) = (contender.open(file)?, vec![Vec::new(); guessed.len()]);
    for offset in (0..reader.size()?).step_by(bytes) {
        let mut record = Vec::new();
        reader.read(offset, bytes, &mut |part| {
            record.extend_from_slice(part);
            Ok(())
        })?;
        let is_next = |(index, found): &(u64, &mut Vec<u64>)| {
            Expected::new(*index, found.len() as u64 * UNIT, bytes).check(&record).is_ok()
        };
        let producer = (0..).zip(&mut offsets).find(is_next);
        producer
            .with_context(|| format!("the record at {offset} is nobody's next"))?
            .1
            .push(offset);
    }
    ensure!(offsets.iter().map(Vec::len).eq(guessed.iter().map(Vec::len)), "records are missing");
    Ok(offsets)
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
