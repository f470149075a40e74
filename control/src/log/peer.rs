//! Answering the other masters and the readers of backups, as schema/peer.capnp describes.

use std::fmt::Display;

use bytes::Bytes;
use gfs_host::Logged;
use gfs_schema::peer::{
    AppendCall, AppendReply, Envelope, HandOverCall, ReadBackupCall, ReadBackupReply,
    SendCheckpointCall, SendCheckpointReply, VoteCall, VoteReply,
};
use gfs_schema::{Error, ErrorCode, Message, Result, raft};
use openraft::async_runtime::WatchReceiver;
use openraft::raft::{AppendEntriesRequest, AppendError, TransferLeaderRequest, VoteRequest};
use openraft::{AsyncRuntime, LogIdOptionExt, Snapshot};

use super::Log;
use super::checkpoint::Incoming;
use super::folder::FORMAT_MAX;
use super::network::PIECE_BYTES;
use super::runtime::Runtime;
use super::types::{load_entry, load_id, load_vote, store_id, store_vote};

/// A checkpoint that is on its way here.
pub struct Transfer {
    id: u64,
    received_bytes: u64,
    file: Incoming,
}

fn stopped(why: impl Display) -> Error {
    ErrorCode::Unavailable.because(why)
}

pub(super) fn invalid(why: impl Display) -> Error {
    ErrorCode::Invalid.because(why)
}

impl Log {
    pub async fn append(&self, call: AppendCall) -> Result<AppendReply> {
        self.check_envelope(call.to)?;
        self.check_room()?;
        let (vote, prev_log_id) = (load_vote(call.vote), call.previous.map(load_id));
        let decode = |bytes| load_entry(raft::Entry::decode(bytes).map_err(invalid)?);
        let entries = call.entries.iter().map(|bytes| decode(bytes)).collect::<Result<Vec<_>>>()?;
        self.check_sender(vote)?;
        let mut last = prev_log_id;
        self.check_history(vote, last)?;
        for id in entries.iter().map(|entry| entry.log_id) {
            if id.index != last.next_index() || Some(id) < last {
                return Err(invalid("the entries are out of order"));
            }
            last = Some(id);
            self.check_history(vote, last)?;
        }
        self.check_eras(vote, prev_log_id, &entries)?;
        let leader_commit = call.committed.map(load_id);
        let request = AppendEntriesRequest { vote, prev_log_id, entries, leader_commit };
        self.raise_format(call.to.format).await?;
        let digests = self.0.machine.digests();
        digests.learn_agreed(call.agreed);
        let (alarm, digest) = (self.alarm().unwrap_or_default(), digests.own());
        let mut reply =
            AppendReply { alarm, digest, supported_level: FORMAT_MAX, ..Default::default() };
        match self.0.raft.append_entries(request).await.map_err(stopped)? {
            Ok(taken) if taken < last => return Err(stopped("it took only a part")),
            Ok(_) => {}
            Err(AppendError::Conflict { log_id: _, hint: _ }) => reply.conflict = true,
            Err(AppendError::HigherVote(vote)) => reply.higher = Some(store_vote(vote)),
        }
        Ok(reply)
    }

    pub async fn vote(&self, call: VoteCall) -> Result<VoteReply> {
        self.check_envelope(call.to)?;
        // The call does not say which leader handed over, so it is taken to be the one that this
        // master follows. That lifts only the leader's lease, on which no read relies.
        let leadership_transfer_from = match call.handed_over {
            true => Some(self.0.raft.with_raft_state(|it| *it.vote_ref()).await.map_err(stopped)?),
            false => None,
        };
        let request = VoteRequest {
            vote: load_vote(raft::Vote { granted: false, ..call.vote }),
            last_log_id: call.last.map(load_id),
            leadership_transfer_from,
        };
        self.check_sender(request.vote)?;
        let raft = &self.0.raft;
        let response =
            if call.trial { raft.pre_vote(request).await } else { raft.vote(request).await };
        let response = response.map_err(stopped)?;
        let (vote, last) = (store_vote(response.vote), response.last_log_id.map(store_id));
        Ok(VoteReply { vote, last, granted: response.vote_granted })
    }

