//! Tells what the bytes on the disks are kept for, and how much a directory holds and may hold.

use futures::future::join_all;
use gfs_schema::master::{
    CountSpaceCall, CountSpaceReply, NodeRef, QuotaRoomReply, SpaceByKind, UsageCall, UsageReply,
};
use gfs_schema::{ChunkHandle, Result};

use super::View;
use crate::fleet::last_write;
use crate::state::{ChunkRecord, READ, Retention, SEARCH};
use crate::visitor::Visitor;

/// The chunks that are summed up before other requests get a turn, and the slices of one call.
const SLICE: usize = 256;
const SLICES: usize = 64;

impl View {
    pub async fn count_space(&self, call: CountSpaceCall) -> Result<CountSpaceReply> {
        self.grace.await_reports().await;
        self.log.confirm_for_read().await?;
        let mut reply = CountSpaceReply { next: call.after, bytes: SpaceByKind::default() };
        for _ in 0..SLICES {
            let slice: Vec<_> = self.log.state().chunks_after(reply.next).take(SLICE).collect();
            let (open, closed): (Vec<_>, Vec<_>) = slice.iter().partition(|(_, it)| it.open);
            for (handle, record) in closed {
                self.add_chunk_to(&mut reply.bytes, *handle, record, record.length);
            }
            let asked = open.iter().map(|(handle, record)| {
                last_write(&self.fleet, &self.peers, *handle, &record.members)
            });
            for ((handle, record), last) in open.iter().zip(join_all(asked).await) {
                self.add_chunk_to(
                    &mut reply.bytes,
                    *handle,
                    record,
                    last.map_or(record.length, |it| it.length),
                );
            }
            reply.next = slice.get(SLICE - 1).map(|(handle, _)| *handle).unwrap_or_default();
            if reply.next == ChunkHandle::NONE {
                break;
            }
            gfs_host::yield_now().await;
        }
        Ok(reply)
    }

    fn add_chunk_to(
        &self,
        sums: &mut SpaceByKind,
        handle: ChunkHandle,
        record: &ChunkRecord,
        length: u64,
    ) {
        let (servers, holdings) = (self.fleet.servers(), self.fleet.locations().of(handle));
        let copies = holdings.iter().filter(|it| it.is_current(record) && servers.is_up(it.disk));
        let sum = match self.log.state().chunk_standing(handle) {
            Retention::Named => &mut sums.files,
            Retention::Draft => &mut sums.drafts,
            Retention::Trashed => &mut sums.trash,
            Retention::Cut => &mut sums.cut,
            Retention::Purged => &mut sums.purged,
        };
        *sum += copies.count() as u64 * length;
    }

    pub async fn usage(&self, visitor: &Visitor, call: UsageCall) -> Result<UsageReply> {
        self.log.confirm_for_read().await?;
        let state = self.log.state();
        state.check(visitor.user()?, &call.node, 0)?;
        let id = state.resolve_ref(&call.node)?;
        if state.node(id).is_some_and(|node| node.is_directory()) {
            state.check(visitor.user()?, &call.node, READ | SEARCH)?;
        }
        let quota = state.node(id).expect("a node that resolves exists").quota;
        Ok(UsageReply { usage: state.usage(id), quota })
    }

    pub async fn quota_room(&self, visitor: &Visitor, node: NodeRef) -> Result<QuotaRoomReply> {
        self.log.confirm_for_read().await?;
        let state = self.log.state();
        state.check(visitor.user()?, &node, 0)?;
        let (limit, free) = state.tightest_quota(state.resolve_ref(&node)?);
        Ok(QuotaRoomReply { limit, free })
    }
}
