//! `gfs fsck`.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Mutex;

use anyhow::{Result, bail};
use gfs_client::blocking::Client;
use gfs_client::cluster::ChunkHandle;
use gfs_client::{ChunkCheck, FileCheck};
use serde_json::{Value, json};

use crate::failure::unfinished;
use crate::output::{Output, count, with_name};
use crate::path::{GfsPath, Place};
use crate::pool;
use crate::walk::{self, Entry, Walk};

const FILES_AT_ONCE: usize = 8;
/// A JSON report lists this many chunks and counts the rest. Text is printed as it is found.
const PROBLEMS_LISTED_MAX: usize = 100_000;

#[derive(clap::Args)]
pub struct Fsck {
    /// Also read every replica, and compare them
    #[arg(long)]
    deep: bool,
    /// A file or directory in the cluster
    #[arg(default_value = "/")]
    path: GfsPath,
}

struct Report<'a> {
    out: &'a mut Output,
    tally: Tally,
    problems: Vec<Value>,
}

/// A chunk counts once, however many files share it.
#[derive(Default)]
struct Tally {
    files: u64,
    tiny_files: u64,
    chunks: u64,
    shared: BTreeSet<ChunkHandle>,
    unhealthy: u64,
    unreadable: u64,
    unhealthy_shared: BTreeSet<ChunkHandle>,
}

impl Tally {
    fn add(&mut self, file: &FileCheck) {
        self.files += 1;
        self.tiny_files += u64::from(file.metadata.tiny);
        for chunk in &file.chunks {
            let (handle, is_own) = (chunk.location.chunk.handle, !chunk.location.shared);
            self.chunks += u64::from(is_own || self.shared.insert(handle));
            if !chunk.is_healthy() && (is_own || self.unhealthy_shared.insert(handle)) {
                self.unhealthy += 1;
                self.unreadable += u64::from(!chunk.unreadable.is_empty());
            }
        }
    }
}

impl Fsck {
    pub fn run(self, client: &Client, out: &mut Output) -> Result<()> {
        let report = Mutex::new(Report { out, tally: Tally::default(), problems: Vec::new() });
        let check = |place: &Place| match client.check(place, self.deep) {
            Ok(check) => report.lock().expect("a thread panicked").add(place.path(), &check),
            Err(error) if walk::has_vanished(&error) => Ok(()),
            Err(error) => Err(place.explain(error)),
        };
        let top = client.look_up(&self.path, true)?;
        let checked = if top.is_file() {
            check(&Place::resolve(client, &self.path)?)
        } else {
            let entries = Walk::new(client, &self.path, &top, true).filter(walk::is_still_there);
            pool::for_each(FILES_AT_ONCE, entries, |Entry { place, metadata, .. }| {
                if metadata.is_file() { check(&place) } else { Ok(()) }
            })
        };
        checked.map_err(unfinished)?;
        let report = report.into_inner().expect("a thread panicked");
        // Only the master knows of the chunks of drafts and of the trash.
        let below_goal = if self.path.is_root() { client.status()?.below_goal } else { 0 };
        report.finish(&self, below_goal)
    }
}

impl Report<'_> {
    fn add(&mut self, path: &GfsPath, file: &FileCheck) -> Result<()> {
        self.tally.add(file);
        for chunk in file.chunks.iter().filter(|chunk| !chunk.is_healthy()) {
            if !self.out.wants_json() {
                let handle = chunk.location.chunk.handle;
                for finding in findings(chunk) {
                    self.out.line(format_args!("{path}: chunk {handle}: {finding}"))?;
                }
                self.out.flush()?;
            } else if self.problems.len() < PROBLEMS_LISTED_MAX {
                self.problems.push(with_name(to_json(chunk), "path", path.tidy()));
            }
        }
        Ok(())
    }

    fn finish(self, fsck: &Fsck, below_goal: u64) -> Result<()> {
        let Self { out, tally, problems } = self;
        let Tally { files, tiny_files, chunks, shared, unhealthy, unreadable, .. } = tally;
        let unhealthy = unhealthy.max(below_goal);
        let printed = if out.wants_json() {
            out.json(&json!({
                "healthy": unhealthy == 0,
                "deep": fsck.deep,
                "files": files,
                "tiny_files": tiny_files,
                "chunks": chunks,
                "shared_chunks": shared.len(),
                "unhealthy_chunks": unhealthy,
                "unreadable_chunks": unreadable,
                "problems": problems,
            }))
        } else {
            let verdict = if unhealthy == 0 { "healthy" } else { "NOT healthy" };
            let part = |number, kind| match number {
                0 => String::new(),
                _ => format!(" ({number} {kind})"),
            };
            let files = count(files, "file") + &part(tiny_files, "tiny");
            let chunks = count(chunks, "chunk") + &part(shared.len() as u64, "shared");
            out.line(format_args!("{}: {files}, {chunks}: {verdict}", fsck.path))
                .and_then(|()| out.flush())
        };
        if unhealthy > 0 {
            bail!(
                "{}: found fault with {}, of which {unreadable} cannot be read in full. \
                 `gfs status` shows what repair is waiting for",
                fsck.path,
                count(unhealthy, "chunk")
            );
        }
        printed
    }
}

fn findings(chunk: &ChunkCheck) -> Vec<String> {
    let mut findings = Vec::new();
    if chunk.sound_replicas < usize::from(chunk.goal) {
        findings.push(format!("{} of {} copies are sound", chunk.sound_replicas, chunk.goal));
    }
    let faults = chunk.faults.iter();
    findings.extend(faults.map(|fault| {
        format!("bytes {:?} at {}: {}", fault.range, fault.replica.address, fault.problem)
    }));
    findings.extend(chunk.unreadable.iter().map(|range| format!("bytes {range:?} cannot be read")));
    findings.extend(
        chunk.diverged.iter().map(|range| format!("bytes {range:?} differ between replicas")),
    );
    findings
}

fn to_json(chunk: &ChunkCheck) -> Value {
    let range = |range: &Range<u64>| json!({ "start": range.start, "end": range.end });
    let faults = chunk.faults.iter().map(|fault| {
        json!({
            "addr": fault.replica.address,
            "disk": fault.replica.disk.to_string(),
            "range": range(&fault.range),
            "problem": fault.problem,
        })
    });
    json!({
        "handle": chunk.location.chunk.handle.to_string(),
        "offset": chunk.location.start,
        "goal": chunk.goal,
        "sound_replicas": chunk.sound_replicas,
        "faults": faults.collect::<Vec<_>>(),
        "unreadable": chunk.unreadable.iter().map(range).collect::<Vec<_>>(),
        "diverged": chunk.diverged.iter().map(range).collect::<Vec<_>>(),
    })
}
