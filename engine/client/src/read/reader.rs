//! The reading side of one open file.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures::{FutureExt, StreamExt, stream};
use gfs_host::{Backoff, Instant};
use gfs_schema::master::NodeRef;
use gfs_schema::{ErrorCode, FileId, Result};
use tokio::sync::OnceCell;

use super::ahead::{Fetching, ReadAhead};
use super::retry::Retries;
use super::view::{Snapshot, View};
use super::{Layout, cut};
use crate::session::Session;

/// The segments of one read that are on their way at once.
const PARALLEL_SEGMENTS: usize = 6;
const POLL_FIRST: Duration = Duration::from_millis(4);
const POLL_MAX: Duration = Duration::from_millis(200);

/// A view that is fetched by whoever needs it first, and so never before the slot was made.
type Slot = Rc<OnceCell<Rc<View>>>;

pub struct Reader {
    file: FileId,
    slot: RefCell<Slot>,
    /// The file's own mutations that the slot is newer than.
    mutations: Cell<u64>,
    /// Where the next view's first locations are most likely wanted.
    position: Cell<u64>,
    /// How often the caller has asked for a newer view, by a refresh or by a mutation.
    refreshes: Cell<u64>,
    ahead: ReadAhead,
}

/// The bytes of one read, and the reader's counts when they were read.
#[derive(Default)]
pub struct Piece {
    pub parts: Vec<Bytes>,
    pub truncations: u64,
    pub refreshes: u64,
}

impl Piece {
    pub fn length(&self) -> u64 {
        self.parts.iter().map(|part| part.len() as u64).sum()
    }
}

/// What a read has got so far. It outlives a view, but not a truncation.
struct Gathered {
    parts: Vec<Bytes>,
    end: u64,
    truncations: u64,
    /// The furthest that it ever got. Only passing this counts as progress.
    furthest: u64,
}

impl Reader {
    pub fn new(file: FileId, first: Option<Snapshot>) -> Self {
        let slot = Rc::new(OnceCell::new_with(first.map(|first| Rc::new(View::new(first)))));
        let (mutations, position, refreshes, ahead) = Default::default();
        Self { file, slot: RefCell::new(slot), mutations, position, refreshes, ahead }
    }

    pub fn notice_mutations(&self, count: u64) {
        if count > self.mutations.get() {
            self.mutations.set(count);
            self.renew();
        }
    }

    pub async fn size(&self, session: &Session) -> crate::Result<u64> {
        let position = self.position.get();
        Ok(self.layout(session, position..position).await?.size)
    }

    /// The file's layout, with the chunks in `range`.
    pub async fn layout(&self, session: &Session, range: Range<u64>) -> crate::Result<Layout> {
        let layout =
            async |view: &View, deadline| view.layout(session, range.clone(), deadline).await;
        self.ask_view(session, range.start, layout).await
    }

    pub async fn next_data(
        &self,
        session: &Session,
        offset: u64,
    ) -> crate::Result<Option<Range<u64>>> {
        let data = async |view: &View, deadline| view.next_data(session, offset, deadline).await;
        self.ask_view(session, offset, data).await
    }

    /// Asks about the bytes from `offset` on, with a new view after each failure.
    async fn ask_view<T>(
        &self,
        session: &Session,
        offset: u64,
        ask: impl AsyncFn(&View, Instant) -> Result<T>,
    ) -> crate::Result<T> {
        let mut retries = Retries::new(session);
        self.position.set(offset);
        loop {
            let (slot, deadline) = (self.slot.borrow().clone(), retries.deadline);
            let answer = async { ask(self.view(session, &slot, deadline).await?, deadline).await };
            match answer.await {
                Ok(answer) => return Ok(answer),
                Err(error) => {
                    self.invalidate(&slot);
                    retries.after(error).await?;
                }
            }
        }
    }

    pub async fn refresh(&self, session: &Session) -> crate::Result<u64> {
        self.renew();
        self.size(session).await
    }

    /// Refreshes until the size and the count of truncations are as wanted, and returns the size.
    /// The next read is expected at `position`.
    pub async fn wait_until(
        &self,
        session: &Session,
        position: u64,
        is_wanted: impl Fn(u64, u64) -> bool,
    ) -> crate::Result<u64> {
        let mut backoff = Backoff::new(POLL_FIRST, POLL_MAX);
        loop {
            self.renew();
            let now = self.layout(session, position..position).await?;
            if is_wanted(now.size, now.truncations) {
                return Ok(now.size);
            }
            backoff.pause().await;
        }
    }

