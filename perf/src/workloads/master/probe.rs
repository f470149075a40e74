//! An unrelated client on a thread of its own, which notes the longest that it had to wait.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::Result;
use futures::channel::oneshot;
use gfs_schema::master::{NodeRef, StatCall};
use serde::Serialize;

use super::fill::{self, PROBED};
use super::group::{Caller, Requests};

const PAUSE: Duration = Duration::from_millis(2);
const DISK_PAUSE: Duration = Duration::from_millis(10);

#[derive(Default, Serialize)]
pub struct Waits {
    pub during: &'static str,
    pub seconds: f64,
    /// Of each kind.
    pub requests: u64,
    pub stat_ms_max: f64,
    pub create_ms_max: f64,
    /// Of a bare append and sync on the same disk.
    pub sync_ms_max: f64,
}

/// Runs `work` while the probe asks in turn for a look-up and a durable create.
pub async fn during(
    what: &'static str,
    dir: &Path,
    masters: Vec<String>,
    work: impl Future<Output = Result<()>>,
) -> Result<Waits> {
    eprintln!("gfs-bench: {what}");
    let (ready, is_ready) = oneshot::channel();
    let (stop, stopped) = oneshot::channel();
    let (done, waits) = oneshot::channel();
    gfs_host::spawn_thread("probe", None, || async {
        drop(done.send(probe(masters, ready, stopped).await));
    })?;
    let (file, (stop_syncs, syncs_stopped)) = (tempfile::tempfile_in(dir)?, mpsc::channel());
    let syncs = std::thread::spawn(move || longest_sync(file, &syncs_stopped));
    if is_ready.await.is_ok() {
        work.await?;
    }
    drop((stop, stop_syncs));
    let sync_ms_max = syncs.join().expect("it does not panic")?.as_secs_f64() * 1e3;
    Ok(Waits { during: what, sync_ms_max, ..waits.await?? })
}

fn longest_sync(mut file: File, stopped: &Receiver<()>) -> io::Result<Duration> {
    let mut longest = Duration::ZERO;
    while stopped.recv_timeout(DISK_PAUSE) == Err(RecvTimeoutError::Timeout) {
        let start = Instant::now();
        file.write_all(&[1; 4096])?;
        file.sync_data()?;
        longest = longest.max(start.elapsed());
    }
    Ok(longest)
}

async fn probe(
    masters: Vec<String>,
    ready: oneshot::Sender<()>,
    mut stopped: oneshot::Receiver<()>,
) -> Result<Waits> {
    let caller = Caller::new(masters);
    let stat = StatCall { node: NodeRef::Path(PROBED.into()) };
    caller.call(&stat).await?;
    let requests = Requests::new(caller.link.cluster().await?.position);
    let create = || fill::create(format!("{PROBED}/{}", gfs_host::random()));
    caller.change(&requests, create()).await?;
    gfs_host::reply(ready, ());
    let (mut waits, start) = (Waits::default(), Instant::now());
    while waits.requests == 0 || stopped.try_recv().is_ok() {
        let asked = Instant::now();
        caller.call(&stat).await?;
        waits.stat_ms_max = waits.stat_ms_max.max(asked.elapsed().as_secs_f64() * 1e3);
        let asked = Instant::now();
        caller.change(&requests, create()).await?;
        waits.create_ms_max = waits.create_ms_max.max(asked.elapsed().as_secs_f64() * 1e3);
        waits.requests += 1;
        gfs_host::sleep(PAUSE).await;
    }
    Ok(Waits { seconds: start.elapsed().as_secs_f64(), ..waits })
}
