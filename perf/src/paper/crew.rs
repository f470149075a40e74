//! Agents on many hosts, started together and timed by one clock.

use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdout, Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use gfs_cluster::Process;
use gfs_host::Logged;

use super::agent::{Answer, Job, Order, Outcome};
use crate::measure::Tally;

pub struct Member {
    host: String,
    process: Process,
    answers: BufReader<ChildStdout>,
}

impl Member {
    /// `command` runs gfs-bench on the host.
    pub fn start(host: &str, mut command: Command) -> Result<Self> {
        command.arg("agent").stdin(Stdio::piped()).stdout(Stdio::piped());
        let program = command.get_program().display().to_string();
        let mut process = Process::spawn(command).context(program).context(host.to_owned())?;
        let answers = BufReader::new(process.child.stdout.take().expect("it was piped"));
        Ok(Self { host: host.into(), process, answers })
    }

    /// One that has ended shows it by giving no answer.
    fn tell(&mut self, order: &Order) {
        let line = serde_json::to_string(order).expect("orders are plain data") + "\n";
        let input = self.process.child.stdin.as_mut().expect("it was piped");
        // If the agent has ended, waiting for its answer reports that.
        input.write_all(line.as_bytes()).or_debug("cannot give an agent its order");
    }

    fn answer(&mut self) -> Result<Outcome> {
        let mut line = String::new();
        self.answers.read_line(&mut line)?;
        let answer = serde_json::from_str::<Answer>(&line).unwrap_or_else(|_| {
            Err(format!("gfs-bench did not answer there (it said {:?})", line.trim()))
        });
        answer.map_err(|why| anyhow!("{}: {why}", self.host))
    }
}

pub struct Crew(Vec<Member>);

/// Jobs that are under way.
pub struct Running<'a> {
    members: &'a mut [Member],
    start: Instant,
}

pub struct Finished {
    /// From the word to go until the last answer.
    pub seconds: f64,
    pub outcomes: Vec<Outcome>,
}

fn ask_all(members: &mut [Member], order: impl Fn(usize) -> Order) -> Result<()> {
    members.iter_mut().enumerate().for_each(|(index, member)| member.tell(&order(index)));
    members.iter_mut().try_for_each(|member| member.answer().map(drop))
}

impl Crew {
    pub fn connect(mut members: Vec<Member>, masters: &[String]) -> Result<Self> {
        let version = env!("CARGO_PKG_VERSION");
        ask_all(&mut members, |_| Order::Connect {
            masters: masters.into(),
            version: version.into(),
        })?;
        Ok(Self(members))
    }

    pub fn size(&self) -> usize {
        self.0.len()
    }

    /// Has the first `count` members open their files, and then starts them.
    pub fn start(&mut self, count: usize, job: impl Fn(usize) -> Job) -> Result<Running<'_>> {
        let members = &mut self.0[..count];
        ask_all(members, |index| Order::Prepare(job(index)))?;
        let start = Instant::now();
        members.iter_mut().for_each(|member| member.tell(&Order::Go));
        Ok(Running { members, start })
    }

    /// Has the first `count` members close what they wrote, and read some of it back.
    pub fn check(&mut self, count: usize) -> Result<()> {
        ask_all(&mut self.0[..count], |_| Order::Check)
    }
}

impl Running<'_> {
    pub fn finish(self) -> Result<Finished> {
        let outcomes = self.members.iter_mut().map(Member::answer).collect::<Result<_>>()?;
        Ok(Finished { seconds: self.start.elapsed().as_secs_f64(), outcomes })
    }

    pub fn stop(self) -> Result<Finished> {
        self.members.iter_mut().for_each(|member| member.tell(&Order::Stop));
        self.finish()
    }
}

impl Finished {
    pub fn megabytes_per_second(&self) -> f64 {
        self.outcomes.iter().map(|outcome| outcome.bytes as f64 / 1e6).sum::<f64>() / self.seconds
    }

    pub fn add_to(&self, tally: &mut Tally) -> Result<()> {
        let mut latencies = self.outcomes.iter().flat_map(|outcome| &outcome.latencies_us);
        Ok(latencies.try_for_each(|&latency| tally.latency_us.record(latency))?)
    }
}