    pub async fn read(&self, session: &Rc<Session>, range: Range<u64>) -> crate::Result<Piece> {
        if range.is_empty() {
            return Ok(Piece::default());
        }
        let refreshes = self.refreshes.get();
        self.ahead.observe(&range);
        let mut retries = Retries::new(session);
        let (parts, start) = (Vec::new(), range.start);
        let mut got = Gathered { parts, end: start, truncations: 0, furthest: start };
        loop {
            let slot = self.slot.borrow().clone();
            match self.gather(session, &slot, &range, &mut got, &mut retries).await {
                Ok(()) => {
                    self.ahead.consumed(&range, got.end);
                    return Ok(Piece { parts: got.parts, truncations: got.truncations, refreshes });
                }
                Err(error) => {
                    self.invalidate(&slot);
                    retries.after(error).await?;
                }
            }
        }
    }

    async fn gather(
        &self,
        session: &Rc<Session>,
        slot: &Slot,
        range: &Range<u64>,
        got: &mut Gathered,
        retries: &mut Retries,
    ) -> Result<()> {
        self.position.set(got.end);
        let view = self.view(session, slot, retries.deadline).await?;
        if std::mem::replace(&mut got.truncations, view.truncations()) != view.truncations() {
            (got.parts, got.end) = (Vec::new(), range.start);
        }
        let mut end = range.end;
        if end > view.size_floor() {
            end = end.min(view.size(session, retries.deadline).await?);
        }
        self.ahead.extend(session, view);
        let (mut at, deadline) = (got.end, Cell::new(retries.deadline));
        let segments = std::iter::from_fn(|| {
            let (start, ahead) = (at, self.ahead.covering(view, at));
            let natural_end = || view.segment_end(start, session.nearness.segment_bytes());
            at = end.min(ahead.as_ref().map_or_else(natural_end, |(range, _)| range.end));
            let fetch =
                (start < at).then(|| segment(session, view, start..at, ahead, deadline.get()));
            fetch.map(|fetch| fetch.map(move |parts| (start, parts)))
        });
        // A slow replica must not keep the others from being asked for more.
        let mut segments = stream::iter(segments).buffer_unordered(PARALLEL_SEGMENTS);
        let mut early = BTreeMap::new();
        while let Some((start, parts)) = segments.next().await {
            early.insert(start, parts);
            while let Some(parts) = early.remove(&got.end).transpose()? {
                got.end += parts.iter().map(|part| part.len() as u64).sum::<u64>();
                got.parts.extend(parts);
            }
            if got.end > got.furthest {
                (got.furthest, *retries) = (got.end, Retries::new(session));
                deadline.set(retries.deadline);
            }
        }
        assert!(got.end >= end, "a segment is read whole or not at all");
        Ok(())
    }

    async fn view<'a>(
        &self,
        session: &Session,
        slot: &'a Slot,
        deadline: Instant,
    ) -> Result<&'a Rc<View>> {
        slot.get_or_try_init(|| async {
            let at = self.position.get();
            let snapshot = Snapshot::take(session, NodeRef::Id(self.file), at, deadline).await?;
            Ok(Rc::new(View::new(snapshot)))
        })
        .await
    }

    fn renew(&self) {
        self.refreshes.update(|count| count + 1);
        self.forget();
    }

    fn forget(&self) {
        self.slot.take();
        self.ahead.clear();
    }

    /// Several reads may fail on the same view, and only the first has it replaced.
    fn invalidate(&self, slot: &Slot) {
        if Rc::ptr_eq(&self.slot.borrow(), slot) {
            self.forget();
        }
    }
}

async fn segment(
    session: &Session,
    view: &View,
    range: Range<u64>,
    ahead: Option<(Range<u64>, Fetching)>,
    deadline: Instant,
) -> Result<Vec<Bytes>> {
    if let Some((fetched, fetching)) = ahead {
        match fetching.await {
            Ok(parts) => return Ok(cut(parts, fetched.start, &range)),
            // The bad block may lie outside what was asked for.
            Err(error) if error.code == ErrorCode::Corrupt => {}
            Err(error) => return Err(error),
        }
    }
    let _charge = session.read_budget.charge(range.end - range.start).await;
    view.read(session, range, deadline).await
}
