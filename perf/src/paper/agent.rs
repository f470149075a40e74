//! One client of the paper's experiments. It takes orders as lines of JSON on its standard input and
//! answers on its standard output, so it opens no port and ends with whoever started it.

use std::collections::VecDeque;
use std::io::Write;
use std::sync::mpsc::{self, Receiver};
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use gfs_client::blocking::{Client, File};
use gfs_client::{Config, OpenOptions, PendingAppend};
use serde::{Deserialize, Serialize};

use crate::pattern::{Expected, Source, UNIT, UNIT_BYTES};

pub const READ_UNITS: u64 = 4;
/// The records that a client has on their way at once.
pub const APPENDS_AT_ONCE: usize = 4;
/// Each client reads back so many of its MiB at random, and its last.
const UNITS_CHECKED: usize = 2;

#[derive(Serialize, Deserialize)]
pub enum Order {
    Connect {
        masters: Vec<String>,
        version: String,
    },
    /// Opens the job's files.
    Prepare(Job),
    Go,
    /// Ends a job that reads, early.
    Stop,
    /// Reads back some of what the last job wrote.
    Check,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Job {
    /// Each of `paths` holds `file_units` of the stream that has its index.
    Read {
        paths: Vec<String>,
        file_units: u64,
        units: u64,
    },
    Write {
        path: String,
        stream: u64,
        units: u64,
    },
    Append {
        path: String,
        stream: u64,
        units: u64,
    },
}

#[derive(Default, Serialize, Deserialize)]
pub struct Outcome {
    pub latencies_us: Vec<u64>,
    pub bytes: u64,
    /// Where each MiB was written.
    pub offsets: Vec<u64>,
}

pub type Answer = Result<Outcome, String>;

struct Agent {
    orders: Receiver<serde_json::Result<Order>>,
    client: Option<Client>,
    job: Option<(Job, Vec<File>)>,
    offsets: Vec<u64>,
}

pub fn run() -> Result<()> {
    let (heard, orders) = mpsc::channel();
    std::thread::spawn(move || {
        for line in std::io::stdin().lines().map_while(Result::ok) {
            if heard.send(serde_json::from_str(&line)).is_err() {
                return;
            }
        }
        std::process::exit(0);
    });
    let mut agent = Agent { orders, client: None, job: None, offsets: Vec::new() };
    loop {
        let order = agent.orders.recv()?.context("an order is malformed");
        // The job has ended by itself, and has been answered.
        if matches!(order, Ok(Order::Stop)) {
            continue;
        }
        let answer: Answer = order.and_then(|it| agent.obey(it)).map_err(|why| format!("{why:#}"));
        writeln!(std::io::stdout(), "{}", serde_json::to_string(&answer)?)?;
    }
}

impl Agent {
    fn obey(&mut self, order: Order) -> Result<Outcome> {
        match order {
            Order::Connect { masters, version } => {
                let own = env!("CARGO_PKG_VERSION");
                ensure!(version == own, "its gfs-bench is version {own}, not {version}");
                self.client = Some(Client::connect(Config::new(masters))?);
            }
            Order::Prepare(job) => self.job = Some((job.clone(), self.open(&job)?)),
            Order::Go => {
                let outcome = self.work()?;
                self.offsets.clone_from(&outcome.offsets);
                return Ok(outcome);
            }
            Order::Check => self.check()?,
            Order::Stop => {}
        }
        Ok(Outcome::default())
    }

    fn open(&self, job: &Job) -> Result<Vec<File>> {
        let client = self.client.as_ref().context("it is not connected")?;
        Ok(match job {
            Job::Read { paths, .. } => paths.iter().map(|it| client.open(it)).collect(),
            Job::Write { path, .. } | Job::Append { path, .. } => {
                client.open_with(path, OpenOptions::new().create(true)).map(|file| vec![file])
            }
        }?)
    }

    fn work(&mut self) -> Result<Outcome> {
        let (job, files) = self.job.as_mut().context("it has no job")?;
        let mut outcome = Outcome::default();
        match *job {
            Job::Read { file_units, units, .. } => {
                while outcome.bytes / UNIT < units && self.orders.try_recv().is_err() {
                    let stream = rand::random_range(0..files.len());
                    let offset = rand::random_range(0..=file_units - READ_UNITS) * UNIT;
                    let (length, start) = (READ_UNITS as usize * UNIT_BYTES, Instant::now());
                    Expected::new(stream as u64, offset, length)
                        .read(&mut files[stream], offset)?;
                    outcome.count(READ_UNITS, start);
                }
            }
            Job::Write { stream, units, .. } => {
                let mut source = Source::new(stream);
                for unit in 0..units {
                    let start = Instant::now();
                    files[0].write_at(unit * UNIT, source.unit(unit))?;
                    outcome.offsets.push(unit * UNIT);
                    outcome.count(1, start);
                }
                files[0].sync()?;
            }
            Job::Append { stream, units, .. } => append(&files[0], stream, units, &mut outcome)?,
        }
        Ok(outcome)
    }

    fn check(&mut self) -> Result<()> {
        let Some((job @ (Job::Write { stream, .. } | Job::Append { stream, .. }), written)) =
            self.job.take()
        else {
            bail!("it has written nothing");
        };
        written.into_iter().try_for_each(File::close)?;
        let (mut file, count) = (self.open(&job)?.remove(0), self.offsets.len());
        let drawn = (0..UNITS_CHECKED).map(|_| rand::random_range(0..count));
        drawn.chain([count - 1]).try_for_each(|unit| {
            Expected::new(stream, unit as u64 * UNIT, UNIT_BYTES)
                .read(&mut file, self.offsets[unit])
        })
    }
}

fn append(file: &File, stream: u64, units: u64, outcome: &mut Outcome) -> Result<()> {
    let (mut source, mut pending) = (Source::new(stream), VecDeque::new());
    let mut finish = |(start, record): (Instant, PendingAppend)| {
        outcome.offsets.push(record.wait()?);
        outcome.count(1, start);
        anyhow::Ok(())
    };
    for unit in 0..units {
        pending.push_back((Instant::now(), file.start_append(source.unit(unit))?));
        if pending.len() == APPENDS_AT_ONCE {
            pending.drain(..1).try_for_each(&mut finish)?;
        }
    }
    pending.into_iter().try_for_each(finish)
}

impl Outcome {
    fn count(&mut self, units: u64, start: Instant) {
        self.bytes += units * UNIT;
        self.latencies_us.push(start.elapsed().as_micros() as u64);
    }
}
