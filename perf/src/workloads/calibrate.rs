//! Holds the ceiling against fio and iperf3, which move the same bytes with no checksums.

use std::fmt::{self, Display, Formatter};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use gfs_cluster::{Port, ServerProcess};
use serde::Serialize;

use super::{read, write};
use crate::bare::Bare;
use crate::compare::Options;
use crate::contender::COPIES;
use crate::measure::sample;
use crate::pattern::UNIT;
use crate::report::Spread;

/// The tools read, and send, this many times the size, so that their start counts for little.
const PASSES: u64 = 4;

/// In CPU-seconds for a GB of file data.
#[derive(Serialize)]
pub struct Calibration {
    workload: &'static str,
    fio: Spread,
    iperf3: Spread,
    ceiling: Spread,
    ceiling_is_times_their_sum: Spread,
}

impl Calibration {
    fn of(workload: &'static str, rounds: &[[f64; 3]]) -> Self {
        let [fio, iperf3, ceiling] = [0, 1, 2].map(|at| rounds.iter().map(|it| it[at]).collect());
        let ratios = rounds.iter().map(|[fio, iperf3, ceiling]| ceiling / (fio + iperf3));
        Self { workload, fio, iperf3, ceiling, ceiling_is_times_their_sum: ratios.collect() }
    }
}

impl Display for Calibration {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { workload, fio, iperf3, ceiling, ceiling_is_times_their_sum: ratio } = self;
        writeln!(f, "{workload}, in CPU-s/GB\n  fio      {fio:.2}\n  iperf3   {iperf3:.2}")?;
        write!(f, "  ceiling  {ceiling:.2}\n  the ceiling is {ratio:.2} times their sum")
    }
}

pub fn run(dir: &Path, options: &Options) -> Result<[Calibration; 2]> {
    let (units, clients) = (options.units(dir, options.rounds() + 1)?.max(4), options.clients());
    let (ceiling, mut reads, mut writes) = (Bare::new(dir)?, Vec::new(), Vec::new());
    let units = read::fill(&ceiling, Duration::MAX, units)?;
    let each = units.div_ceil(clients as u64);
    let fio = |round: u64, passes: u64, arguments: &[&str]| {
        let mut command = Command::new("fio");
        command.current_dir(dir).args([format!("--name=fio-{round}"), format!("--size={each}M")]);
        command.args([format!("--numjobs={clients}"), format!("--loops={passes}")]);
        command.args(["--direct=1", "--bs=1M", "--fallocate=none"]).args(arguments);
        cost(command, passes * each * clients as u64)
    };
    for round in 0..options.rounds() {
        let written =
            fio(round, 1, &["--rw=write", "--create_on_open=1", "--fdatasync=4", "--end_fsync=1"])?;
        let sent = iperf3(dir, clients, PASSES * units)?;
        let bare = write::turn(&ceiling, options, round, units)?.cpu_seconds_per_gigabyte();
        writes.push([COPIES as f64 * written, COPIES as f64 * sent, bare]);
        let read = fio(round, PASSES, &["--rw=randread"])?;
        let bare = read::turn(&ceiling, options, units, read::LARGE_BYTES)?;
        reads.push([read, sent, bare.cpu_seconds_per_gigabyte()]);
    }
    Ok([Calibration::of("calibrate read", &reads), Calibration::of("calibrate write", &writes)])
}

fn needs(program: &str) -> String {
    format!("`calibrate` needs the program {program}")
}

/// The CPU-seconds for a GB of a command that moves `units`.
fn cost(mut command: Command, units: u64) -> Result<f64> {
    let program = command.get_program().display().to_string();
    let timed = sample(&mut [command.stdin(Stdio::null())], |_, command, tally| {
        let output = command.output().with_context(|| needs(&program))?;
        let words = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "{program} failed: {}", words.trim());
        tally.bytes = units * UNIT;
        Ok(())
    });
    Ok(timed?.0.cpu_seconds_per_gigabyte())
}

fn iperf3(dir: &Path, streams: usize, units: u64) -> Result<f64> {
    let port = Port::free()?;
    let address = port.address();
    let (host, number) = address.rsplit_once(':').context("an address has a port")?;
    let mut server = Command::new("iperf3");
    server.args(["--server", "--one-off", "--forceflush", "--bind", host, "--port", number]);
    let mut server =
        ServerProcess::spawn(server, &dir.join("iperf3.log")).context(needs("iperf3"))?;
    server.wait_until_listening()?;
    let mut client = Command::new("iperf3");
    client.args(["--client", host, "--port", number, "--length", "1M", "--bytes"]);
    client.args([format!("{units}M"), "--parallel".into(), streams.to_string()]);
    cost(client, units)
}
