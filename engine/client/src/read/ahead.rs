//! Reading ahead of a sequential caller, by as much as it has read in a row.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::{Rc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{RemoteHandle, Shared};
use gfs_host::{Task, sleep};
use gfs_schema::Result;
use gfs_schema::limits::BLOCK_BYTES;

use super::SEGMENT_BYTES;
use super::view::View;
use crate::budget::Charge;
use crate::session::Session;

const WINDOW_BYTES_MAX: u64 = 8 << 20;
/// With tiny chunks, this bounds the requests before the window does.
const SEGMENTS_MAX: usize = 32;
/// A file that is not read for this long gives its memory to others.
const IDLE: Duration = Duration::from_secs(2);

/// Dropping the last clone cancels the fetch.
pub type Fetching = Shared<RemoteHandle<Result<Vec<Bytes>>>>;

#[derive(Default)]
pub struct ReadAhead(Rc<RefCell<State>>);

#[derive(Default)]
struct State {
    /// What has been asked for in a row, if anything has been asked for.
    streak: Range<u64>,
    is_sequential: bool,
    /// The view that the segments are from.
    view: Weak<View>,
    /// The segments that are being fetched, in order and without gaps.
    segments: VecDeque<(Range<u64>, Fetching, Charge)>,
    expiry: Option<Task>,
}

impl ReadAhead {
    pub fn observe(&self, range: &Range<u64>) {
        let mut state = self.0.borrow_mut();
        state.is_sequential = !state.streak.is_empty() && state.streak.end == range.start;
        if !state.is_sequential {
            state.streak.start = range.start;
            state.segments.clear();
        }
        state.streak.end = range.end;
    }

    /// The read of `range` ended at `end`: at the end of the file, if that is short.
    pub fn consumed(&self, range: &Range<u64>, end: u64) {
        let mut state = self.0.borrow_mut();
        if state.streak.end == range.end {
            state.streak.end = end;
        }
        while state.segments.pop_front_if(|(segment, ..)| segment.end <= end).is_some() {}
    }

    pub fn clear(&self) {
        self.0.borrow_mut().segments.clear();
    }

    pub fn covering(&self, view: &Rc<View>, offset: u64) -> Option<(Range<u64>, Fetching)> {
        let state = self.0.borrow();
        let (range, fetching, _) = state.segments.iter().find(|(at, ..)| at.contains(&offset))?;
        (state.view.as_ptr() == Rc::as_ptr(view)).then(|| (range.clone(), fetching.clone()))
    }

    /// Starts what the window and the budget allow.
    pub fn extend(&self, session: &Rc<Session>, view: &Rc<View>) {
        let mut state = self.0.borrow_mut();
        if !state.is_sequential {
            return;
        }
        if state.view.as_ptr() != Rc::as_ptr(view) {
            state.segments.clear();
            state.view = Rc::downgrade(view);
        }
        let (Range { start: first, end: next }, size) = (state.streak.clone(), view.size_floor());
        let window = (next - first).clamp(BLOCK_BYTES, WINDOW_BYTES_MAX);
        let step = window.next_power_of_two().min(SEGMENT_BYTES);
        let mut at = state.segments.back().map_or(next, |(last, ..)| last.end.max(next));
        while at < size.min(next.saturating_add(window)) && state.segments.len() < SEGMENTS_MAX {
            let range = at..size.min(view.segment_end(at, step));
            let Some(charge) = session.read_ahead_budget.try_charge(range.end - at) else { break };
            at = range.end;
            let (session, view, wanted) = (session.clone(), view.clone(), range.clone());
            let fetch = async move { view.read(&session, wanted, session.deadline()).await };
            let (task, fetching) = fetch.remote_handle();
            gfs_host::spawn(task);
            state.segments.push_back((range, fetching.shared(), charge));
        }
        if state.expiry.is_none() && !state.segments.is_empty() {
            state.expiry = Some(Task::spawn(expire(Rc::downgrade(&self.0))));
        }
    }
}

async fn expire(state: Weak<RefCell<State>>) {
    let mut last_seen = None;
    loop {
        sleep(IDLE).await;
        let Some(state) = state.upgrade() else { return };
        let mut state = state.borrow_mut();
        if last_seen.replace(state.streak.end) == Some(state.streak.end) {
            state.segments.clear();
            state.expiry = None;
            return;
        }
    }
}
