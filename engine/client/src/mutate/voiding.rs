//! Keeps a tiny or staged write that was given up from landing on a later one, by using up its request id.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use gfs_host::{Logged, timeout_at};
use gfs_schema::FileId;

use crate::Result;
use crate::session::{Session, backoff};

/// The writes that were given up and may still reach the master, by file and sequence number. No
/// later change of this client goes to such a file until they are void.
#[derive(Default)]
pub struct TinyDoubts(RefCell<BTreeSet<(FileId, u64)>>);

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
pub async fn abandon(session: &Rc<Session>, file: FileId, sequence: u64) {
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
