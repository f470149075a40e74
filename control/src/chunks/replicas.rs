//! Sends a leader's orders to replicas, and notes their answers.

use std::rc::Rc;

use gfs_schema::bulk::{Answer, Operation, Written};
use gfs_schema::replica::ReplicaState;
use gfs_schema::{ChunkHandle, DiskId, ErrorCode, Payload, Result};
use gfs_wire::Peers;

use crate::fleet::last_write;
use crate::office::{KnownDisks, Office};

pub struct Replicas {
    office: Rc<Office>,
    disks: Rc<KnownDisks>,
    peers: Peers,
}

impl Replicas {
    pub(super) fn new(office: Rc<Office>, disks: Rc<KnownDisks>) -> Rc<Self> {
        let peers = Peers::new(office.timers().peer_timeout, office.log().security().clone());
        Rc::new(Self { office, disks, peers })
    }

    pub(super) fn office(&self) -> &Rc<Office> {
        &self.office
    }

    /// A disk that fails an order is avoided for a while.
    pub(super) async fn order(
        &self,
        disk: DiskId,
        handle: ChunkHandle,
        order: Operation,
    ) -> Result<Answer> {
        self.order_with(disk, handle, order, Payload::default()).await
    }

    pub(super) async fn order_with(
        &self,
        disk: DiskId,
        handle: ChunkHandle,
        order: Operation,
        data: Payload,
    ) -> Result<Answer> {
        self.office.check_leading()?;
        if self.office.state().disk(disk).is_none() {
            // The next leader must know to wait for every disk that may hold a replica.
            Box::pin(self.disks.record()).await?;
        }
        let replica = self.office.fleet().servers().replica(disk);
        let unknown = || ErrorCode::Unavailable.because(format!("no server has disk {disk}"));
        let answer = self.peers.call(&replica.ok_or_else(unknown)?, handle, order, data).await;
        if let Err(error) = &answer
            && matches!(error.code, ErrorCode::Unavailable | ErrorCode::Io | ErrorCode::NoSpace)
        {
            self.office.fleet().shun(error.clone().blaming(disk).culprit);
        }
        answer.map(|(answer, _)| answer)
    }

    /// Sends an order that is answered by the replica's state, which the fleet takes in.
    pub async fn order_for_state(
        &self,
        disk: DiskId,
        handle: ChunkHandle,
        order: Operation,
    ) -> Result<ReplicaState> {
        match self.order(disk, handle, order).await? {
            Answer::State(state) => {
                self.office.fleet().note_replica(disk, handle, &state);
                Ok(state)
            }
            answer => Err(gfs_wire::unexpected(&answer)),
        }
    }

    pub(super) async fn last_write(
        &self,
        handle: ChunkHandle,
        members: &[DiskId],
    ) -> Option<Written> {
        last_write(self.office.fleet(), &self.peers, handle, members).await
    }

    /// Has a running chunkserver take up the formatted folder at `path`.
    pub async fn add_disk(&self, server: &str, path: String) -> Result<()> {
        if !self.office.fleet().servers().has_server(server) {
            let cause = "no chunkserver has this address; `gfs status` lists them";
            return Err(ErrorCode::NotFound.because(cause).about(server));
        }
        let (disk, handle) = (DiskId::NONE, ChunkHandle::NONE);
        let connection = self.peers.connection(server, handle).await?;
        let added =
            connection.call(disk, handle, Operation::AddDisk(path), Payload::default()).await;
        added.map(drop).map_err(|error| match error.code {
            ErrorCode::Unavailable => error,
            // Asking again, here or elsewhere, would not mend the folder.
            _ => ErrorCode::Invalid.because(error),
        })
    }
}
