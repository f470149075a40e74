//! A mixed workload under random kills, which must lose nothing and leak nothing.
//!
//! `GFS_SOAK=30min` runs it for that long, and also demands that every size stays flat. A master and a
//! chunkserver are spared, since a restart would hide their leaks.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use gfs_client::RemoveOptions;
use gfs_client::blocking::Client;
use gfs_tests::cluster::{
    Cluster, Producers, Stop, assert_same, proc_status_bytes, random_bytes, seeded, until,
};
use rand::RngExt;

use crate::{MIB, setup};

const KILLS_MIN: usize = 6;
/// The operations between a kill and the restart, and until the next kill.
const STEPS_BETWEEN: u64 = 40;
const WORKERS: u64 = 2;
const FILES: usize = 24;
const SHARDS: usize = 2;
/// Replicas that are open although the cache has let them go.
const IN_USE_MAX: usize = 16;
const RING_FILLERS: usize = 32;
/// The first master and the first chunkserver.
const SPARED: [usize; 2] = [0, 3];

/// One client's files, and what each must hold.
struct Worker {
    client: Client,
    top: String,
    model: BTreeMap<usize, Vec<u8>>,
}

impl Worker {
    fn path(&self, number: usize) -> String {
        format!("{}/{number}", self.top)
    }

    fn check(&self, number: usize) {
        let (path, mut found) = (self.path(number), Vec::new());
        self.client.open(&path).unwrap().read_to_end(&mut found).unwrap();
        assert_same(&found, &self.model[&number], &path);
    }

    fn step(&mut self, dice: &mut impl RngExt) {
        let [one, other] = [(); 2].map(|()| dice.random_range(0..FILES));
        let (path, second, length) =
            (self.path(one), self.path(other), 1 << dice.random_range(4..22));
        let data = random_bytes(dice.random(), dice.random_range(length / 2..length));
        let (client, is_free) = (&self.client, !self.model.contains_key(&other));
        match (dice.random_range(0..10), self.model.get_mut(&one)) {
            (0, _) | (_, None) => {
                client.put(&path, &data).unwrap();
                self.model.insert(one, data);
            }
            (1 | 2, Some(bytes)) => {
                let (file, offset) =
                    (client.open(&path).unwrap(), dice.random_range(0..=bytes.len().min(MIB)));
                file.write_at(offset as u64, &data).and_then(|()| file.close()).unwrap();
                bytes.resize(bytes.len().max(offset + data.len()), 0);
                bytes[offset..][..data.len()].copy_from_slice(&data);
            }
            (3, Some(bytes)) => {
                bytes.truncate(bytes.len() / 2);
                client.open(&path).unwrap().set_len(bytes.len() as u64).unwrap();
            }
            (4, Some(bytes)) if is_free => {
                client.snapshot(&path, &second).unwrap();
                let copy = bytes.clone();
                self.model.insert(other, copy);
            }
            (5, Some(_)) => {
                client.rename(&path, &second).unwrap();
                let moved = self.model.remove(&one).unwrap();
                self.model.insert(other, moved);
            }
            (6, Some(_)) => {
                client.remove_with(&path, RemoveOptions::new().purge(dice.random())).unwrap();
                self.model.remove(&one);
            }
            _ => self.check(one),
        }
    }
}

/// Of the files in and below `folder` whose names hold `part`.
fn bytes_in(folder: &Path, part: &str) -> u64 {
    let of = |entry: std::fs::DirEntry| match entry.metadata() {
        Ok(found) if found.is_dir() => bytes_in(&entry.path(), part),
        Ok(found) if entry.file_name().to_string_lossy().contains(part) => found.len(),
        _ => 0,
    };
    std::fs::read_dir(folder).into_iter().flatten().flatten().map(of).sum()
}

/// A master remembers its latest replies. The workload would take the whole run to fill that ring,
/// which looks like a leak and could hide one.
fn fill_ring_of_replies(cluster: &Cluster) {
    let client = &cluster.client();
    std::thread::scope(|scope| {
        for path in (0..RING_FILLERS).map(|number| format!("/filler-{number}")) {
            scope.spawn(move || {
                for _ in 0..gfs_control::state::REPLIES_MAX.div_ceil(2 * RING_FILLERS) {
                    client.create_dir(&path).unwrap();
                    client.remove_with(&path, RemoveOptions::new().purge(true)).unwrap();
                }
            });
        }
    });
}

/// Those of replicas that exist, and all others. The former are a cache, whose size follows the pace of
/// the last ten minutes, since truncated chunks are kept for that long.
fn descriptors_of(pid: u32) -> (u64, u64) {
    let all = std::fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten();
    let (replicas, others): (Vec<_>, Vec<_>) =
        all.filter_map(|it| std::fs::read_link(it.path()).ok()).partition(|it| {
            it.parent().is_some_and(|folder| folder.ends_with("chunks")) && it.exists()
        });
    (replicas.len() as u64, others.len() as u64)
}

