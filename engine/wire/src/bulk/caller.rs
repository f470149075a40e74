//! The serving end of a bulk connection.

use std::any::Any;
use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use gfs_host::net::Stream;
use gfs_host::{Task, sleep, timeout};
use gfs_schema::bulk::{Answer, Part, Reply, Request};
use gfs_schema::{ErrorCode, Payload, Result};
use tokio::sync::Notify;

use super::{Hello, frame};
use crate::inbox::{Inbox, ReceivedBytes};
use crate::outbox::{Lane, Outbox};
use crate::requests::Entry;
use crate::{IDLE_AFTER, Pass, STUCK_AFTER};

/// No request is read while more replies than this wait to be sent.
const UNSENT_REPLIES_MAX: usize = 1024;
const PULSE_MIN: Duration = Duration::from_millis(5);

/// Gives requests one at a time. After each, take its payload or skip it.
pub struct Caller {
    inbox: Inbox,
    shared: Rc<Shared>,
    _tasks: [Task; 2],
}

struct Shared {
    stream: Rc<dyn Stream>,
    outbox: Outbox,
    unanswered: Cell<usize>,
    mid_frame: Cell<bool>,
    active: Notify,
    pass: Arc<Pass>,
}

/// The right to answer one request.
pub struct Responder {
    id: u64,
    shared: Rc<Shared>,
    entry: Option<Box<Entry>>,
}

impl Caller {
    /// Answers the caller's `hello`.
    pub fn new(stream: Box<dyn Stream>, hello: Hello, shards: usize, pass: Arc<Pass>) -> Self {
        let shared = Rc::new(Shared {
            stream: stream.into(),
            outbox: Outbox::default(),
            unanswered: Cell::new(0),
            mid_frame: Cell::new(false),
            active: Notify::new(),
            pass,
        });
        let greeting = Hello { shard: shards as u32, pulse_ms: 0 };
        shared.outbox.push(Lane::Control, vec![greeting.encode()], None);
        let inbox = Inbox::new(shared.stream.clone(), &[]);
        let pulse = Duration::from_millis(hello.pulse_ms.into()).clamp(PULSE_MIN, STUCK_AFTER / 4);
        let tasks = [
            Task::spawn(shared.clone().send()),
            Task::spawn(shared.clone().watch(inbox.heard(), pulse)),
        ];
        Self { inbox, shared, _tasks: tasks }
    }

    /// The next request and the size of its payload, or `None` when the caller has left.
    pub async fn request(&mut self) -> io::Result<Option<(Request, u64)>> {
        loop {
            self.shared.mid_frame.set(false);
            self.shared.outbox.shrunk_to(UNSENT_REPLIES_MAX, usize::MAX).await;
            if !self.inbox.has_more().await? {
                return Ok(None);
            }
            let account = self.shared.pass.account();
            if let Some(account) = account {
                account.settled().await;
            }
            self.shared.pass.touch();
            self.shared.mid_frame.set(true);
            self.shared.active.notify_one();
            if let Some(request) =
                frame::header::<Request>(&mut self.inbox, account.map(Arc::as_ref)).await?
            {
                let bytes = frame::payload_bytes(&request.parts)?;
                return Ok(Some((request, bytes)));
            }
        }
    }

    /// The next of the request's parts.
    pub async fn payload(&mut self, parts: &[Part]) -> io::Result<Payload> {
        frame::payload(&mut self.inbox, parts).await
    }

    pub async fn skip_payload(&mut self, bytes: u64) -> io::Result<()> {
        self.inbox.skip(bytes as usize).await
    }

    /// The responder for the request with this id. A request with the id 0 wants no answer.
    pub fn responder(&self, id: u64) -> Responder {
        self.shared.unanswered.update(|count| count + 1);
        Responder { id, shared: self.shared.clone(), entry: None }
    }

    /// The number of responders that are still out.
    pub fn unanswered(&self) -> usize {
        self.shared.unanswered.get()
    }

