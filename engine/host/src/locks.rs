//! Fair read-write locks by key, for the tasks of one thread. A lock takes memory only while
//! somebody holds it or waits for it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A reader takes one permit, and a writer takes all of them.
const PERMITS: u32 = 1 << 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    Shared,
    Exclusive,
}

/// Each holder and waiter has a reference to its semaphore, and the last one removes it.
pub struct Locks<K>(RefCell<BTreeMap<K, Arc<Semaphore>>>);

impl<K> Default for Locks<K> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

/// Holds the lock of one key until it is dropped. `L` is how it refers to its [`Locks`].
pub struct Guard<K: Ord, L: Deref<Target = Locks<K>>> {
    locks: L,
    key: K,
    permit: Option<OwnedSemaphorePermit>,
}

pub type Held<'a, K> = Guard<K, &'a Locks<K>>;
/// A guard that borrows nothing, so that it can move to another task.
pub type OwnedHeld<K> = Guard<K, Rc<Locks<K>>>;

impl<K: Ord + Copy> Locks<K> {
    /// Waits for the lock. Callers get it in the order in which they asked.
    pub async fn take(&self, key: K, mode: Mode) -> Held<'_, K> {
        Guard::acquire(self, key, mode).await
    }

    pub async fn take_owned(self: &Rc<Self>, key: K, mode: Mode) -> OwnedHeld<K> {
        Guard::acquire(self.clone(), key, mode).await
    }

    pub async fn exclusive(&self, key: K) -> Held<'_, K> {
        self.take(key, Mode::Exclusive).await
    }

    /// Whether somebody holds the lock or waits for it.
    pub fn is_taken(&self, key: K) -> bool {
        self.0.borrow().contains_key(&key)
    }

    /// The keys that somebody holds or waits for.
    pub fn taken(&self) -> Vec<K> {
        self.0.borrow().keys().copied().collect()
    }
}

impl<K: Ord + Copy, L: Deref<Target = Locks<K>>> Guard<K, L> {
    async fn acquire(locks: L, key: K, mode: Mode) -> Self {
        // The guard is made before the wait, so that a caller who gives up leaves no entry behind.
        let mut guard = Self { locks, key, permit: None };
        let new = || Arc::new(Semaphore::new(PERMITS as usize));
        let semaphore = guard.locks.0.borrow_mut().entry(key).or_insert_with(new).clone();
        let permits = if mode == Mode::Shared { 1 } else { PERMITS };
        let permit = semaphore.acquire_many_owned(permits).await;
        guard.permit = Some(permit.expect("nobody closes a lock's semaphore"));
        guard
    }

    pub fn key(&self) -> K {
        self.key
    }
}

impl<K: Ord, L: Deref<Target = Locks<K>>> Drop for Guard<K, L> {
    fn drop(&mut self) {
        self.permit = None;
        let mut locks = self.locks.0.borrow_mut();
        if locks.get(&self.key).is_some_and(|lock| Arc::strong_count(lock) == 1) {
            locks.remove(&self.key);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_writer_waits_for_readers_and_an_unused_lock_takes_no_memory() {
        let locks = Locks::default();
        let readers = [(); 2].map(|()| locks.take(1, Mode::Shared).now_or_never().unwrap());
        assert!(locks.exclusive(1).now_or_never().is_none());
        assert!(locks.exclusive(2).now_or_never().is_some());
        drop(readers);
        assert!(!locks.is_taken(1) && !locks.is_taken(2));
        assert!(locks.exclusive(1).now_or_never().is_some());
    }

    #[test]
    fn a_reader_does_not_pass_a_waiting_writer_and_one_that_gives_up_leaves_nothing() {
        let locks = Rc::new(Locks::default());
        let reader = locks.take_owned(1, Mode::Shared).now_or_never().unwrap();
        let mut writer = Box::pin(locks.exclusive(1));
        assert!((&mut writer).now_or_never().is_none());
        assert!(locks.take(1, Mode::Shared).now_or_never().is_none());
        drop(reader);
        assert_eq!(locks.taken(), [1]);
        drop(writer);
        assert!(!locks.is_taken(1));
    }
}
