//! Read-write locks that exist only while somebody holds them or waits for them (§4.1).

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const READERS_MAX: u32 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    Shared,
    Exclusive,
}

pub struct Locks<K>(RefCell<BTreeMap<K, Arc<Semaphore>>>);

impl<K> Default for Locks<K> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

pub struct Held<'a, K: Ord> {
    locks: &'a Locks<K>,
    key: K,
    permit: Option<OwnedSemaphorePermit>,
}

impl<K: Ord + Copy> Locks<K> {
    pub async fn exclusive(&self, key: K) -> Held<'_, K> {
        self.take(key, Mode::Exclusive).await
    }

    pub fn is_taken(&self, key: K) -> bool {
        self.0.borrow().contains_key(&key)
    }

    /// The keys that somebody holds or waits for.
    pub fn taken(&self) -> Vec<K> {
        self.0.borrow().keys().copied().collect()
    }

    /// First come, first served.
    pub async fn take(&self, key: K, mode: Mode) -> Held<'_, K> {
        let permits = if mode == Mode::Shared { 1 } else { READERS_MAX };
        let mut held = Held { locks: self, key, permit: None };
        let new = || Arc::new(Semaphore::new(READERS_MAX as usize));
        let lock = self.0.borrow_mut().entry(key).or_insert_with(new).clone();
        held.permit = lock.acquire_many_owned(permits).await.ok();
        held
    }
}

impl<K: Ord> Drop for Held<'_, K> {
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
}
