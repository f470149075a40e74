//! Writes to a file whose bytes the master keeps.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::future::poll_fn;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use gfs_host::{Logged, timeout_at, wait_at_most};
use gfs_schema::FileId;

use super::intake::Intake;
use super::mutation::{Kind, Mutation};
use crate::session::{Session, backoff};
use crate::{ErrorKind, Result};

/// How long a small first write that nobody waits for is held, to see whether the file stays small.
const LINGER: Duration = Duration::from_millis(20);

/// The writes that were given up and may still reach the master, by file and sequence number. No
/// later change of this client goes to such a file until they are void.
#[derive(Default)]
pub struct TinyDoubts(RefCell<BTreeSet<(FileId, u64)>>);

/// Sends one open file's writes to the master, for as long as the file is tiny.
pub struct Tiny {
    pub file: FileId,
    /// The limit on a tiny file's size. It becomes 0 for good once the file is known to have had a
    /// chunk.
    pub bytes_max: u64,
}

impl Tiny {
    /// Keeps a large writer that starts with small writes from going through the master.
    pub async fn linger(&self, intake: &Intake) {
        if self.bytes_max > 0 {
            poll_fn(|context| intake.poll_any(context)).await;
            let urgent = poll_fn(|context| intake.poll_urgent(context, self.bytes_max));
            wait_at_most(LINGER, urgent).await;
        }
    }

    /// Returns false if the mutation must go to a chunk instead.
    pub async fn write(
        &mut self,
        session: &Rc<Session>,
        intake: &Intake,
        mutation: &mut Mutation,
    ) -> Result<bool> {
        let stays_tiny = mutation.ends_within(self.bytes_max) && intake.ends_within(self.bytes_max);
        let (Kind::Write(offset), true) = (&mutation.kind, stays_tiny) else { return Ok(false) };
        settle_doubts(session, self.file).await?;
        let write = (self.file, *offset, Bytes::from(mutation.data.finish().to_vec()));
        let sequence = session.master.next_sequence();
        let outcome = session.master.write_tiny(sequence, write, session.deadline()).await;
        match &outcome {
            Ok(false) => {
                tracing::debug!(event = "tiny_write_redirected", file = %self.file);
                self.bytes_max = 0;
            }
            Err(error) if error.kind() == ErrorKind::UnknownOutcome => {
                abandon(session, self.file, sequence).await;
            }
            _ => {}
        }
        outcome
    }
}

/// Returns once no write that this client gave up can land on the file.
pub async fn settle_doubts(session: &Session, file: FileId) -> Result<()> {
    let doubts = &session.tiny_doubts.0;
    let first = || doubts.borrow().range((file, 0)..=(file, u64::MAX)).next().copied();
    while let Some((_, sequence)) = first() {
        session.master.void_tiny_write(sequence, file, session.deadline()).await?;
        doubts.borrow_mut().remove(&(file, sequence));
    }
    Ok(())
}

/// Waits a little for the write to be void, which protects other clients too, and keeps trying for
/// as long as the client lives.
async fn abandon(session: &Rc<Session>, file: FileId, sequence: u64) {
    tracing::warn!(event = "tiny_write_abandoned", %file);
    session.tiny_doubts.0.borrow_mut().insert((file, sequence));
    match timeout_at(session.cleanup_deadline(), settle_doubts(session, file)).await {
        Ok(voided) => voided.or_debug("cannot void a tiny write yet"),
        Err(_) => tracing::debug!(%file, "the master has not voided a tiny write yet"),
    }
    let weak = Rc::downgrade(session);
    gfs_host::spawn(async move {
        let mut backoff = backoff();
        while let Some(session) = weak.upgrade()
            && settle_doubts(&session, file).await.is_err()
        {
            drop(session);
            backoff.pause().await;
        }
    });
}
