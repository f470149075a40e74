//! Holds the calls of those who wait for a lock, until the [`LockQueue`] gives them their turn.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use gfs_schema::master::{AwaitLockCall, AwaitLockReply, Lock, NodeRef};
use gfs_schema::{ErrorCode, FileId, Result, SessionId};

use super::lock_queue::{LockQueue, Place, Turn};
use crate::office::Office;
use crate::visitor::Visitor;

const WAIT_MAX: Duration = Duration::from_secs(5);

/// The master's own clock moves in steps that are too long for this.
fn clock() -> Duration {
    gfs_host::now().since_origin()
}

pub struct LockWaiters {
    office: Rc<Office>,
    queue: RefCell<LockQueue>,
}

impl LockWaiters {
    pub(super) fn new(office: Rc<Office>) -> Rc<Self> {
        Rc::new(Self { office, queue: RefCell::default() })
    }

    pub async fn await_lock(
        &self,
        visitor: &Visitor,
        call: AwaitLockCall,
    ) -> Result<AwaitLockReply> {
        let (AwaitLockCall { file, lock, wait_ms, leave }, session) = (call, visitor.session());
        if session == SessionId::NONE || lock.start > lock.last {
            return Err(
                ErrorCode::Invalid.because("a lock needs a lock session, and at least one byte")
            );
        }
        self.office.check_leading()?;
        self.office.log().confirm().await?;
        self.office.state().check(visitor.user()?, &NodeRef::Id(file), 0)?;
        self.office.state().sessions().check(session)?;
        if leave {
            self.queue.borrow_mut().leave(file, session, &lock);
            return Ok(AwaitLockReply::default());
        }
        let now = clock();
        let until = now + WAIT_MAX.min(Duration::from_millis(wait_ms.into()));
        let place = self.queue.borrow_mut().join(file, session, lock, (now, until))?;
        let has_turn = self.wait(place, until).await;
        let deadlock = !has_turn && self.closes_circle(place);
        if deadlock {
            tracing::debug!(event = "deadlock_found", %file);
            self.note_change(file, session, &lock);
        }
        Ok(AwaitLockReply { has_turn, deadlock })
    }

    /// Returns whether the turn has come.
    async fn wait(&self, place: Place, until: Duration) -> bool {
        loop {
            let now = clock();
            let turn = self.queue.borrow_mut().turn(place, self.office.state().sessions(), now);
            match turn {
                Some(Turn::Now) => return true,
                Some(Turn::Later(changed, at)) if now < until => {
                    gfs_host::wait_at_most(at.min(until) - now, changed.notified()).await
                }
                _ => return false,
            }
        }
    }

    fn closes_circle(&self, place: Place) -> bool {
        let (state, now) = (self.office.state(), clock());
        self.queue.borrow().closes_circle(place, state.sessions(), now)
    }

    /// Called when an owner has taken or dropped this lock, or must not wait for it.
    pub(super) fn note_change(&self, file: FileId, session: SessionId, lock: &Lock) {
        self.queue.borrow_mut().remove(file, session, lock);
    }

    /// Called when the locks of an ended session may have gone.
    pub(super) fn wake_all(&self) {
        self.queue.borrow().wake_all();
    }

    pub(super) fn drop_expired(&self) {
        self.queue.borrow_mut().drop_expired(clock());
    }
}
