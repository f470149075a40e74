//! Keeps a process that has lost a lock from going on as if it held it.
//!
//! All that a holder changes travels under the lock's session, which the master refuses once it has
//! ended. Other processes use no session, and carry on. A process relies on a lock if it or an ancestor
//! has taken it, or has inherited a descriptor of the locked file.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fuser::Errno;
use fuser::asynchronous::{RequestContext, Result};
use gfs_client::{Client, FileId, SessionId};

use crate::clients::Caller;
use crate::convert::errno;
use crate::holders::Acquisition;
use crate::interrupt::{killed, unless_killed};
use crate::process::{Ancestor, Status, descriptors};
use crate::shared::{Shared, io_error, locked};

/// How long what was read from `/proc` is used. A process never gains an ancestor or an inherited
/// descriptor, but another process can get its id.
const KEPT_TIME: Duration = Duration::from_secs(1);

/// The files that a process has more descriptors of than it has opened itself.
enum Inherited {
    These(BTreeSet<FileId>),
    /// This mount has no right to see them.
    Unknown,
}

/// What has lately been read from `/proc`.
#[derive(Default)]
pub struct Processes {
    since: Option<Instant>,
    /// The key is a thread id.
    ancestries: BTreeMap<u32, Arc<[Ancestor]>>,
    inherited: BTreeMap<u32, Inherited>,
}

pub fn lock_was_lost() -> Errno {
    io_error("a lock was lost with its session: unlock or close its file, and open that again")
}

impl Shared {
    fn inherited_by(&self, process: u32) -> Inherited {
        let counts = match descriptors(process, self.device.get().map_or("", String::as_str)) {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => return Inherited::Unknown,
            // Any other error means that the process has ended.
            counts => counts.unwrap_or_default(),
        };
        let mut files = BTreeSet::new();
        for (ino, count) in counts {
            let Some(id) = ino.map(FileId) else { return Inherited::Unknown };
            if count > self.handles.of(id).iter().filter(|it| it.opener() == process).count() {
                files.insert(id);
            }
        }
        Inherited::These(files)
    }

    /// Whether the thread relies on the lock of `file` that this `acquisition` took.
    pub fn relies_on(&self, thread: u32, file: FileId, acquisition: &Acquisition) -> bool {
        if acquisition.processes.contains(&thread) {
            return true;
        }
        let mut known = locked(&self.processes);
        if known.since.is_none_or(|it| it.elapsed() > KEPT_TIME) {
            *known = Processes { since: Some(Instant::now()), ..Processes::default() };
        }
        let ancestry = known
            .ancestries
            .entry(thread)
            .or_insert_with(|| Status::of(thread).ancestry().into())
            .clone();
        if ancestry.iter().any(|it| acquisition.processes.contains(&it.process)) {
            return true;
        }
        // Ancestors in other sessions are skipped, since daemons can have very many descriptors.
        ancestry.iter().take_while(|it| it.shares_session).any(|it| {
            match known.inherited.entry(it.process).or_insert_with(|| self.inherited_by(it.process))
            {
                Inherited::These(files) => files.contains(&file),
                Inherited::Unknown => it.process == ancestry[0].process,
            }
        })
    }

    /// The session under which `thread` reads or changes `file`, or a name. It fails if that has ended.
    /// A locked file is fenced for all its users, since they share its pages and its queue of writes.
    pub fn session_for(&self, thread: u32, file: Option<FileId>) -> Result<SessionId> {
        let (holders, current) = (locked(&self.holders), self.session.id());
        let mut session = file.and_then(|it| holders.session_of(it)).unwrap_or(SessionId::NONE);
        for (locked_file, acquisition) in holders.all() {
            let matters = session == SessionId::NONE || acquisition.session != current;
            if matters && self.relies_on(thread, locked_file, &acquisition) {
                session = acquisition.session;
            }
        }
        if session == SessionId::NONE || session == current {
            Ok(session)
        } else {
            Err(lock_was_lost())
        }
    }

    /// Asks the master, because no local clock can tell whether a session has ended.
    async fn has_ended(&self, session: SessionId) -> Result<bool> {
        Ok(session != SessionId::NONE && !self.session.is_live(session).await.map_err(errno)?)
    }

    /// Called after a read, and fails if the session has ended. If it still lasts, no other holder can have
    /// written those bytes.
    pub async fn confirm(&self, session: SessionId) -> Result<()> {
        if self.has_ended(session).await? { Err(lock_was_lost()) } else { Ok(()) }
    }

    /// Gives what `read` finds, unless the caller has lost a lock by the time that it ends.
    pub async fn read_fenced<T>(
        &self,
        context: &RequestContext,
        read: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let session = self.session_for(context.pid(), None)?;
        let confirmed = async {
            let found = read.await?;
            self.confirm(session).await.map(|()| found)
        };
        unless_killed(context, confirmed).await
    }

    /// Asks the master only if it `must_be_sure`, and otherwise goes by what this mount has heard so far.
    pub async fn has_lost_lock_on(&self, file: FileId, must_be_sure: bool) -> Result<bool> {
        let Some(session) = locked(&self.holders).session_of(file) else { return Ok(false) };
        if must_be_sure { self.has_ended(session).await } else { Ok(session != self.session.id()) }
    }

    /// Makes a change to a name, or to `file`, as the caller and under its session.
    pub async fn change<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        self: &Arc<Self>,
        context: &RequestContext,
        file: Option<FileId>,
        work: impl FnOnce(Arc<Self>, Client) -> F,
    ) -> Result<T> {
        let (caller, session) = (Caller::of(context), self.session_for(context.pid(), file)?);
        let client = unless_killed(context, self.clients.get(&caller, session)).await?;
        self.polling.extend();
        let work = work(self.clone(), client);
        self.abandoned.finish(killed(context), session != SessionId::NONE, work).await
    }
}
