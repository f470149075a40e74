//! Carries capnp-rpc messages on a stream.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use capnp::any_pointer;
use capnp::capability::{Client, FromClientHook, Promise};
use capnp::message::{Builder, HeapAllocator, Reader, ReaderOptions};
use capnp::serialize::BufferSegments;
use capnp_rpc::rpc_twoparty_capnp::Side;
use capnp_rpc::{IncomingMessage, OutgoingMessage, RpcSystem, VatNetwork};
use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::{LocalBoxFuture, select};
use gfs_host::net::Stream;
use gfs_host::{Logged, Task, timeout};
use gfs_schema::ErrorCode;
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore};

use super::filter::MessageFilter;
use crate::inbox::{Inbox, ReceivedBytes, malformed};
use crate::outbox::{Lane, Outbox};
use crate::security::{failure, refusal_of_plain_caller};
use crate::{Account, IDLE_AFTER, Pass, STUCK_AFTER};

const SEGMENTS_MAX: usize = 511;
/// A server reads no call while more than this waits to be sent.
const UNSENT_BYTES_MAX: usize = 1 << 20;
/// A message is received in steps of this size, each within [`STUCK_AFTER`]. One that fits in a
/// step needs no share of the budget.
const STEP_BYTES: usize = 64 << 10;
/// Holds the reply to a look-up, and is small enough for the allocator's quickest path.
const FIRST_SEGMENT_WORDS: u32 = 120;

#[derive(Clone)]
pub struct Bounds {
    pub message_bytes: usize,
    /// Bytes for the large messages of all connections together. At least `message_bytes`.
    pub budget: Option<Arc<Semaphore>>,
}

/// One end of a connection.
#[derive(Clone)]
pub struct Transport(Rc<Shared>);

struct Shared {
    side: Side,
    bounds: Bounds,
    stream: Rc<dyn Stream>,
    inbox: Mutex<Inbox>,
    heard: ReceivedBytes,
    outbox: Outbox,
    filter: RefCell<MessageFilter>,
    pass: Option<Arc<Pass>>,
    refusal: RefCell<Option<gfs_schema::Error>>,
}

impl Transport {
    /// The serving end. `first` is what has been received from the stream already.
    pub fn accepted(
        stream: Box<dyn Stream>,
        first: &[u8],
        bounds: Bounds,
        pass: Option<Arc<Pass>>,
    ) -> Self {
        Self::new(Side::Server, stream, first, bounds, pass)
    }

    /// The calling end.
    pub fn connected(stream: Box<dyn Stream>, bounds: Bounds) -> Self {
        Self::new(Side::Client, stream, &[], bounds, None)
    }

    fn new(
        side: Side,
        stream: Box<dyn Stream>,
        first: &[u8],
        bounds: Bounds,
        pass: Option<Arc<Pass>>,
    ) -> Self {
        let stream: Rc<dyn Stream> = stream.into();
        let inbox = Inbox::new(stream.clone(), first);
        let (heard, filter) = (inbox.heard(), RefCell::new(MessageFilter::new(side)));
        let (inbox, outbox) = (Mutex::new(inbox), Outbox::default());
        let refusal = RefCell::default();
        Self(Rc::new(Shared { side, bounds, stream, inbox, heard, outbox, filter, pass, refusal }))
    }

    /// Serves `bootstrap` until the caller leaves or breaks the protocol, or is evicted.
    pub fn serve(self, bootstrap: Client) -> LocalBoxFuture<'static, ()> {
        Box::pin(self.serve_calls(bootstrap))
    }

    async fn serve_calls(self, bootstrap: Client) {
        let mut system = RpcSystem::new(Box::new(self.clone()), Some(bootstrap));
        // The watchdog has a task of its own, so that no message pays for its timers.
        let (shared, (watching, given_up)) = (self.0.clone(), oneshot::channel::<()>());
        let _watch = Task::spawn(async move {
            match &shared.pass {
                Some(pass) => drop(pass.until_evicted(shared.stuck_or_idle()).await),
                None => shared.stuck_or_idle().await,
            }
            drop(watching);
        });
        select(&mut system, given_up).await;
        self.hang_up();
        // The library's calls and its connection hold each other. Without this they would stay for ever,
        // and so would the replies that they are still to get.
        system.get_disconnector().now_or_never();
    }

    /// The other end's bootstrap capability, and the task that carries its calls.
    pub fn bootstrap<T: FromClientHook>(&self) -> (T, Task) {
        let mut system = RpcSystem::new(Box::new(self.clone()), None);
        let bootstrap = system.bootstrap(Side::Server);
        let transport = self.clone();
        let task = Task::spawn(async move {
            system.await.or_debug("a capnp-rpc connection has ended");
            transport.hang_up();
        });
        (bootstrap, task)
    }

    /// Changes whenever bytes arrive.
    pub fn receives(&self) -> u64 {
        self.0.heard.get()
    }

    pub fn is_open(&self) -> bool {
        !self.0.outbox.is_closed()
    }

    /// Why the other end would not have our credential, or the lack of one.
    pub fn refusal(&self) -> Option<gfs_schema::Error> {
        self.0.refusal.borrow().clone()
    }

    /// Waits until the caller has taken most of the replies so far.
    pub async fn room_to_reply(&self) {
        self.0.room_to_reply().await;
    }

    pub fn hang_up(&self) {
        self.0.stream.shutdown();
        self.0.outbox.abandon();
    }
}

