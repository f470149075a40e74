//! The thread that answers the kernel's requests, and on which the clients run too.
//!
//! A request then reaches the cluster, and its answer the kernel, without waking another thread. Being one, it
//! also keeps the kernel's reads in order, which the client's read-ahead goes by. No request blocks it.

use std::io;

use futures::StreamExt;
use futures::channel::{mpsc, oneshot};
use gfs_client::{Client, Config};
use tokio::runtime::{Builder, Handle};

type Login = (Config, oneshot::Sender<gfs_client::Result<Client>>);

/// The thread lasts as long as this does.
pub struct Worker {
    runtime: Handle,
    logins: mpsc::UnboundedSender<Login>,
}

async fn serve(mut logins: mpsc::UnboundedReceiver<Login>) {
    while let Some((config, caller)) = logins.next().await {
        gfs_host::spawn(async { gfs_host::reply(caller, Client::connect_on_host(config).await) });
    }
}

impl Worker {
    pub fn start() -> io::Result<Self> {
        let (runtime, (logins, queue)) =
            (Builder::new_current_thread().enable_all().build()?, mpsc::unbounded());
        let worker = Self { runtime: runtime.handle().clone(), logins };
        let main = Box::new(|| Box::pin(serve(queue)) as _);
        gfs_host::real::spawn_thread_on_tokio("gfs-mount", runtime, main)?;
        Ok(worker)
    }

    pub fn runtime(&self) -> &Handle {
        &self.runtime
    }

    pub async fn connect(&self, config: Config) -> gfs_client::Result<Client> {
        let (caller, client) = oneshot::channel();
        self.logins.unbounded_send((config, caller)).expect("the thread outlives this sender");
        client.await.expect("the thread answers each login")
    }
}
