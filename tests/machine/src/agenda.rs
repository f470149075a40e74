//! Virtual time, and what is due to happen in it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use crate::world::Universe;

/// The time, then the order of entry.
type Key = (u64, u64);

enum Action {
    Wake(Waker),
    Call(Box<dyn FnOnce()>),
}

#[derive(Default)]
pub(crate) struct Agenda {
    now_ns: Cell<u64>,
    entered: Cell<u64>,
    actions: RefCell<BTreeMap<Key, Action>>,
}

pub(crate) fn nanos(span: Duration) -> u64 {
    span.as_nanos().try_into().unwrap_or(u64::MAX)
}

impl Agenda {
    pub fn now_ns(&self) -> u64 {
        self.now_ns.get()
    }

    pub fn advance_to(&self, time_ns: u64) {
        self.now_ns.set(self.now_ns().max(time_ns));
    }

    pub fn call_after(&self, delay_ns: u64, action: impl FnOnce() + 'static) {
        self.enter(self.now_ns().saturating_add(delay_ns), Action::Call(Box::new(action)));
    }

    fn enter(&self, time_ns: u64, action: Action) -> Key {
        let key = (time_ns, self.entered.replace(self.entered.get() + 1));
        self.actions.borrow_mut().insert(key, action);
        key
    }

    pub fn next_ns(&self) -> Option<u64> {
        self.actions.borrow().first_key_value().map(|(key, _)| key.0)
    }

    pub fn run_due(&self) {
        while self.next_ns().is_some_and(|time_ns| time_ns <= self.now_ns()) {
            let (_, action) = self.actions.borrow_mut().pop_first().expect("one is due");
            match action {
                Action::Wake(waker) => waker.wake(),
                Action::Call(call) => call(),
            }
        }
    }

    pub fn clear(&self) {
        drop(self.actions.take());
    }
}

/// Ends at a point in true time.
pub(crate) struct Timer {
    universe: Rc<Universe>,
    time_ns: u64,
    key: Option<Key>,
}

impl Timer {
    pub fn after(universe: &Rc<Universe>, delay_ns: u64) -> Self {
        let time_ns = universe.agenda.now_ns().saturating_add(delay_ns);
        Self { universe: universe.clone(), time_ns, key: None }
    }
}

impl Future for Timer {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        let this = self.get_mut();
        let agenda = &this.universe.agenda;
        if agenda.now_ns() >= this.time_ns {
            return Poll::Ready(());
        }
        match this.key {
            None => {
                this.key = Some(agenda.enter(this.time_ns, Action::Wake(context.waker().clone())));
            }
            Some(key) => {
                if let Some(Action::Wake(waker)) = agenda.actions.borrow_mut().get_mut(&key) {
                    waker.clone_from(context.waker());
                }
            }
        }
        Poll::Pending
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        if let Some(key) = self.key {
            self.universe.agenda.actions.borrow_mut().remove(&key);
        }
    }
}
