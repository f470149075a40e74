//! The calling end of a bulk connection.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt::Display;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures::channel::oneshot;
use gfs_host::net::Stream;
use gfs_host::{Task, sleep, timeout};
use gfs_schema::bulk::{Answer, Operation, Reply, Request};
use gfs_schema::{ChunkHandle, DiskId, Error, ErrorCode, Payload, Result};
use tokio::sync::Notify;

use super::frame;
use super::hello::{Hello, Opening, opening};
use crate::inbox::{Inbox, ReceivedBytes, malformed};
use crate::outbox::{Lane, Outbox};
use crate::security::{Role, refusal_of_plain_caller};
use crate::{IDLE_AFTER, SILENT_TICKS_MAX, Security};

/// A connection to one shard of one chunkserver. It closes with its last clone.
#[derive(Clone)]
pub struct Connection {
    shared: Rc<Shared>,
    heard: ReceivedBytes,
    token: Bytes,
    _tasks: Rc<[Task; 3]>,
}

type Waiter = oneshot::Sender<Result<(Answer, Payload)>>;

struct Shared {
    address: String,
    stream: Rc<dyn Stream>,
    outbox: Outbox,
    waiters: RefCell<BTreeMap<u64, Waiter>>,
    last_id: Cell<u64>,
    used: Notify,
    failure: RefCell<Option<Error>>,
}

fn unavailable(address: &str, cause: impl Display) -> Error {
    ErrorCode::Unavailable.because(cause).about(address)
}

fn silence(patience: Duration) -> String {
    format!("no answer for {patience:?}")
}

async fn greet(
    address: &str,
    hello: Hello,
    security: &Security,
) -> io::Result<(Box<dyn Stream>, u32)> {
    let stream = security.connect(address, Role::Chunkserver).await?;
    stream.send(vec![hello.encode()]).await?;
    match opening(&*stream).await? {
        Opening::Bulk(hello) if hello.shard > 0 => Ok((stream, hello.shard)),
        Opening::Other(first) if let Some(refusal) = refusal_of_plain_caller(&first) => {
            Err(refusal)
        }
        _ => Err(malformed("this is not a gfs chunkserver")),
    }
}

impl Connection {
    /// Connects to `shard`, modulo the server's number of shards, which it also returns.
    pub async fn open(
        address: &str,
        shard: u32,
        patience: Duration,
        security: &Security,
    ) -> Result<(Self, u32)> {
        let pulse_ms = (patience / (2 * SILENT_TICKS_MAX)).as_millis() as u32;
        let (stream, shards) =
            timeout(patience, greet(address, Hello { shard, pulse_ms }, security))
                .await
                .map_err(|_| unavailable(address, silence(patience)))?
                // A refusal also counts as `Unavailable`, since another replica may accept and the
                // master decides.
                .map_err(|error| unavailable(address, error))?;
        let shared = Rc::new(Shared {
            address: address.to_owned(),
            stream: stream.into(),
            outbox: Outbox::default(),
            waiters: RefCell::default(),
            last_id: Cell::new(0),
            used: Notify::new(),
            failure: RefCell::new(None),
        });
        let inbox = Inbox::new(shared.stream.clone(), &[]);
        let heard = inbox.heard();
        let tasks = [
            Task::spawn(shared.clone().watch(heard.clone(), patience)),
            Task::spawn(shared.clone().receive(inbox)),
            Task::spawn(shared.clone().send()),
        ];
        Ok((Self { shared, heard, token: Bytes::new(), _tasks: Rc::new(tasks) }, shards))
    }

    /// The same connection, for requests that carry `token`.
    #[must_use]
    pub fn showing(self, token: &Bytes) -> Self {
        Self { token: token.clone(), ..self }
    }

    pub fn received_bytes(&self) -> u64 {
        self.heard.get()
    }

    pub fn is_open(&self) -> bool {
        self.shared.failure.borrow().is_none()
    }

