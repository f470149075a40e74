//! Accepts connections, and serves each in the protocol that it opens with: bulk frames or capnp-rpc.

mod bulk;
mod rpc;

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use gfs_host::net::{Detached, Listener};
use gfs_host::timeout;
use gfs_wire::bulk::{Opening, opening};
use gfs_wire::{Gate, Pass};

use crate::shard::{Shard, ShardHandle};

/// The shards take turns at handshakes, so that no flood of them delays a heartbeat.
pub async fn accept_for_ever(
    gate: Arc<Gate>,
    listener: Box<dyn Listener>,
    shards: Arc<[ShardHandle]>,
) {
    let mut turn = 0;
    let accepting = gate.accept_for_ever(listener, move |stream, pass| {
        turn = (turn + 1) % shards.len();
        let (stream, all) = (stream.detach(), shards.clone());
        shards[turn].spawn(|shard| async move {
            if let Err(error) = route(shard, stream, pass, all).await {
                tracing::debug!(event = "connection_refused", %error);
            }
        });
    });
    accepting.await;
}

/// Finds out who calls, and how. A bulk connection then goes to the shard that it names, and a
/// capnp-rpc one stays.
async fn route(
    shard: Rc<Shard>,
    stream: Detached,
    pass: Arc<Pass>,
    shards: Arc<[ShardHandle]>,
) -> io::Result<()> {
    let opened = pass.until_evicted(async {
        let (stream, peer) = shard.process().config().security.accept(stream()?).await?;
        pass.identify(&peer);
        let opening = timeout(gfs_wire::STUCK_AFTER, opening(&*stream)).await;
        io::Result::Ok((opening.map_err(|_| io::ErrorKind::TimedOut)??, stream, peer))
    });
    match opened.await.transpose()? {
        Some((Opening::Bulk(hello), stream, peer)) => {
            let stream = stream.detach();
            shards[hello.shard as usize % shards.len()].spawn(move |shard| async move {
                match stream() {
                    Ok(stream) => bulk::serve(shard, stream, hello, peer, pass).await,
                    Err(error) => tracing::debug!(%error, "cannot take over a connection"),
                }
            });
        }
        Some((Opening::Other(first), stream, peer)) => {
            // An open connection must not keep the shards from ending.
            drop(shards);
            rpc::serve(shard, stream, &first, peer, pass).await;
        }
        None => {}
    }
    Ok(())
}
