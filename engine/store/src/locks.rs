//! Fair read-write locks by chunk handle, which exist only while they are held or awaited.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use gfs_schema::ChunkHandle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A reader takes one permit and a writer all.
const PERMITS: u32 = 1 << 24;

/// The number of its holders and waiters, and its permits.
type Lock = (usize, Arc<Semaphore>);

#[derive(Clone, Default)]
pub struct Locks(Rc<RefCell<BTreeMap<ChunkHandle, Lock>>>);

/// A place at a lock, from the time that it is asked for.
pub struct Held {
    locks: Locks,
    handle: ChunkHandle,
    permit: Option<OwnedSemaphorePermit>,
}

impl Locks {
    pub async fn shared(&self, handle: ChunkHandle) -> Held {
        self.acquire(handle, 1).await
    }

    pub async fn exclusive(&self, handle: ChunkHandle) -> Held {
        self.acquire(handle, PERMITS).await
    }

    pub fn is_in_use(&self, handle: ChunkHandle) -> bool {
        self.0.borrow().contains_key(&handle)
    }

    async fn acquire(&self, handle: ChunkHandle, permits: u32) -> Held {
        let semaphore = {
            let mut locks = self.0.borrow_mut();
            let new = || (0, Arc::new(Semaphore::new(PERMITS as usize)));
            let (users, semaphore) = locks.entry(handle).or_insert_with(new);
            *users += 1;
            semaphore.clone()
        };
        let mut held = Held { locks: self.clone(), handle, permit: None };
        held.permit = Some(semaphore.acquire_many_owned(permits).await.expect("never closed"));
        held
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        let mut locks = self.locks.0.borrow_mut();
        let (users, _) = locks.get_mut(&self.handle).expect("a lock outlives its users");
        *users -= 1;
        if *users == 0 {
            locks.remove(&self.handle);
        }
    }
}
