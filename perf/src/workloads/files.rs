//! Each client makes new small files, one at a time and durably. In other turns new clients read them.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result};

use crate::compare::{Ceiling, Comparison, Field, Options, count_for};
use crate::contender::{Contender, FOLDER_FILES, Files};
use crate::measure::sample;
use crate::pattern::{Expected, Source, UNIT};

#[derive(clap::Args)]
pub struct SmallFiles {
    #[command(flatten)]
    pub options: Options,
    /// The bytes of each file
    #[arg(long, value_name = "N", default_value = "1000")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=UNIT as i64))]
    file_bytes: u32,
}

fn connect(contender: &dyn Contender, options: &Options) -> Result<Vec<Box<dyn Files>>> {
    (0..options.clients()).map(|_| contender.files()?.context("it has no namespace")).collect()
}

pub fn run(dir: &Path, small: &SmallFiles) -> Result<[Comparison; 2]> {
    let (options, file_bytes) = (&small.options, small.file_bytes as usize);
    let field = Field::start(dir, options, Ceiling::Absent)?;
    let stream = |round: u64, index: usize| round * options.clients() as u64 + index as u64;
    // The files that each stream has at every contender.
    let common = RefCell::new(BTreeMap::<u64, u64>::new());
    let made = field.compare("small-files, made", |contender, round| {
        let (sample, counts) =
            sample(&mut connect(contender, options)?, |index, client, tally| {
                let (stream, mut source) =
                    (stream(round, index), Source::new(stream(round, index)));
                for file in count_for(options.time, FOLDER_FILES) {
                    let data = source.start_of_unit(file, file_bytes);
                    tally.time(file_bytes, || client.put(stream * FOLDER_FILES + file, data))?;
                }
                Ok((stream, tally.latency_us.len()))
            })?;
        for (stream, count) in counts {
            common
                .borrow_mut()
                .entry(stream)
                .and_modify(|it| *it = count.min(*it))
                .or_insert(count);
        }
        Ok(sample)
    })?;
    let common = common.take();
    let read = field.compare("small-files, read", |contender, round| {
        let timed = sample(&mut connect(contender, options)?, |index, client, tally| {
            let stream = stream(round, index);
            count_for(options.time, common[&stream]).try_for_each(|file| {
                let data = tally.time(file_bytes, || client.get(stream * FOLDER_FILES + file))?;
                let mut expected = Expected::new(stream, file * UNIT, file_bytes);
                expected.check(&data).and_then(|()| expected.finish())
            })
        });
        Ok(timed?.0)
    })?;
    Ok([made, read])
}
