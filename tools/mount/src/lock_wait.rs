//! Waiting for a lock. The master keeps the waiters in order, and answers each when its turn comes.

use std::sync::Arc;
use std::time::Duration;

use fuser::Errno;
use fuser::asynchronous::{RequestContext, Result};
use gfs_client::{ErrorKind, FileId, Lock};

use crate::clients::Caller;
use crate::convert::errno_but;
use crate::interrupt::unless_killed;
use crate::shared::Shared;

/// How long one call to the master waits. A deadlock is looked for at its end.
const CALL_TIME: Duration = Duration::from_secs(1);

/// One request's place among a file's waiters.
pub struct LockWait {
    shared: Arc<Shared>,
    caller: Caller,
    file: FileId,
    lock: Lock,
}

impl LockWait {
    pub fn new(shared: Arc<Shared>, caller: Caller, file: FileId, lock: Lock) -> Self {
        Self { shared, caller, file, lock }
    }

    /// Returns when the lock should be asked for. Any signal ends a wait for others, and the kernel
    /// restarts the call if the program wishes. Only a fatal one ends the call for a lock that is free.
    pub async fn until_turn(&self, context: &RequestContext) -> Result<()> {
        let mut has_turn = unless_killed(context, self.ask(Duration::ZERO)).await?;
        while !has_turn {
            has_turn = context.interruptible(self.ask(CALL_TIME)).await??;
        }
        Ok(())
    }

    async fn ask(&self, patience: Duration) -> Result<bool> {
        let errno = errno_but([
            (ErrorKind::Deadlock, Errno::EDEADLK),
            (ErrorKind::TooLarge, Errno::ENOLCK),
        ]);
        loop {
            let session = self.shared.session.id();
            let client = self.shared.clients.get(&self.caller, session).await?;
            match client.await_lock(self.file, self.lock, patience).await {
                Err(error) if error.kind() == ErrorKind::SessionEnded => {
                    self.shared.session.replace(session).await.map_err(&errno)?
                }
                outcome => return outcome.map_err(&errno),
            }
        }
    }

    /// Lets others pass, in the background. A call that the kernel restarts gets its place back.
    pub fn give_up(self) {
        tokio::spawn(async move {
            let client = self.shared.clients.get(&self.caller, self.shared.session.id()).await?;
            if let Err(error) = client.stop_awaiting_lock(self.file, self.lock).await {
                tracing::debug!(event = "lock_wait_not_ended", %error);
            }
            Result::Ok(())
        });
    }
}
