//! The latest replies by request id, which make a retried change take effect once.

use std::collections::{BTreeMap, VecDeque};

use gfs_schema::checkpoint::StoredReply;
use gfs_schema::common::Range;
use gfs_schema::master::RequestId;
use gfs_schema::{ErrorCode, Result};

use super::Applied;

pub const REPLIES_MAX: usize = 65_536;

/// A client and its sequence number.
type Key = (u64, u64);

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Replies {
    by_request: BTreeMap<Key, Result<Applied>>,
    /// With their positions, the oldest first.
    order: VecDeque<(u64, Key)>,
    /// The position of the latest reply that was dropped.
    pub forgotten: u64,
}

impl Replies {
    pub fn find(&self, request: RequestId) -> Option<Result<Applied>> {
        if request.client == 0 {
            return Some(Err(ErrorCode::Invalid.because("a request's client id cannot be 0")));
        }
        let known = self.by_request.get(&(request.client, request.sequence)).cloned();
        known.or_else(|| {
            (request.since < self.forgotten).then(|| {
                Err(ErrorCode::UnknownOutcome.because(
                    "the master no longer remembers whether this change was made: \
                     look before trying again",
                ))
            })
        })
    }

    pub fn remember(&mut self, request: RequestId, position: u64, reply: Result<Applied>) {
        let key = (request.client, request.sequence);
        self.by_request.insert(key, reply);
        self.order.push_back((position, key));
        if self.order.len() > REPLIES_MAX
            && let Some((position, oldest)) = self.order.pop_front()
        {
            self.by_request.remove(&oldest);
            self.forgotten = position;
        }
    }

    /// Those that came after `position`, the oldest first.
    pub fn stored_after(&self, position: u64) -> impl Iterator<Item = StoredReply> {
        let first = self.order.partition_point(|(at, _)| *at <= position);
        self.order.range(first..).map(|&(position, key @ (client, sequence))| {
            let stored = StoredReply { client, sequence, position, ..StoredReply::default() };
            match &self.by_request[&key] {
                Ok(Applied { node, reserved }) => StoredReply {
                    node: *node,
                    reserved: (reserved.end > 0)
                        .then_some(Range { start: reserved.start, end: reserved.end }),
                    ..stored
                },
                Err(error) => StoredReply { error: Some(error.clone()), ..stored },
            }
        })
    }

    pub fn restore(&mut self, stored: StoredReply) {
        let request = RequestId { client: stored.client, sequence: stored.sequence, since: 0 };
        let Range { start, end } = stored.reserved.unwrap_or_default();
        let applied = Applied { node: stored.node, reserved: start..end };
        self.remember(request, stored.position, stored.error.map_or(Ok(applied), Err));
    }
}
