//! Tells what the bytes on the disks are kept for, and how much room a quota leaves.

use futures::future::join_all;
use gfs_schema::master::{CountSpaceCall, CountSpaceReply, NodeRef, QuotaRoomReply, SpaceByKind};
use gfs_schema::{ChunkHandle, Result};

use crate::leader::Leader;
use crate::state::{ChunkRecord, Standing};
use crate::visitor::Visitor;

/// The chunks that are summed up before other requests get a turn, and the slices of one call.
const SLICE: usize = 256;
const SLICES: usize = 64;

impl Leader {
    pub async fn count_space(&self, call: CountSpaceCall) -> Result<CountSpaceReply> {
        self.wait_for_reports().await;
        self.log.confirm_for_read().await?;
        let mut reply = CountSpaceReply { next: call.after, bytes: SpaceByKind::default() };
        for _ in 0..SLICES {
            let slice: Vec<_> = self.log.state().chunks_after(reply.next).take(SLICE).collect();
            let (open, closed): (Vec<_>, Vec<_>) = slice.iter().partition(|(_, it)| it.open);
            for (handle, record) in closed {
                self.add_chunk_to(&mut reply.bytes, *handle, record, record.length);
            }
            let asked = open.iter().map(|(handle, record)| self.learn_last_write(*handle, record));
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
        let (servers, holdings) = (self.servers.borrow(), self.locations.borrow().of(handle));
        let copies = holdings.iter().filter(|it| it.is_current(record) && servers.is_up(it.disk));
        let sum = match self.log.state().chunk_standing(handle) {
            Standing::Named => &mut sums.files,
            Standing::Draft => &mut sums.drafts,
            Standing::Trashed => &mut sums.trash,
            Standing::Cut => &mut sums.cut,
            Standing::Purged => &mut sums.purged,
        };
        *sum += copies.count() as u64 * length;
    }

    pub async fn quota_room(&self, visitor: &Visitor, node: NodeRef) -> Result<QuotaRoomReply> {
        self.log.confirm_for_read().await?;
        let state = self.log.state();
        state.check(visitor.user()?, &node, 0)?;
        let (limit, free) = state.tightest_quota(state.resolve_ref(&node)?);
        Ok(QuotaRoomReply { limit, free })
    }
}
