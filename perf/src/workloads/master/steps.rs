//! One run: what is done to a group of masters, in order.

use std::cell::Cell;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::pin::pin;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures::future::{Either, select, try_join};
use gfs_cluster::Process;
use gfs_schema::master::{Change, NodeRef, SnapshotCall, StatCall, UsageCall};

use super::figures::{Figures, Listing, Memory, Outage, Rate};
use super::group::{Caller, Group, Member, Requests, until};
use super::load::{Kind, Load};
use super::stand_ins::StandIns;
use super::{Options, fill, probe};
use crate::cluster::AS_GFS;
use crate::measure::{cpu_seconds, load_average, memory_bytes, peak_resident_bytes};

const KINDS: [Kind; 4] = [Kind::Empty, Kind::Stat, Kind::Locate, Kind::Create];
/// For each of `--rounds`. Many short turns follow a machine whose speed changes better than a few long ones.
const CALL_ROUNDS: usize = 5;
const POLL: Duration = Duration::from_millis(200);
const POLL_CLOSELY: Duration = Duration::from_millis(2);

struct Run<'a> {
    options: &'a Options,
    dir: &'a Path,
    stand_ins: StandIns,
    load: Load,
    caller: Caller,
    group: Group,
    leader: usize,
    figures: Figures,
}

pub async fn measure(
    dir: &Path,
    filled: &Path,
    files: u64,
    masters: usize,
    options: &Options,
) -> Result<Figures> {
    let callers = usize::from(options.callers);
    let connections = options.connections.map_or(callers, usize::from).min(callers);
    let (cores, debug_build) =
        (std::thread::available_parallelism()?.get(), cfg!(debug_assertions));
    let figures = Figures { files, masters, callers, connections, cores, ..Figures::default() };
    let figures = Figures { workload: "master", debug_build, ..figures };
    let group = Group::start(dir, filled, masters, options.checkpoint_after).await?;
    let load = Load::new(dir, group.addresses(), files, callers, connections).await?;
    let caller = Caller::new(group.addresses());
    let stand_ins = StandIns::start(caller.cluster().await?.id, files, group.addresses())?;
    let mut run = Run { options, dir, stand_ins, load, caller, group, leader: 0, figures };

    run.probe("the first full reports", Run::settle).await?;
    run.note_memory("at rest").await?;
    run.rates().await?;
    run.note_memory("after the creates").await?;
    if !options.rates_only {
        run.probe("nothing", Run::rest).await?;
        run.probe("creates and a checkpoint", Run::create_through_checkpoint).await?;
        run.probe("repeated full reports", Run::report_again).await?;
        run.list().await?;
        run.outages().await?;
        run.probe("a snapshot", Run::snapshot).await?;
        run.probe("the removal of both trees", Run::remove).await?;
    }
    Ok(Figures { refused_calls: run.load.refusals.get(), ..run.figures })
}

