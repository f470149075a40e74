//! Running clients side by side, and reading clocks and process counters around them.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use hdrhistogram::Histogram;

const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// The operations of one client, or of several.
pub struct Tally {
    pub bytes: u64,
    pub latency_us: Histogram<u64>,
}

impl Default for Tally {
    fn default() -> Self {
        Self { bytes: 0, latency_us: Histogram::new(3).expect("three digits are supported") }
    }
}

impl Tally {
    /// Times one operation that moves `bytes`.
    pub fn time<T>(&mut self, bytes: usize, operation: impl FnOnce() -> Result<T>) -> Result<T> {
        let start = Instant::now();
        let output = operation()?;
        self.latency_us.record(start.elapsed().as_micros() as u64)?;
        self.bytes += bytes as u64;
        Ok(output)
    }

    pub fn add(&mut self, other: &Self) {
        self.bytes += other.bytes;
        self.latency_us += &other.latency_us;
    }
}

/// One timed run of all the clients.
pub struct Sample {
    pub tally: Tally,
    pub seconds: f64,
    /// Of the whole machine, so that the kernel's own threads count.
    pub cpu_seconds: f64,
}

impl Sample {
    pub fn megabytes_per_second(&self) -> f64 {
        self.tally.bytes as f64 / 1e6 / self.seconds
    }

    pub fn operations_per_second(&self) -> f64 {
        self.tally.latency_us.len() as f64 / self.seconds
    }

    pub fn cpu_seconds_per_gigabyte(&self) -> f64 {
        self.cpu_seconds / (self.tally.bytes as f64 / 1e9)
    }
}

/// Runs `work` for each client on a thread of its own, with the client's index.
pub fn in_parallel<C: Send, T: Send>(
    clients: impl IntoIterator<Item = C>,
    work: impl Fn(usize, C) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let work = &work;
    std::thread::scope(|scope| {
        let spawn = |(index, client)| scope.spawn(move || work(index, client));
        let threads: Vec<_> = clients.into_iter().enumerate().map(spawn).collect();
        threads.into_iter().map(|thread| thread.join().expect("a client panicked")).collect()
    })
}

/// Like [`in_parallel`], timed until the last client ends.
pub fn sample<C: Send, T: Send>(
    clients: &mut [C],
    work: impl Fn(usize, &mut C, &mut Tally) -> Result<T> + Sync,
) -> Result<(Sample, Vec<T>)> {
    let (idle_before, start) = (idle_seconds()?.0, Instant::now());
    let outputs = in_parallel(clients, |index, client| {
        let mut tally = Tally::default();
        Ok((work(index, client, &mut tally)?, tally))
    })?;
    let (seconds, (idle, cores)) = (start.elapsed().as_secs_f64(), idle_seconds()?);
    let cpu_seconds = (cores as f64 * seconds - (idle - idle_before)).max(0.0);
    let mut tally = Tally::default();
    outputs.iter().for_each(|(_, part)| tally.add(part));
    let outputs = outputs.into_iter().map(|(output, _)| output).collect();
    Ok((Sample { tally, seconds, cpu_seconds }, outputs))
}

/// The time in which the machine's cores did no work of its own, and their number. The kernel
/// measures this, whereas it only samples the kinds of work.
fn idle_seconds() -> Result<(f64, usize)> {
    let text = std::fs::read_to_string("/proc/stat")?;
    let mut lines = text.lines().take_while(|line| line.starts_with("cpu"));
    let all: Vec<&str> = lines.next().context("/proc/stat is empty")?.split_whitespace().collect();
    // Idle, waiting for a disk, and taken by the hypervisor.
    let ticks = [4, 5, 8].iter().filter_map(|&at| all.get(at)).map(|it| it.parse::<f64>());
    let ticks = ticks.sum::<Result<f64, _>>()?;
    Ok((ticks / rustix::param::clock_ticks_per_second() as f64, lines.count()))
}

/// User and system time of all the threads that the process has had, io_uring's among them.
pub fn cpu_seconds(pid: u32) -> Result<f64> {
    let text = process_file(pid, "stat")?;
    let (_, after_name) = text.rsplit_once(')').context("/proc/PID/stat has no name")?;
    let ticks = after_name.split_whitespace().skip(11).take(2).map(str::parse::<f64>);
    Ok(ticks.sum::<Result<f64, _>>()? / rustix::param::clock_ticks_per_second() as f64)
}

/// The most memory that the process has ever had resident.
pub fn peak_resident_bytes(pid: u32) -> Result<u64> {
    memory_bytes(pid, "VmHWM")
}

/// The runnable and waiting threads of the whole machine, over the last minute.
pub fn load_average() -> Result<f64> {
    let text = std::fs::read_to_string("/proc/loadavg")?;
    Ok(text.split(' ').next().unwrap_or_default().parse()?)
}

/// One line of `/proc/PID/status`.
pub fn memory_bytes(pid: u32, name: &str) -> Result<u64> {
    let text = process_file(pid, "status")?;
    let line = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    let kibibytes = line.with_context(|| format!("process {pid} has ended"))?;
    Ok(kibibytes.trim_end_matches("kB").trim().parse::<u64>()? << 10)
}

fn process_file(pid: u32, name: &str) -> Result<String> {
    let path = format!("/proc/{pid}/{name}");
    std::fs::read_to_string(&path).context(path)
}

pub fn wait_for(what: &str, limit: Duration, mut done: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !done()? {
        ensure!(start.elapsed() < limit, "gave up waiting for {what} after {limit:?}");
        std::thread::sleep(POLL_INTERVAL);
    }
    Ok(())
}