    /// Queues the request at once, so calls go out in the order made, except that pushes,
    /// discards and staged chunks give way to the rest. It fails only if the server does, or falls silent.
    pub fn call(
        &self,
        disk: DiskId,
        handle: ChunkHandle,
        operation: Operation,
        payload: Payload,
    ) -> impl Future<Output = Result<(Answer, Payload)>> + use<> {
        let (waiter, reply) = oneshot::channel();
        let shared = &self.shared;
        if self.is_open() {
            shared.last_id.update(|id| id + 1);
            shared.waiters.borrow_mut().insert(shared.last_id.get(), waiter);
            self.queue(shared.last_id.get(), disk, handle, operation, payload, None);
        }
        let connection = self.clone();
        async move {
            let failure = || connection.shared.failure.borrow().clone();
            reply.await.unwrap_or_else(|_| Err(failure().expect("only failure drops a waiter")))
        }
    }

    /// Sends a request that wants no reply. `held` is dropped once it has left.
    pub fn tell(
        &self,
        disk: DiskId,
        handle: ChunkHandle,
        operation: Operation,
        payload: Payload,
        held: impl Any,
    ) {
        self.queue(0, disk, handle, operation, payload, Some(Box::new(held)));
    }

    fn queue(
        &self,
        id: u64,
        disk: DiskId,
        handle: ChunkHandle,
        operation: Operation,
        data: Payload,
        held: Option<Box<dyn Any>>,
    ) {
        let lane = match operation {
            Operation::Push(_) | Operation::Discard(_) | Operation::Stage(_) => Lane::Data,
            _ => Lane::Control,
        };
        let (parts, token) = (frame::parts_of(&data), self.token.clone());
        let request = Request { id, disk, handle, operation, parts, token };
        self.shared.outbox.push(lane, frame::encode(&request, data), held);
        self.shared.used.notify_one();
    }
}

impl Shared {
    fn fail(&self, cause: impl Display) {
        self.failure.borrow_mut().get_or_insert_with(|| unavailable(&self.address, cause));
        self.stream.shutdown();
        self.outbox.abandon();
        drop(self.waiters.take());
    }

    async fn send(self: Rc<Self>) {
        if let Err(error) = self.outbox.run(&*self.stream).await {
            self.fail(error);
        }
    }

    async fn receive(self: Rc<Self>, mut inbox: Inbox) {
        loop {
            if let Err(error) = self.receive_one(&mut inbox).await {
                return self.fail(error);
            }
        }
    }

    async fn receive_one(&self, inbox: &mut Inbox) -> io::Result<()> {
        let Some(reply) = frame::header::<Reply>(inbox, None).await? else { return Ok(()) };
        let payload = frame::payload(inbox, &reply.parts).await?;
        let outcome = match reply.answer {
            Answer::Error(error) if reply.id == 0 => return Err(malformed(error)),
            Answer::Error(error) => Err(error.about(&self.address)),
            answer => Ok((answer, payload)),
        };
        let waiter = self.waiters.borrow_mut().remove(&reply.id);
        gfs_host::reply(waiter.ok_or_else(|| malformed("a reply to no request"))?, outcome);
        Ok(())
    }

    fn is_waiting(&self) -> bool {
        !self.waiters.borrow().is_empty() || !self.outbox.is_empty()
    }

    /// Gives up on a silent server, and closes an idle line before the server would.
    async fn watch(self: Rc<Self>, heard: ReceivedBytes, patience: Duration) {
        let mut silent_ticks = 0;
        while self.failure.borrow().is_none() {
            if !self.is_waiting() {
                silent_ticks = 0;
                if timeout(IDLE_AFTER / 2, self.used.notified()).await.is_err() {
                    self.fail("the connection was idle");
                }
                continue;
            }
            let before = heard.get();
            sleep(patience / SILENT_TICKS_MAX).await;
            silent_ticks = if heard.get() == before { silent_ticks + 1 } else { 0 };
            if silent_ticks == SILENT_TICKS_MAX && self.is_waiting() {
                tracing::debug!(event = "peer_silent", address = self.address);
                self.fail(silence(patience));
            }
        }
    }
}
