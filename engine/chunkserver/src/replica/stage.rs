//! Staged chunks: a client stores a whole chunk under a ticket, and has the master attach it afterwards.

use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::join;
use gfs_schema::bulk::{Answer, Operation, Stage};
use gfs_schema::common::{Range, Voucher};
use gfs_schema::limits::CHUNK_BYTES_MAX;
use gfs_schema::master::Staged;
use gfs_schema::replica::{LastBatch, ReplicaState};
use gfs_schema::{ErrorCode, Payload, Result, Serial, Version};
use gfs_store::Change;
use gfs_wire::token::ticket_mark;
use gfs_wire::{Peers, unexpected};

use super::push::is_short;
use super::{Key, Volumes};
use crate::process::Process;

pub struct Stager {
    process: Arc<Process>,
    volumes: Rc<Volumes>,
    peers: Peers,
}

impl Stager {
    pub fn new(process: Arc<Process>, volumes: Rc<Volumes>, peers: Peers) -> Self {
        Self { process, volumes, peers }
    }

    /// Stores the chunk while the rest of the chain does, and returns the vouchers of all that succeed.
    pub async fn stage(
        &self,
        key: Key,
        stage: Stage,
        data: Payload,
        token: Bytes,
    ) -> Result<Vec<Voucher>> {
        if data.is_empty() || !is_short(&stage.chain) {
            return Err(
                key.error(ErrorCode::Invalid, "a staged chunk has bytes, and a short chain")
            );
        }
        let own = self.store(key, stage.version, data.clone(), &token);
        let (others, own) = join(self.pass_on(key, stage, data, &token), own).await;
        let mut vouchers = others.unwrap_or_else(|error| {
            tracing::debug!(event = "staging_chain_broken", %error);
            Vec::new()
        });
        match own {
            Ok(voucher) => vouchers.insert(0, voucher),
            Err(error) if vouchers.is_empty() => return Err(error),
            Err(error) => tracing::debug!(event = "staged_replica_not_stored", %error),
        }
        Ok(vouchers)
    }

    async fn store(
        &self,
        key: Key,
        version: Version,
        data: Payload,
        token: &[u8],
    ) -> Result<Voucher> {
        let (length, checksum) = (data.len(), data.checksum());
        let state = ReplicaState {
            version,
            fence: version,
            serial: Serial::of_staged(length, checksum),
            length,
            // The master cuts this to the chunk's own span with the next version, before any write.
            span: CHUNK_BYTES_MAX,
            last: LastBatch {
                version,
                prior_length: 0,
                written: vec![Range { start: 0, end: length }],
            },
            ..ReplicaState::default()
        };
        let (volume, mark) =
            (self.volumes.of(key)?, ticket_mark(token, key.disk).unwrap_or_default());
        let stored = volume.serve(key, async {
            let guard = volume.store().exclusive(key.handle).await;
            match guard.replica() {
                None => {
                    guard
                        .update(Change {
                            state,
                            mark,
                            writes: vec![(0, data)],
                            ..Change::default()
                        })
                        .await
                }
                Some(first) if first.state == state => Ok(()),
                Some(_) => Err(key.error(ErrorCode::Exists, "it holds other bytes already")),
            }
        });
        stored.await?;
        let chunk = Staged { handle: key.handle, length, checksum, ..Staged::default() };
        self.process.access().vouch(token, key.disk, &chunk)
    }

    async fn pass_on(
        &self,
        key: Key,
        mut stage: Stage,
        data: Payload,
        token: &Bytes,
    ) -> Result<Vec<Voucher>> {
        if stage.chain.is_empty() {
            return Ok(Vec::new());
        }
        let next = stage.chain.remove(0);
        let connection = self.peers.connection(&next.address, key.handle).await?.showing(token);
        match connection.call(next.disk, key.handle, Operation::Stage(stage), data).await?.0 {
            Answer::Vouchers(vouchers) => Ok(vouchers),
            answer => Err(unexpected(&answer)),
        }
    }
}