    pub async fn take_over(&self, call: HandOverCall) -> Result<()> {
        self.check_envelope(call.to)?;
        let (vote, last) = (load_vote(call.vote), call.last.map(load_id));
        let request = TransferLeaderRequest::new(vote, call.successor.0, last);
        self.0.raft.handle_transfer_leader(request).await.map_err(stopped)?.map_err(stopped)
    }

    pub async fn receive_checkpoint(
        &self,
        call: SendCheckpointCall,
    ) -> Result<SendCheckpointReply> {
        self.check_envelope(call.to)?;
        let (vote, own) =
            (load_vote(call.vote), self.0.raft.server_metrics().borrow_watched().vote);
        let reply = |vote| SendCheckpointReply { vote: store_vote(vote) };
        if own > vote {
            return Ok(reply(own));
        }
        self.check_sender(vote)?;
        self.raise_format(call.to.format).await?;
        let busy = |_| ErrorCode::Busy.because("it is still storing the last checkpoint");
        let mut slot = self.0.transfer.try_lock().map_err(busy)?;
        if call.offset == 0 {
            *slot = None;
            let file = Incoming::begin(self.0.folder.clone()).await?;
            *slot = Some(Transfer { id: call.transfer, received_bytes: 0, file });
        }
        let expected =
            slot.take_if(|it| (it.id, it.received_bytes) == (call.transfer, call.offset));
        let mut transfer = expected.ok_or_else(|| invalid("the transfer was interrupted"))?;
        transfer.received_bytes += call.data.len() as u64;
        transfer.file.write(call.data).await?;
        if !call.last {
            *slot = Some(transfer);
            return Ok(reply(own));
        }
        let checkpoint = transfer.file.finish().await?;
        self.check_lineage(vote, &checkpoint)?;
        let snapshot = Snapshot { meta: checkpoint.coverage.clone(), snapshot: checkpoint };
        let installed = self.0.raft.install_full_snapshot(vote, snapshot).await.map_err(stopped)?;
        tracing::info!(event = "master_checkpoint_received");
        Ok(reply(installed.vote))
    }

    fn check_envelope(&self, to: Envelope) -> Result<()> {
        if to.cluster != self.cluster() {
            let why = format_args!("the master there belongs to cluster {}", self.cluster());
            return Err(ErrorCode::WrongCluster.because(why));
        }
        if to.format > FORMAT_MAX {
            return Err(invalid(format_args!(
                "the master there reads format {FORMAT_MAX}, and this is format {}: upgrade it",
                to.format
            )));
        }
        if to.member != self.member() {
            tracing::debug!(event = "master_mistaken_for_another");
            return Err(ErrorCode::NotFound.because(format_args!(
                "the master there is {}. If that has taken its place, run `gfs admin \
                 replace-master`",
                self.member()
            )));
        }
        Ok(())
    }

    /// `pinned` is the connection's, and holds the checkpoint from the first piece to the last.
    pub async fn read_backup(
        &self,
        call: ReadBackupCall,
        pinned: &std::cell::Cell<Option<Bytes>>,
    ) -> Result<ReadBackupReply> {
        if call.offset == 0 {
            if !call.shadow {
                self.confirm().await?;
            }
            pinned.set(Some(self.save_everything().await?));
        }
        let lost = || ErrorCode::Unavailable.because("the backup was interrupted");
        let whole = pinned.take().filter(|it| call.offset <= it.len() as u64).ok_or_else(lost)?;
        let start = call.offset as usize;
        let data = whole.slice(start..whole.len().min(start + PIECE_BYTES));
        pinned.set(Some(whole).filter(|_| !data.is_empty()));
        Ok(ReadBackupReply { data, format: self.format() })
    }

    async fn save_everything(&self) -> Result<Bytes> {
        if self.state().position() == 0 {
            return Err(ErrorCode::Unavailable.because("this master has no metadata yet"));
        }
        // In a task that is never cancelled, so that the folder stays locked while it is written.
        let machine = self.0.machine.clone();
        let saved = Runtime::spawn(async move { machine.save_whole().await }).await;
        let checkpoint = saved.map_err(|gone| ErrorCode::Unavailable.because(gone))??;
        tracing::info!(event = "backup_taken", bytes = checkpoint.length());
        self.0.raft.trigger().snapshot().await.or_debug("cannot tell Raft of the checkpoint");
        Ok(checkpoint.stored.base.bytes().clone())
    }
}
