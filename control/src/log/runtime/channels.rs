//! tokio's queues and lock, which need no runtime, under openraft's traits.

use std::ops::RangeInclusive;

use openraft::async_runtime as raft;
use tokio::sync::{Semaphore, mpsc, oneshot};

pub struct Channels;
pub struct Sender<T>(mpsc::Sender<T>);
pub struct WeakSender<T>(mpsc::WeakSender<T>);
pub struct Receiver<T>(mpsc::Receiver<T>);
pub struct OneshotSender<T>(oneshot::Sender<T>);
pub struct Mutex<T>(tokio::sync::Mutex<T>);

impl raft::Mpsc for Channels {
    type Sender<T> = Sender<T>;
    type Receiver<T> = Receiver<T>;
    type WeakSender<T> = WeakSender<T>;

    fn channel<T>(capacity: usize) -> (Sender<T>, Receiver<T>) {
        let (sender, receiver) = mpsc::channel(capacity);
        (Sender(sender), Receiver(receiver))
    }

    fn buffer_size_range() -> RangeInclusive<usize> {
        1..=Semaphore::MAX_PERMITS
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Clone for WeakSender<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> raft::MpscSender<Channels, T> for Sender<T> {
    async fn send(&self, message: T) -> Result<(), raft::SendError<T>> {
        self.0.send(message).await.map_err(|refused| raft::SendError(refused.0))
    }

    fn downgrade(&self) -> WeakSender<T> {
        WeakSender(self.0.downgrade())
    }
}

impl<T> raft::MpscWeakSender<Channels, T> for WeakSender<T> {
    fn upgrade(&self) -> Option<Sender<T>> {
        self.0.upgrade().map(Sender)
    }
}

impl<T> raft::MpscReceiver<T> for Receiver<T> {
    async fn recv(&mut self) -> Option<T> {
        self.0.recv().await
    }

    fn try_recv(&mut self) -> Result<T, raft::TryRecvError> {
        self.0.try_recv().map_err(|error| match error {
            mpsc::error::TryRecvError::Empty => raft::TryRecvError::Empty,
            mpsc::error::TryRecvError::Disconnected => raft::TryRecvError::Disconnected,
        })
    }
}

impl raft::Oneshot for Channels {
    type Sender<T> = OneshotSender<T>;
    type Receiver<T> = oneshot::Receiver<T>;
    type ReceiverError = oneshot::error::RecvError;

    fn channel<T>() -> (OneshotSender<T>, oneshot::Receiver<T>) {
        let (sender, receiver) = oneshot::channel();
        (OneshotSender(sender), receiver)
    }
}

impl<T> raft::OneshotSender<T> for OneshotSender<T> {
    fn send(self, message: T) -> Result<(), T> {
        self.0.send(message)
    }
}

impl<T: 'static> raft::Mutex<T> for Mutex<T> {
    type Guard<'a> = tokio::sync::MutexGuard<'a, T>;

    fn new(value: T) -> Self {
        Self(tokio::sync::Mutex::new(value))
    }

    fn lock(&self) -> impl Future<Output = Self::Guard<'_>> {
        self.0.lock()
    }
}