    /// Tells the caller why it is dropped.
    pub async fn refuse(self, cause: &io::Error) {
        let answer = Answer::Error(ErrorCode::Invalid.because(cause));
        let frame = frame::encode(&Reply { id: 0, answer, parts: Vec::new() }, Payload::default());
        self.shared.outbox.push(Lane::Control, frame, None);
        self.shared.outbox.shrunk_to(0, 0).await;
    }
}

impl Drop for Caller {
    fn drop(&mut self) {
        self.shared.hang_up();
    }
}

impl Shared {
    fn hang_up(&self) {
        self.stream.shutdown();
        self.outbox.abandon();
    }

    async fn send(self: Rc<Self>) {
        if self.outbox.run(&*self.stream).await.is_err() {
            self.hang_up();
        }
    }

    /// Sends pulses while there is work, and drops a caller that is stuck or gone.
    async fn watch(self: Rc<Self>, heard: ReceivedBytes, pulse: Duration) {
        let (mut deaf, mut mute) = (Duration::ZERO, Duration::ZERO);
        while deaf < STUCK_AFTER && mute < STUCK_AFTER {
            if self.unanswered.get() == 0 && !self.mid_frame.get() && self.outbox.is_empty() {
                (deaf, mute) = (Duration::ZERO, Duration::ZERO);
                if timeout(IDLE_AFTER, self.active.notified()).await.is_err() {
                    return self.hang_up();
                }
            }
            let (receives, sends) = (heard.get(), self.outbox.sends());
            sleep(pulse).await;
            let (received, sent) = (heard.get() != receives, self.outbox.sends() != sends);
            mute = if self.mid_frame.get() && !received { mute + pulse } else { Duration::ZERO };
            deaf = if !self.outbox.is_empty() && !sent { deaf + pulse } else { Duration::ZERO };
            if !sent && self.outbox.is_empty() && (received || self.unanswered.get() > 0) {
                self.outbox.push(Lane::Control, frame::pulse(), None);
            }
        }
        tracing::debug!(event = "caller_stuck");
        self.hang_up();
    }
}

impl Responder {
    /// Has the answer end `entry`. A request that wants none has succeeded unless it gets one.
    #[must_use]
    pub fn noting(mut self, mut entry: Entry) -> Self {
        if self.id == 0 {
            entry.end(&Ok(()));
        }
        self.entry = Some(Box::new(entry));
        self
    }

    /// Whether a reply could still reach the caller.
    pub fn is_wanted(&self) -> bool {
        self.id != 0 && !self.shared.outbox.is_closed()
    }

    pub fn answer(self, outcome: Result<Answer>) {
        self.send(outcome.unwrap_or_else(Answer::Error), Payload::default(), None);
    }

    /// `held` is dropped once the data has left.
    pub fn answer_with_data(self, answer: Answer, data: Payload, held: impl Any) {
        self.send(answer, data, Some(Box::new(held)));
    }

    fn send(mut self, answer: Answer, data: Payload, held: Option<Box<dyn Any>>) {
        if let Some(entry) = &mut self.entry {
            entry.end(&if let Answer::Error(error) = &answer {
                Err(error.clone())
            } else {
                Ok(())
            });
            match &answer {
                Answer::Placed(placed) => entry.subject.offset = Some(placed.offset),
                _ if held.is_some() => entry.subject.bytes = data.len(),
                _ => {}
            }
        }
        if self.is_wanted() {
            let lane = if data.is_empty() { Lane::Control } else { Lane::Data };
            let reply = Reply { id: self.id, answer, parts: frame::parts_of(&data) };
            let frame = frame::encode(&reply, data);
            let held =
                held.or_else(|| Some(self.shared.pass.account()?.count_unsent(frame[0].len())));
            self.shared.outbox.push(lane, frame, held);
        }
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        self.shared.unanswered.update(|count| count - 1);
    }
}
