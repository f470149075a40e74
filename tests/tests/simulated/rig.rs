//! What the scripts are written in.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use gfs_client::Client;
use gfs_client::cluster::{CloneLimits, DiskId, DiskStatus, Location, Order, Status};
use gfs_machine::World;
use gfs_schema::ChunkHandle;
use gfs_schema::master::{LeaseCall, NodeRef, StatCall, Target};
use gfs_tests::sim::{Cluster, Layout, Node, events, eventually, pattern};
use gfs_wire::{MasterLink, Security};

pub const KIB: usize = 1 << 10;
/// That of the default layout: four checksum blocks.
pub const CHUNK: usize = 256 * KIB;

/// Just too much for a tiny file, so it takes a chunk.
pub const SMALL: usize = 5 * KIB;

/// Plays a script under a few seeds.
pub fn scenario(layout: Layout, script: impl AsyncFn(&Cluster, &Client)) {
    (0..3).for_each(|seed| play(seed, &layout, &script));
}

pub fn play(seed: u64, layout: &Layout, script: impl AsyncFn(&Cluster, &Client)) {
    println!("seed {seed}");
    events::record(false);
    let world = World::new(seed);
    world.block_on(async {
        let cluster = Cluster::start(&world, layout.clone()).await;
        script(&cluster, &cluster.client().await).await;
    });
}

pub fn servers(servers: usize) -> Layout {
    Layout { servers, ..Layout::default() }
}

/// Lets virtual time pass, to show that something does not happen in it.
pub async fn idle(seconds: u64) {
    gfs_host::sleep(Duration::from_secs(seconds)).await;
}

pub async fn impatient_client(cluster: &Cluster<'_>, deadline: Duration) -> Client {
    let mut config = cluster.client_config();
    config.deadline = deadline;
    cluster.client_with(config).await
}

pub async fn try_put(client: &Client, path: &str, length: usize) -> gfs_client::Result<Vec<u8>> {
    let bytes = pattern(gfs_host::random(), length);
    let file = client.create(path).await?;
    file.write_at(0, &bytes).await?;
    file.close().await.map(|()| bytes)
}

/// Writes a file, and gives its bytes.
pub async fn put(client: &Client, path: &str, length: usize) -> Vec<u8> {
    try_put(client, path, length).await.unwrap()
}

pub async fn put_with_goal(client: &Client, path: &str, length: usize, goal: u8) -> Vec<u8> {
    client.create(path).await.unwrap();
    client.set_goal(path, goal).await.unwrap();
    put(client, path, length).await
}

pub async fn get(client: &Client, path: &str) -> gfs_client::Result<Vec<u8>> {
    let file = client.open(path).await?;
    Ok(file.read_bytes_at(0, file.size().await? as usize).await?.concat())
}

pub async fn assert_holds(client: &Client, path: &str, bytes: &[u8]) {
    let found = get(client, path).await.unwrap();
    assert!(
        found == bytes,
        "{path} has {} bytes, and not the {} expected",
        found.len(),
        bytes.len()
    );
}

/// Writes in place, and closes the file.
pub async fn write(
    client: &Client,
    path: &str,
    offset: usize,
    bytes: &[u8],
) -> gfs_client::Result<()> {
    let file = client.open(path).await?;
    file.write_at(offset as u64, bytes).await?;
    file.close().await
}

pub fn patched(bytes: &[u8], offset: usize, patch: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes.resize(bytes.len().max(offset + patch.len()), 0);
    bytes[offset..][..patch.len()].copy_from_slice(patch);
    bytes
}

/// Returns at the very moment when the event has been logged `count` times.
pub async fn await_event(name: &str, count: u64) {
    while events::count(name) < count {
        events::next().await;
    }
}

pub async fn first_chunk(client: &Client, path: &str) -> Location {
    client.locate(path).await.unwrap().remove(0)
}

pub fn holders(location: &Location) -> BTreeSet<DiskId> {
    location.replicas.iter().map(|replica| replica.disk).collect()
}

/// Waits until each chunk has exactly its goal of sound, equal replicas, and no other copies.
pub async fn await_whole(client: &Client, path: &str) {
    for deep in [false, true] {
        eventually(&format!("{path} is whole"), async || {
            let check = client.check(path, deep).await.ok()?;
            let exact = check.chunks.iter().all(|chunk| {
                let Location { replicas, others, .. } = &chunk.location;
                chunk.location.chunk.closed
                    && others.is_empty()
                    && replicas.len() == usize::from(chunk.goal)
            });
            (exact && check.is_healthy()).then_some(())
        })
        .await;
    }
}

pub async fn await_status(client: &Client, what: &str, holds: impl Fn(&Status) -> bool) -> Status {
    eventually(what, async || client.status().await.ok().filter(&holds)).await
}

pub async fn until(what: &str, holds: impl Fn() -> bool) {
    eventually(what, async || holds().then_some(())).await;
}

pub fn disk_status(status: &Status, disk: DiskId) -> Option<&DiskStatus> {
    status.servers.iter().flat_map(|server| &server.disks).find(|it| it.info.id == disk)
}

pub async fn limit_clones(client: &Client, cluster: u32, server: u32, bytes_per_second: usize) {
    let limits = CloneLimits { cluster, server, bytes_per_second: bytes_per_second as u64 };
    client.administer(Order::LimitClones(limits)).await.unwrap();
}

/// The number of chunk files on all disks.
pub fn stored(cluster: &Cluster) -> usize {
    cluster.drives().iter().map(|drive| drive.chunks().len()).sum()
}

/// The last chunk of a file, opened, with a token to write to it.
pub async fn lease(cluster: &Cluster<'_>, path: &'static str) -> Location {
    let master = MasterLink::client(
        cluster.client_config().masters,
        Duration::from_secs(5),
        Security::default(),
    );
    let file = master.call(&StatCall { node: NodeRef::Path(path.into()) }).await.unwrap().info.id;
    let target = Target::End(ChunkHandle::NONE);
    master.call(&LeaseCall { file, target, ..LeaseCall::default() }).await.unwrap().location
}

pub fn three() -> Layout {
    Layout { masters: 3, ..Layout::default() }
}

pub async fn followers(cluster: &Cluster<'_>) -> Vec<Rc<Node>> {
    let (leader, mut all) = (cluster.leader().await, cluster.masters());
    all.retain(|master| !Rc::ptr_eq(master, &leader));
    all
}

pub async fn await_in_step(client: &Client) {
    await_status(client, "every master has the whole log", |status| {
        status.masters.iter().all(|master| master.reachable && master.lag == 0)
    })
    .await;
}