impl Shared {
    fn account(&self) -> Option<&Arc<Account>> {
        self.pass.as_ref()?.account()
    }

    async fn room_to_reply(&self) {
        self.outbox.shrunk_to(usize::MAX, UNSENT_BYTES_MAX).await;
        if let Some(account) = self.account() {
            account.settled().await;
        }
    }

    /// Ends when the caller has long been silent, or has stopped taking replies. That is sooner if its
    /// other connections wait for it.
    async fn stuck_or_idle(&self) {
        let (mut stuck_for, mut idle_for) = (Duration::ZERO, Duration::ZERO);
        loop {
            let (sends, waiting) = (self.outbox.sends(), !self.outbox.is_empty());
            let heard = self.heard.get();
            gfs_host::sleep(STUCK_AFTER / 2).await;
            let is_silent = self.heard.get() == heard;
            idle_for = if is_silent { idle_for + STUCK_AFTER / 2 } else { Duration::ZERO };
            let is_stuck = waiting && self.outbox.sends() == sends;
            stuck_for = if is_stuck { stuck_for + STUCK_AFTER / 2 } else { Duration::ZERO };
            let holds_up_others =
                is_stuck && self.account().is_some_and(|it| it.has_too_much_unsent());
            if holds_up_others || stuck_for >= 6 * STUCK_AFTER || idle_for >= IDLE_AFTER {
                return;
            }
        }
    }

    async fn receive(&self) -> io::Result<Option<Incoming>> {
        let mut inbox = self.inbox.lock().await;
        if self.side == Side::Server {
            self.room_to_reply().await;
        }
        if !inbox.has_more().await? {
            return Ok(None);
        }
        let (mut bytes, size) = in_time(self.segment_table(&mut inbox)).await?;
        self.pass.iter().for_each(|pass| pass.touch());
        let charge = match self.account() {
            Some(account) => Some(account.receive(size).await),
            None => None,
        };
        let permit = match &self.bounds.budget {
            Some(budget) if size > STEP_BYTES => Some(
                budget.clone().acquire_many_owned(size as u32).await.expect("nobody closes it"),
            ),
            _ => None,
        };
        bytes.reserve_exact(size.min(STEP_BYTES));
        for start in (0..size).step_by(STEP_BYTES) {
            in_time(inbox.extend(&mut bytes, STEP_BYTES.min(size - start))).await?;
        }
        // The message is walked by the screen, the library and the server.
        let words = Some(size / 2 + 1024);
        let options = ReaderOptions { traversal_limit_in_words: words, nesting_limit: 24 };
        let segments = BufferSegments::new(bytes, options).map_err(malformed)?;
        Ok(Some(Incoming { message: Reader::new(segments, options), _permits: [charge, permit] }))
    }

    /// The table's bytes, and the size of the segments that follow.
    async fn segment_table(&self, inbox: &mut Inbox) -> io::Result<(Vec<u8>, usize)> {
        let more_segments = inbox.number().await?;
        if more_segments as usize >= SEGMENTS_MAX {
            let other =
                || malformed("this is not a Cap'n Proto message; a gfs server listens here");
            return Err(refusal_of_plain_caller(&more_segments.to_le_bytes()).unwrap_or_else(other));
        }
        let (mut table, mut size) = (more_segments.to_le_bytes().to_vec(), 0);
        for _ in 0..=more_segments {
            let words = inbox.number().await?;
            table.extend(words.to_le_bytes());
            size += u64::from(words) * 8;
            if size > self.bounds.message_bytes as u64 {
                return Err(malformed(format!(
                    "a message declares {size} bytes, and the limit is {}",
                    self.bounds.message_bytes
                )));
            }
        }
        let padding = table.len() % 8;
        inbox.extend(&mut table, padding).await?;
        Ok((table, size as usize))
    }
}