/// Each size by its name, with the growth of its median that is only noise.
fn sizes(cluster: &Cluster) -> Vec<(String, u64, u64)> {
    let ([master, chunkserver], mut all) = (SPARED.map(|it| &cluster.servers()[it]), Vec::new());
    for (name, pid) in
        [("master", master.pid), ("chunkserver", chunkserver.pid), ("client", std::process::id())]
    {
        let (of_replicas, descriptors) = descriptors_of(pid);
        let open_max = SHARDS * gfs_store::Options::default().open_files + IN_USE_MAX;
        assert!(of_replicas <= open_max as u64, "the {name} has {of_replicas} replicas open");
        let threads = std::fs::read_dir(format!("/proc/{pid}/task")).unwrap().count();
        all.push((format!("{name}'s threads"), threads as u64, 4));
        all.push((format!("{name}'s memory"), proc_status_bytes(pid, "RssAnon"), 1 << 20));
        all.push((format!("{name}'s descriptors"), descriptors, 4));
    }
    all.extend(
        [
            ("master's log", bytes_in(&master.dir, "log-")),
            ("master's request log", bytes_in(&master.request_log(), "")),
            ("chunkserver's journals", bytes_in(&chunkserver.dir, "journal-")),
            ("chunkserver's request log", bytes_in(&chunkserver.request_log(), "")),
        ]
        .map(|(name, bytes)| (name.into(), bytes, 128 << 10)),
    );
    all
}

/// Compares the last third with the one before. In the first, caches and rings fill up.
fn assert_flat(samples: &[Vec<(String, u64, u64)>]) {
    let mut grown = Vec::new();
    for (at, (name, _, noise)) in samples[0].iter().enumerate() {
        let thirds = samples.chunks(samples.len().div_ceil(3)).map(|third| {
            let mut sizes = Vec::from_iter(third.iter().map(|it| it[at].1));
            sizes.sort_unstable();
            (sizes[sizes.len() / 2], sizes[sizes.len() - 1])
        });
        let (medians, peaks): (Vec<u64>, Vec<u64>) = thirds.unzip();
        println!("the {name} in each third: medians {medians:?}, peaks {peaks:?}");
        let grows = |sizes: &[u64], noise| sizes[2] > sizes[1] + sizes[1] / 10 + noise;
        grown.extend((grows(&medians, *noise) || grows(&peaks, 4 * noise)).then_some(name));
    }
    assert!(grown.is_empty(), "these grow: {grown:?}");
}

#[test]
fn a_mixed_workload_under_random_kills_loses_nothing() {
    let time = std::env::var("GFS_SOAK")
        .map_or(Duration::ZERO, |it| humantime::parse_duration(&it).unwrap());
    let mut cluster = setup()
        .masters(3)
        .chunkservers(4)
        .master_args(
            "--election-timeout 150ms --checkpoint-after 1MiB --trash 5s --request-log-size 2MiB",
        )
        .chunkserver_args(&format!("--shards {SHARDS} --journal-size 2MiB --request-log-size 2MiB"))
        .start();
    if !time.is_zero() {
        fill_ring_of_replies(&cluster);
    }
    let (stop, steps, start) = (AtomicBool::new(false), AtomicU64::new(0), Instant::now());
    let mut producers = Producers::start(&cluster, "/log", 4);
    let (mut dice, mut samples) = (seeded(0), Vec::new());
    std::thread::scope(|scope| {
        let (stop, steps) = (&stop, &steps);
        let workers = Vec::from_iter((1..=WORKERS).map(|number| {
            let mut worker = Worker {
                client: cluster.client(),
                top: format!("/{number}"),
                model: BTreeMap::new(),
            };
            scope.spawn(move || {
                let mut dice = seeded(number);
                worker.client.create_dir(&worker.top).unwrap();
                while !stop.load(Relaxed) {
                    worker.step(&mut dice);
                    steps.fetch_add(1, Relaxed);
                }
                assert_eq!(worker.client.list(&worker.top).unwrap().len(), worker.model.len());
                worker.model.keys().for_each(|number| worker.check(*number));
            })
        }));
        let has_failed = || workers.iter().any(|it| it.is_finished());
        let mut await_progress = || {
            let goal = steps.load(Relaxed) + STEPS_BETWEEN;
            until("the workers make progress", || has_failed() || steps.load(Relaxed) > goal);
            producers.wait_for_progress();
        };
        let _stop = Stop(stop);
        while (samples.len() < KILLS_MIN || start.elapsed() < time) && !has_failed() {
            let victims: Vec<_> =
                (0..cluster.servers().len()).filter(|it| !SPARED.contains(it)).collect();
            let victim = victims[dice.random_range(0..victims.len())];
            // Otherwise the spared one would soon lead for good.
            if cluster.masters().contains(&victim) && dice.random() {
                cluster.gfs("admin hand-over").arg(cluster.address(victim)).finish();
            }
            cluster.kill(victim);
            await_progress();
            cluster.restart(victim).unwrap();
            await_progress();
            samples.push(sizes(&cluster));
        }
    });
    let appended = producers.finish(&cluster).len();
    cluster.wait_until_healthy();
    println!(
        "{} kills, {} operations, {appended} bytes of records",
        samples.len(),
        steps.load(Relaxed)
    );
    if !time.is_zero() {
        assert_flat(&samples);
    }
}