impl Run<'_> {
    fn leading(&self) -> &Member {
        &self.group.members[self.leader]
    }

    async fn find_leader(&mut self) -> Result<()> {
        self.figures.load_averages.push(load_average()?);
        self.leader = self.group.leader().await?;
        self.load.log_in().await
    }

    async fn probe(
        &mut self,
        what: &'static str,
        work: impl AsyncFnOnce(&Self) -> Result<()>,
    ) -> Result<()> {
        let waits = probe::during(what, self.dir, self.group.addresses(), work(self)).await?;
        self.figures.waits.push(waits);
        self.find_leader().await
    }

    async fn rest(&self) -> Result<()> {
        gfs_host::sleep(self.options.time).await;
        Ok(())
    }

    /// Waits until every master has every location, and the leader has found every chunk sound.
    async fn settle(&self) -> Result<()> {
        until("the reports", POLL, async || Ok(self.stand_ins.have_reported())).await?;
        until("the review", POLL, async || {
            let status = self.caller.status().await?;
            Ok(status.alarms.is_empty() && status.below_goal == 0)
        })
        .await
    }

    async fn report_again(&self) -> Result<()> {
        self.stand_ins.report_again();
        self.settle().await
    }

    async fn note_memory(&mut self, when: &'static str) -> Result<()> {
        let members = &self.group.members;
        let is_quiet = async || Ok(members.iter().all(Member::is_quiet));
        until("the checkpoints", POLL, is_quiet).await?;
        // The last one's map takes a moment to go.
        self.rest().await?;
        let files = self.caller.status().await?.files;
        let (mut bytes, mut checkpoint_bytes, mut peak_bytes) = (0, 0, 0);
        for member in members {
            let (pid, mapped_bytes) = (member.pid(), member.checkpoint_bytes()?);
            // This includes all of the checkpoint, which is either locked or copied.
            let whole = memory_bytes(pid, "VmRSS")?;
            (bytes, checkpoint_bytes) = (bytes, checkpoint_bytes).max((whole, mapped_bytes));
            peak_bytes = peak_bytes.max(peak_resident_bytes(pid)?);
        }
        let each = |bytes: u64| bytes as f64 / files as f64;
        self.figures.memory.push(Memory {
            when,
            files,
            bytes_per_file: each(bytes),
            checkpoint_bytes_per_file: each(checkpoint_bytes),
            peak_bytes_per_file: each(peak_bytes),
        });
        Ok(())
    }

    /// Calls a second, and the server's CPU time for each.
    async fn rate(&self, kind: Kind) -> Result<(f64, f64)> {
        // One that the creates began must not slow another kind of call.
        let is_quiet = async || Ok(self.leading().is_quiet());
        until("the checkpoint", POLL, is_quiet).await?;
        let pid = if kind == Kind::Empty { self.load.baseline_pid() } else { self.leading().pid() };
        let (cpu_before, end) = (cpu_seconds(pid)?, Instant::now() + self.options.time);
        let (calls, seconds) = self.load.run(kind, || Instant::now() >= end).await?;
        ensure!(calls > 0, "--time is too short for one call");
        Ok((calls as f64 / seconds, (cpu_seconds(pid)? - cpu_before) * 1e6 / calls as f64))
    }

    async fn rates(&mut self) -> Result<()> {
        eprintln!("gfs-bench: rates");
        let mut rounds =
            vec![[(0.0, 0.0); KINDS.len()]; CALL_ROUNDS * usize::from(self.options.rounds)];
        for round in &mut rounds {
            for (figures, kind) in round.iter_mut().zip(KINDS) {
                *figures = self.rate(kind).await?;
            }
        }
        let rate = |(at, call): (usize, Kind)| Rate {
            call,
            per_second: rounds.iter().map(|round| round[at].0).collect(),
            percent_of_empty: rounds.iter().map(|round| 100.0 * round[at].0 / round[0].0).collect(),
            server_cpu_us: rounds.iter().map(|round| round[at].1).collect(),
        };
        self.figures.rates = KINDS.into_iter().enumerate().map(rate).collect();
        self.find_leader().await
    }

    async fn create_until(&self, done: impl AsyncFnMut() -> Result<bool>) -> Result<()> {
        let stop = Cell::new(false);
        let watch =
            async { until("a checkpoint", POLL_CLOSELY, done).await.map(|()| stop.set(true)) };
        try_join(self.load.run(Kind::Create, || stop.get()), watch).await.map(drop)
    }

    async fn create_through_checkpoint(&self) -> Result<()> {
        let before = self.leading().checkpoint_stamp()?;
        self.create_until(async || Ok(self.leading().checkpoint_stamp()? != before)).await?;
        // The old checkpoint and the log are still being freed.
        self.rest().await
    }

    /// This blocks the thread, which has nothing else to do.
    async fn list(&mut self) -> Result<()> {
        let path = fill::directory(0);
        let usage = UsageCall { node: NodeRef::Path(path.clone().into()) };
        let expected = self.caller.call(&usage).await?.usage.files;
        let mut command = Command::new(std::env::current_exe()?);
        command.args([AS_GFS, "ls", &path, "--master", &self.group.addresses().join(",")]);
        command.env_remove("GFS_CONFIG").stdout(Stdio::piped());
        let master_bytes = || memory_bytes(self.leading().pid(), "RssAnon");
        let (before_bytes, start) = (master_bytes()?, Instant::now());
        let mut ls = Process::spawn(command)?;
        let (mut entries, mut client_peak_bytes, mut most_bytes) = (0u64, 0, before_bytes);
        for line in BufReader::new(ls.child.stdout.take().expect("it was piped")).lines() {
            line?;
            if entries.is_multiple_of(1000) {
                // Near the end it has exited.
                client_peak_bytes = peak_resident_bytes(ls.child.id()).unwrap_or(client_peak_bytes);
                most_bytes = most_bytes.max(master_bytes()?);
            }
            entries += 1;
        }
        ensure!(entries == expected, "`gfs ls` gave {entries} entries of {expected}");
        let (seconds, master_growth_bytes) =
            (start.elapsed().as_secs_f64(), most_bytes - before_bytes);
        self.figures.listing =
            Some(Listing { entries, seconds, client_peak_bytes, master_growth_bytes });
        Ok(())
    }

    async fn outages(&mut self) -> Result<()> {
        let kinds: &[_] = match self.group.members.len() {
            1 | 2 => &[("a restart", false), ("a restart with a cold cache", true)],
            _ => &[("the leader's kill", false)],
        };
        for &(after, is_cold) in kinds {
            eprintln!("gfs-bench: {after}");
            let mut rounds = Vec::new();
            for _ in 0..if is_cold { 1 } else { self.options.rounds } {
                rounds.push(self.outage(is_cold).await?);
            }
            let (stat_ms, create_ms) =
                (rounds.iter().map(|it| it.0).collect(), rounds.iter().map(|it| it.1).collect());
            self.figures.outages.push(Outage { after, stat_ms, create_ms });
        }
        self.settle().await
    }

    /// A master has most to read when its patches have made a new base due, and most to replay when
    /// it was about to add another. An heir does neither, so any moment under load will do.
    async fn kill_at_worst_moment(&self) -> Result<Instant> {
        let (leader, has_heir) = (self.leading(), self.group.members.len() > 2);
        if has_heir {
            self.settle().await?;
        }
        let (stamp, mut was_due) = (leader.checkpoint_stamp()?, false);
        let end = Instant::now() + self.options.time;
        let has_come = async || {
            was_due |= leader.is_writing_base() || leader.checkpoint_stamp()? != stamp;
            Ok(if has_heir { Instant::now() >= end } else { was_due && leader.is_writing_patch() })
        };
        let mut creates = pin!(self.load.run(Kind::Create, || false));
        let watch = pin!(until("a checkpoint", POLL_CLOSELY, has_come));
        match select(&mut creates, watch).await {
            Either::Left((failed, _)) => failed.map(drop)?,
            Either::Right((watched, _)) => watched?,
        }
        let now = Instant::now();
        leader.signal_kill().map(|()| now)
    }

    async fn outage(&mut self, is_cold: bool) -> Result<(f64, f64)> {
        let (requests, has_heir) = (self.load.requests(), self.group.members.len() > 2);
        let mut start = self.kill_at_worst_moment().await?;
        let killed = &mut self.group.members[self.leader];
        killed.kill();
        self.stand_ins.forget(self.leader);
        if is_cold {
            killed.leave_page_cache()?;
        }
        if !has_heir {
            start = Instant::now();
            killed.start()?;
        }
        let path = fill::path(self.figures.files - 1);
        self.caller.call(&StatCall { node: NodeRef::Path(path.into()) }).await?;
        let stat_ms = start.elapsed().as_secs_f64() * 1e3;
        let create = fill::create(format!("{}/{}", fill::PROBED, gfs_host::random()));
        self.caller.change(requests, create).await?;
        let create_ms = start.elapsed().as_secs_f64() * 1e3;
        if has_heir {
            killed.start()?;
        }
        self.find_leader().await?;
        Ok((stat_ms, create_ms))
    }

    async fn snapshot(&self) -> Result<()> {
        let request = Requests::new(self.caller.cluster().await?.position).next();
        let snapshot =
            SnapshotCall { request, from: fill::directory(0).into(), to: "/copy".into() };
        self.caller.call(&snapshot).await.map(drop)
    }

    /// Lasts until the chunks have left the table.
    async fn remove(&self) -> Result<()> {
        let requests = Requests::new(self.caller.cluster().await?.position);
        for path in ["/copy".into(), fill::directory(0)] {
            let remove = Change::Remove { path: path.into(), recursive: true, purge: true };
            self.caller.change(&requests, remove).await?;
        }
        let left = self.figures.files.saturating_sub(fill::DIRECTORY_FILES);
        until("the removal", POLL, async || Ok(self.caller.status().await?.chunks == left)).await
    }
}
