//! Carrying proposals and confirmations to Raft, and its answers back.

use std::rc::Rc;
use std::sync::Arc;

use futures::channel::oneshot;
use gfs_host::{Logged, Task};
use gfs_schema::log::Command;
use gfs_schema::{Error, ErrorCode, Message, Result};
use openraft::ReadPolicy;
use openraft::errors::RaftError;
use openraft::raft::ClientWriteResult;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::Raft;
use super::health::Health;
use super::types::{Proposal, Types};
use crate::state::Applied;

/// Proposed and not yet applied.
pub const PROPOSALS_MAX: usize = 16_384;
/// An entry must fit in a message to a follower.
const COMMAND_BYTES_MAX: usize = 256 << 10;
/// The callers that one confirmation answers.
const CONFIRMATIONS_MAX: usize = 4096;

/// Holds a proposal's place until it is answered, whether or not its caller still waits.
pub struct Responder<T> {
    answer: oneshot::Sender<T>,
    _place: OwnedSemaphorePermit,
}

impl<T: 'static> openraft::raft::responder::Responder<Types, T> for Responder<T> {
    fn on_complete(self, outcome: T) {
        gfs_host::reply(self.answer, outcome);
    }
}

type Queued = (Proposal, Responder<ClientWriteResult<Types>>);
type Confirmed = oneshot::Sender<Result<()>>;

pub struct Requests {
    places: Arc<Semaphore>,
    /// Each proposal holds one of `places`, which bounds this queue.
    proposals: mpsc::UnboundedSender<Queued>,
    confirmations: mpsc::Sender<Confirmed>,
    health: Rc<Health>,
    _tasks: [Task; 2],
}

impl Requests {
    pub fn start(raft: &Raft, health: Rc<Health>) -> Self {
        let (proposals, to_propose) = mpsc::unbounded_channel();
        let (confirmations, to_confirm) = mpsc::channel(CONFIRMATIONS_MAX);
        let _tasks = [
            Task::spawn(keep_proposing(raft.clone(), to_propose)),
            Task::spawn(keep_confirming(raft.clone(), to_confirm)),
        ];
        let places = Arc::new(Semaphore::new(PROPOSALS_MAX));
        Self { places, proposals, confirmations, health, _tasks }
    }

    pub fn propose(&self, command: Command) -> impl Future<Output = Result<Applied>> + use<> {
        let place = match command.encode().len() {
            ..=COMMAND_BYTES_MAX => self.places.clone().try_acquire_owned().map_err(|_| {
                ErrorCode::Busy.because("too many changes wait for the master's disk")
            }),
            bytes => Err(ErrorCode::Invalid.because(format_args!(
                "the change takes {bytes} bytes, and the limit is {COMMAND_BYTES_MAX}"
            ))),
        };
        let queued = self.health.check_room().and(place).map(|_place| {
            let (answer, answered) = oneshot::channel();
            let proposal = (Proposal(Rc::new(command)), Responder { answer, _place });
            // A proposal that cannot be queued is dropped with its responder, which tells the caller.
            self.proposals.send(proposal).or_debug("cannot queue a proposal");
            answered
        });
        let health = self.health.clone();
        async move {
            match queued?.await {
                Ok(Ok(written)) => written.data,
                Ok(Err(_)) => Err(deposed()),
                Err(_) => Err(unavailable(&health)),
            }
        }
    }

    pub async fn confirm(&self) -> Result<()> {
        let (answer, answered) = oneshot::channel();
        self.confirmations.send(answer).await.map_err(|_| unavailable(&self.health))?;
        match answered.await {
            Ok(outcome) if self.health.failure().is_none() => outcome,
            _ => Err(unavailable(&self.health)),
        }
    }
}

fn deposed() -> Error {
    ErrorCode::NotLeader.because("the master has lost its majority")
}

/// Whatever stopped the log, a caller's change may have reached the disk, and can be sent again.
fn unavailable(health: &Health) -> Error {
    match health.failure() {
        Some(failure) => ErrorCode::Unavailable.because(failure),
        None => ErrorCode::Unavailable.because("the master's log has stopped"),
    }
}

async fn keep_proposing(raft: Raft, mut queue: mpsc::UnboundedReceiver<Queued>) {
    while let Some((proposal, responder)) = queue.recv().await {
        // A Raft that has stopped drops the responder, which tells the caller.
        raft.client_write_ff(proposal, Some(responder)).await.or_debug("Raft takes no proposal");
    }
}

/// A round answers only those who asked before it began.
async fn keep_confirming(raft: Raft, mut queue: mpsc::Receiver<Confirmed>) {
    let mut callers = Vec::new();
    while queue.recv_many(&mut callers, CONFIRMATIONS_MAX).await > 0 {
        let outcome = match raft.ensure_linearizable(ReadPolicy::ReadIndex).await {
            Ok(_) => Ok(()),
            Err(RaftError::APIError(_)) => Err(deposed()),
            Err(RaftError::Fatal(fatal)) => Err(ErrorCode::Unavailable.because(fatal)),
        };
        for caller in callers.drain(..) {
            gfs_host::reply(caller, outcome.clone());
        }
    }
}