async fn in_time<T>(step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(STUCK_AFTER, step).await.map_err(|_| malformed("a message stopped halfway"))?
}

fn broken(error: io::Error) -> capnp::Error {
    match error.kind() {
        io::ErrorKind::InvalidData => capnp::Error::failed(error.to_string()),
        _ => capnp::Error::disconnected(error.to_string()),
    }
}

struct Incoming {
    message: Reader<BufferSegments<Vec<u8>>>,
    _permits: [Option<OwnedSemaphorePermit>; 2],
}

impl IncomingMessage for Incoming {
    fn get_body(&self) -> capnp::Result<any_pointer::Reader<'_>> {
        self.message.get_root()
    }
}

struct Outgoing {
    message: Builder<HeapAllocator>,
    shared: Rc<Shared>,
}

impl OutgoingMessage for Outgoing {
    fn get_body(&mut self) -> capnp::Result<any_pointer::Builder<'_>> {
        self.message.get_root()
    }

    fn get_body_as_reader(&self) -> capnp::Result<any_pointer::Reader<'_>> {
        self.message.get_root_as_reader()
    }

    fn send(self: Box<Self>) -> (Promise<(), capnp::Error>, Rc<Builder<HeapAllocator>>) {
        if let Ok(message) = self.message.get_root_as_reader() {
            self.shared.filter.borrow_mut().outgoing(message);
        }
        let bytes = capnp::serialize::write_message_to_words(&self.message);
        let owed = self.shared.account().map(|account| account.count_unsent(bytes.len()));
        self.shared.outbox.push(Lane::Control, vec![bytes.into()], owed);
        (Promise::ok(()), Rc::new(self.message))
    }

    fn take(self: Box<Self>) -> Builder<HeapAllocator> {
        self.message
    }

    fn size_in_words(&self) -> usize {
        self.message.size_in_words()
    }
}

impl capnp_rpc::Connection<Side> for Transport {
    fn get_peer_vat_id(&self) -> Side {
        if self.0.side == Side::Server { Side::Client } else { Side::Server }
    }

    fn new_outgoing_message(&mut self, words: u32) -> Box<dyn OutgoingMessage> {
        let allocator = HeapAllocator::new().first_segment_words(words.max(FIRST_SEGMENT_WORDS));
        Box::new(Outgoing { message: Builder::new(allocator), shared: self.0.clone() })
    }

    fn receive_incoming_message(
        &mut self,
    ) -> Promise<Option<Box<dyn IncomingMessage>>, capnp::Error> {
        let shared = self.0.clone();
        Promise::from_future(async move {
            let received = shared.receive().await.inspect_err(|error| {
                shared
                    .refusal
                    .replace(Some(failure(error)).filter(|it| it.code == ErrorCode::Denied));
            });
            let Some(incoming) = received.map_err(broken)? else { return Ok(None) };
            shared.filter.borrow_mut().incoming(incoming.message.get_root()?)?;
            Ok(Some(Box::new(incoming) as Box<dyn IncomingMessage>))
        })
    }

    fn shutdown(&mut self, _: capnp::Result<()>) -> Promise<(), capnp::Error> {
        self.0.outbox.close();
        Promise::ok(())
    }
}

impl VatNetwork<Side> for Transport {
    fn connect(&mut self, _: Side) -> Option<Box<dyn capnp_rpc::Connection<Side>>> {
        Some(Box::new(self.clone()))
    }

    fn accept(&mut self) -> Promise<Box<dyn capnp_rpc::Connection<Side>>, capnp::Error> {
        match self.0.side {
            Side::Server => Promise::ok(Box::new(self.clone())),
            Side::Client => Promise::from_future(std::future::pending()),
        }
    }

    fn drive_until_shutdown(&mut self) -> Promise<(), capnp::Error> {
        let shared = self.0.clone();
        Promise::from_future(
            async move { shared.outbox.run(&*shared.stream).await.map_err(broken) },
        )
    }
}
