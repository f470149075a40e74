//! Writes to a small file that need no lease: the master keeps a tiny file's bytes, and a file that is
//! written from its start is staged as one chunk.

use std::future::poll_fn;
use std::rc::Rc;
use std::time::Duration;

use gfs_host::{timeout, wait_at_most};
use gfs_schema::master::{Change, ChangeReply, NodeRef};
use gfs_schema::{FileId, Payload};

use super::data::Data;
use super::intake::Intake;
use super::mutation::{Kind, Mutation};
use super::voiding;
use crate::budget::Charge;
use crate::session::Session;
use crate::{ErrorKind, Result, staging};

/// How long a small write that nobody waits for is held, to see whether the file stays small.
const LINGER: Duration = Duration::from_millis(20);
/// How long a tiny file's bytes are kept in memory for a write that may follow them.
const KEEP: Duration = Duration::from_millis(250);
/// Nothing reserves room for a staged chunk. So writes count on it only if the quota has this many times
/// the room, which others are unlikely to take before the chunk is attached.
const ROOM_MARGIN: u64 = 64;

/// The sizes up to which a file needs no lease. The first is 0 once it is known to have had a chunk.
#[derive(Clone, Copy, Default)]
pub struct Limits {
    pub tiny_bytes: u64,
    pub staged_bytes: u64,
}

/// All that the file holds, if nobody else has written to it. The master checks that.
#[derive(Default)]
struct Contents {
    bytes: Payload,
    _memory: Option<Charge>,
}

pub struct SmallFile {
    session: Rc<Session>,
    file: FileId,
    limits: Limits,
    contents: Option<Contents>,
}

impl SmallFile {
    /// A file that may be tiny is taken to be empty.
    pub fn new(session: Rc<Session>, file: FileId, limits: Limits) -> Self {
        Self { session, file, limits, contents: (limits.tiny_bytes > 0).then(Contents::default) }
    }

    pub fn note_lease(&mut self) {
        (self.limits.tiny_bytes, self.contents) = (0, None);
    }

    pub fn note_reshape(&mut self, is_emptied: bool) {
        self.contents = is_emptied.then(Contents::default);
    }

    fn staged_bytes_max(&self) -> u64 {
        let may_stage = self.contents.is_some() && self.session.master.has_level(2);
        if may_stage { self.limits.staged_bytes } else { 0 }
    }

    /// Waits for the next item. It keeps a large writer that starts with small writes from sending those
    /// on their own.
    pub async fn linger(&mut self, intake: &Intake) {
        let any = || poll_fn(|context| intake.poll_any(context));
        let has_bytes = self.contents.as_ref().is_some_and(|it| !it.bytes.is_empty());
        if has_bytes && timeout(KEEP, any()).await.is_err() {
            self.contents = None;
            intake.update_room(|room| room.limit_unleased(self.limits.tiny_bytes));
        }
        let end = self.limits.tiny_bytes.max(self.staged_bytes_max());
        if end > 0 {
            any().await;
            wait_at_most(LINGER, poll_fn(|context| intake.poll_urgent(context, end))).await;
        }
    }

    /// Returns false if the mutation needs a lease.
    pub async fn write(&mut self, intake: &Intake, mutation: &mut Mutation) -> Result<bool> {
        let Kind::Write(offset) = mutation.kind else { return Ok(false) };
        let (tiny_bytes, staged_bytes) = (self.limits.tiny_bytes, self.staged_bytes_max());
        let old = self.contents.take().filter(|it| it.bytes.len() == offset);
        let data = mutation.data.finish().clone();
        let mut reply = None;
        if mutation.ends_within(tiny_bytes) && intake.ends_within(tiny_bytes) {
            let write = Change::WriteTiny { file: self.file, offset, data: data.to_vec().into() };
            reply = self.send(write).await?;
            if reply.is_none() {
                tracing::debug!(event = "tiny_write_redirected", file = %self.file);
                self.limits.tiny_bytes = 0;
            } else if let Some(mut contents) = old {
                contents.bytes.append(data);
                self.keep(contents);
            }
        } else if let Some(old) = old
            && mutation.ends_within(staged_bytes)
            && !intake.has_mutations()
        {
            reply = self.stage(old, data).await?;
        }
        let Some(ChangeReply { room_bytes, .. }) = reply else { return Ok(false) };
        let (tiny_bytes, staged_bytes) = (self.limits.tiny_bytes, self.staged_bytes_max());
        let end = match room_bytes {
            _ if room_bytes / ROOM_MARGIN >= staged_bytes && staged_bytes > 0 => staged_bytes,
            _ if room_bytes >= tiny_bytes => tiny_bytes,
            _ => 0,
        };
        intake.update_room(|room| room.note_unleased(end));
        Ok(true)
    }

    /// A file is staged only once. Replacing that chunk would take it from any backup that names it.
    async fn stage(&mut self, old: Contents, more: Payload) -> Result<Option<ChangeReply>> {
        let (file, tiny, mut bytes) = (self.file, old.bytes.to_vec().into(), old.bytes);
        bytes.append(more);
        let Some(chunk) = staging::stage(&self.session, NodeRef::Id(file), bytes).await else {
            return Ok(None);
        };
        let reply = self.send(Change::WriteStaged { file, chunk, tiny }).await?;
        if reply.is_some() {
            self.limits.tiny_bytes = 0;
        } else {
            tracing::debug!(event = "staged_chunk_refused");
            self.session.tickets.discard();
        }
        Ok(reply)
    }

    /// Keeps them if the client has memory to spare.
    fn keep(&mut self, contents: Contents) {
        let buffers =
            contents.bytes.pieces().iter().map(|it| Data::footprint_bytes(it.bytes.len()));
        let memory = self.session.write_budget.try_charge(buffers.sum());
        self.contents = memory.map(|memory| Contents { _memory: Some(memory), ..contents });
    }

    async fn send(&self, write: Change) -> Result<Option<ChangeReply>> {
        let session = &self.session;
        voiding::settle_doubts(session, self.file).await?;
        let sequence = session.master.next_sequence();
        let outcome = session.master.store(sequence, write, session.deadline()).await;
        if outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::UnknownOutcome) {
            voiding::abandon(session, self.file, sequence).await;
        }
        outcome
    }
}
