//! The client against the shipped servers: on simulated machines, and for `threads` on this one.

mod appending;
mod changing;
mod links;
mod namespace;
mod reading;
mod threads;
mod writing;

use std::time::Duration;

use gfs_client::{Client, File, OpenOptions};
use gfs_machine::{Machine, World};
use gfs_tests::sim::{Cluster, Layout, events};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
const DEADLINE: Duration = Duration::from_secs(10);

struct Scene<'a> {
    cluster: Cluster<'a>,
    /// Where `client` runs.
    home: Machine,
    client: Client,
}

/// Runs `script` against three chunkservers, and returns the hash of the run.
fn simulate(seed: u64, chunk_bytes: usize, script: impl AsyncFnOnce(&Scene<'_>)) -> u64 {
    events::record(false);
    let world = World::new(seed);
    world.block_on(async {
        let layout = Layout { chunk_bytes: chunk_bytes as u64, ..Layout::default() };
        let (cluster, home) = (Cluster::start(&world, layout).await, world.add_machine("client"));
        let config = cluster.client_config().with_deadline(DEADLINE);
        let client = home.process("client").run(Client::connect_on_host(config)).await;
        script(&Scene { cluster, home, client: client.unwrap().unwrap() }).await;
    });
    world.trace_hash()
}

async fn open(client: &Client, path: &str) -> File {
    client.open_with(path, OpenOptions::new().create(true)).await.unwrap()
}

async fn put(client: &Client, path: &str, data: &[u8]) {
    let file = client.create(path).await.unwrap();
    file.write_at(0, data).await.unwrap();
    file.close().await.unwrap();
}

async fn read(file: &File, offset: usize, length: usize) -> gfs_client::Result<Vec<u8>> {
    Ok(file.read_bytes_at(offset as u64, length).await?.concat())
}

async fn get(client: &Client, path: &str) -> Vec<u8> {
    read(&client.open(path).await.unwrap(), 0, usize::MAX).await.unwrap()
}
