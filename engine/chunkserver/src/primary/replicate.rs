//! Commits a batch by having every member apply it.

use std::rc::Rc;
use std::time::Duration;

use futures::future::{try_join, try_join_all};
use gfs_host::Backoff;
use gfs_schema::bulk::Answer;
use gfs_schema::common::Replica;
use gfs_schema::{ErrorCode, Payload, Result};
use gfs_wire::Peers;

use super::round::Round;
use crate::replica::{Applier, Commits, Key};

/// How often a batch is offered to a member that is short of memory.
const BUSY_ATTEMPTS_MAX: u32 = 12;

pub struct Replicator {
    applier: Rc<Applier>,
    commits: Rc<Commits>,
    peers: Peers,
}

impl Replicator {
    pub fn new(applier: Rc<Applier>, commits: Rc<Commits>, peers: Peers) -> Self {
        Self { applier, commits, peers }
    }

    pub(super) async fn commit(
        &self,
        key: Key,
        secondaries: &[Replica],
        round: &Round,
    ) -> Result<()> {
        let _deciding = self.commits.begin(key, round.batch().point);
        let secondaries = secondaries.iter().map(|member| async {
            self.offer(key, member, round).await.map_err(|error| error.blaming(member.disk))
        });
        let own = async {
            let applied = self.applier.apply(key, round.batch(), round.writes().clone()).await;
            applied.map_err(|error| error.blaming(key.disk))
        };
        match try_join(try_join_all(secondaries), own).await {
            Ok(_) => {
                self.commits.committed(key, round.batch().point);
                self.commits.note_written(key, round.batch());
                Ok(())
            }
            Err(error) if error.code == ErrorCode::NoSpace => Err(error),
            // Whatever went wrong, some member may have the batch, and only the master can say.
            Err(error) => Err(ErrorCode::NotPrimary.because(&error).blaming(error.culprit)),
        }
    }

    /// Has one secondary apply the batch. One that lacks pushed data or memory is sent it again.
    async fn offer(&self, key: Key, member: &Replica, round: &Round) -> Result<()> {
        let mut backoff = Backoff::new(Duration::from_millis(1), Duration::from_millis(250));
        let mut attempts = 0;
        loop {
            let (operation, inline) = round.request(attempts > 0);
            attempts += 1;
            match self.peers.call(member, key.handle, operation, inline).await {
                Ok((Answer::Done, _)) => return Ok(()),
                Ok((answer, _)) => return Err(gfs_wire::unexpected(&answer)),
                Err(error) if error.code == ErrorCode::Busy && attempts < BUSY_ATTEMPTS_MAX => {
                    tracing::debug!(event = "batch_resent", handle = %key.handle);
                    if let Some(discard) = round.discard().filter(|_| attempts == 1) {
                        self.peers.call(member, key.handle, discard, Payload::default()).await?;
                    }
                    backoff.pause().await;
                }
                Err(error) => return Err(error),
            }
        }
    }
}
