//! An unrelated client on a thread of its own, which notes the longest that it had to wait.

use std::time::{Duration, Instant};

use anyhow::Result;
use futures::channel::oneshot;
use gfs_schema::master::{NodeRef, StatCall};
use serde::Serialize;

use super::fill::{self, PROBED};
use super::group::{Caller, Requests};

const PAUSE: Duration = Duration::from_millis(2);

#[derive(Default, Serialize)]
pub struct Waits {
    pub during: &'static str,
    pub seconds: f64,
    /// Of each kind.
    pub requests: u64,
    pub stat_ms_max: f64,
    pub create_ms_max: f64,
}

/// Runs `work` while the probe asks in turn for a look-up and a durable create.
pub async fn during(
    what: &'static str,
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
    if is_ready.await.is_ok() {
        work.await?;
    }
    drop(stop);
    Ok(Waits { during: what, ..waits.await?? })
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
    let _ = ready.send(());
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
