//! A value that tasks can wait on. Unlike tokio's, it wakes them in a repeatable order.

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;

use openraft::async_runtime::watch::{RecvError, SendError, Watch, WatchReceiver, WatchSender};
use tokio::sync::Notify;

pub struct Watches;

struct Shared<T> {
    value: RefCell<T>,
    changes: Cell<u64>,
    senders: Cell<usize>,
    wake: Notify,
}

pub struct Sender<T>(Rc<Shared<T>>);

pub struct Receiver<T> {
    shared: Rc<Shared<T>>,
    changes_seen: u64,
}

impl Watch for Watches {
    type Sender<T> = Sender<T>;
    type Receiver<T> = Receiver<T>;
    type Ref<'a, T: 'a> = Ref<'a, T>;

    fn channel<T>(value: T) -> (Sender<T>, Receiver<T>) {
        let sender = Sender::new(value);
        let receiver = sender.subscribe();
        (sender, receiver)
    }
}

impl<T> Sender<T> {
    pub fn new(value: T) -> Self {
        let (changes, senders) = (Cell::new(0), Cell::new(1));
        Self(Rc::new(Shared { value: RefCell::new(value), changes, senders, wake: Notify::new() }))
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        self.0.senders.update(|count| count + 1);
        Self(self.0.clone())
    }
}

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        self.0.senders.update(|count| count - 1);
        if self.0.senders.get() == 0 {
            self.0.wake.notify_waiters();
        }
    }
}

impl<T> WatchSender<Watches, T> for Sender<T> {
    fn send(&self, value: T) -> Result<(), SendError<T>> {
        let receivers = Rc::strong_count(&self.0) - self.0.senders.get();
        if receivers == 0 {
            return Err(SendError(value));
        }
        self.send_if_modified(|old| {
            *old = value;
            true
        });
        Ok(())
    }

    fn send_if_modified<F: FnOnce(&mut T) -> bool>(&self, modify: F) -> bool {
        let modified = modify(&mut self.0.value.borrow_mut());
        if modified {
            self.0.changes.update(|count| count + 1);
            self.0.wake.notify_waiters();
        }
        modified
    }

    fn borrow_watched(&self) -> Ref<'_, T> {
        self.0.value.borrow()
    }

    fn subscribe(&self) -> Receiver<T> {
        Receiver { shared: self.0.clone(), changes_seen: self.0.changes.get() }
    }
}

impl<T> Clone for Receiver<T> {
    fn clone(&self) -> Self {
        Self { shared: self.shared.clone(), changes_seen: self.changes_seen }
    }
}

impl<T> WatchReceiver<Watches, T> for Receiver<T> {
    async fn changed(&mut self) -> Result<(), RecvError> {
        while self.changes_seen == self.shared.changes.get() {
            if self.shared.senders.get() == 0 {
                return Err(RecvError(()));
            }
            self.shared.wake.notified().await;
        }
        self.changes_seen = self.shared.changes.get();
        Ok(())
    }

    fn borrow_watched(&self) -> Ref<'_, T> {
        self.shared.value.borrow()
    }

    fn borrow_and_update(&mut self) -> Ref<'_, T> {
        self.changes_seen = self.shared.changes.get();
        self.shared.value.borrow()
    }
}
