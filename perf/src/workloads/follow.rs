//! A producer appends 1 KiB records, one durable record at a time, and the clients follow the file. A
//! latency runs from the start of a record's append until a consumer has read and checked it.

use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use anyhow::Result;

use super::append::{SMALL_BYTES, open};
use crate::compare::{Ceiling, Comparison, Field, Options};
use crate::contender::Client;
use crate::measure::{Tally, sample};
use crate::pattern::{Expected, Source, UNIT};

/// When each record's append began, and whether it is the last.
type Sent = Mutex<Vec<(Instant, bool)>>;

pub fn run(dir: &Path, options: &Options) -> Result<Comparison> {
    Field::start(dir, options, Ceiling::Absent)?.compare("follow", |contender, file| {
        let (sent, mut clients) = (Sent::default(), open(contender, file, options.clients() + 1)?);
        let timed = sample(&mut clients, |index, client, tally| match index {
            0 => produce(&mut **client, options, &sent).inspect_err(|error| {
                // The consumers would wait for ever.
                eprintln!("gfs-bench: follow: {error:#}");
                std::process::exit(1);
            }),
            _ => consume(&mut **client, &sent, tally),
        });
        Ok(timed?.0)
    })
}

fn produce(client: &mut dyn Client, options: &Options, sent: &Sent) -> Result<()> {
    let (mut source, start) = (Source::new(0), Instant::now());
    for record in 0.. {
        let is_last = start.elapsed() >= options.time;
        sent.lock().unwrap_or_else(PoisonError::into_inner).push((Instant::now(), is_last));
        client.append(source.start_of_unit(record, SMALL_BYTES))?;
        if is_last {
            break;
        }
    }
    Ok(())
}

fn consume(client: &mut dyn Client, sent: &Sent, tally: &mut Tally) -> Result<()> {
    let mut fresh = Vec::new();
    loop {
        let size = client.wait_for_growth(tally.bytes)?;
        fresh.clear();
        client.read(tally.bytes, (size - tally.bytes) as usize, &mut |part| {
            fresh.extend_from_slice(part);
            Ok(())
        })?;
        for record in fresh.chunks_exact(SMALL_BYTES) {
            let number = tally.latency_us.len();
            Expected::new(0, number * UNIT, SMALL_BYTES).check(record)?;
            let (began, is_last) =
                sent.lock().unwrap_or_else(PoisonError::into_inner)[number as usize];
            tally.latency_us.record(began.elapsed().as_micros() as u64)?;
            tally.bytes += SMALL_BYTES as u64;
            if is_last {
                return Ok(());
            }
        }
    }
}
