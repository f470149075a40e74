//! A shard's thread, and how other threads run tasks on it.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::channel::{mpsc, oneshot};
use gfs_host::{Logged, sleep};
use gfs_schema::{ErrorCode, Result};

use super::Shard;
use crate::process::Process;

/// The buffers of a burst are freed once they have been idle for once or twice this long.
const IDLE_BUFFER_TIME: Duration = Duration::from_secs(10);

type Job = Box<dyn FnOnce(Rc<Shard>) + Send>;

/// Runs jobs on a shard's thread, which ends when the last handle is dropped. Every job stands for a
/// connection or a waiting caller, so the limits on those bound the queue.
#[derive(Clone)]
pub struct ShardHandle(mpsc::UnboundedSender<Job>);

impl ShardHandle {
    pub fn start(index: usize, process: Arc<Process>) -> std::io::Result<Self> {
        let (sender, mut jobs) = mpsc::unbounded::<Job>();
        let core = process.config().pinned.then_some(index);
        gfs_host::spawn_thread(&format!("shard-{index}"), core, move || async move {
            gfs_host::limit_idle_buffers(process.budget().idle_bytes() / process.shards());
            gfs_host::spawn(async {
                loop {
                    sleep(IDLE_BUFFER_TIME).await;
                    gfs_host::free_unwanted_buffers();
                }
            });
            let shard = Rc::new(Shard::new(index, process));
            while let Some(job) = jobs.next().await {
                job(shard.clone());
            }
        })?;
        Ok(Self(sender))
    }

    /// Starts a task on the shard.
    pub fn spawn<F: Future<Output = ()> + 'static>(
        &self,
        task: impl FnOnce(Rc<Shard>) -> F + Send + 'static,
    ) {
        let sent = self.0.unbounded_send(Box::new(|shard| gfs_host::spawn(task(shard))));
        sent.or_debug("a task was dropped, since its shard has ended with the server");
    }

    /// Runs a task on the shard and waits for its result.
    pub async fn run<T: Send + 'static, F: Future<Output = T> + 'static>(
        &self,
        task: impl FnOnce(Rc<Shard>) -> F + Send + 'static,
    ) -> Result<T> {
        let (sender, result) = oneshot::channel();
        self.spawn(|shard| async move { gfs_host::reply(sender, task(shard).await) });
        result.await.map_err(|_| ErrorCode::Io.because("a shard's thread has ended"))
    }
}
