//! Tells readers where chunks are.

use gfs_schema::common::Chunk;
use gfs_schema::limits::LOCATE_CHUNKS_MAX;
use gfs_schema::master::{Condition, LocateCall, LocateReply, Location, OtherCopy};
use gfs_schema::{ChunkHandle, Result};
use gfs_wire::token::Access;

use crate::leader::Leader;
use crate::locations::Holding;
use crate::state::{Extent, READ};
use crate::visitor::Visitor;

impl Leader {
    pub async fn locate(&self, visitor: &Visitor, call: LocateCall) -> Result<LocateReply> {
        self.wait_for_reports().await;
        self.log.confirm_for_read().await?;
        let state = self.log.state();
        state.check(visitor.user()?, &call.node, READ)?;
        let (file, node) = state.look_up(&call.node)?;
        state.check_file(file, &node)?;
        let mut extents = state.extents_of(file, &node, call.offset);
        let page = extents.by_ref().take(call.limit.clamp(1, LOCATE_CHUNKS_MAX) as usize);
        let chunks = page
            .map(|extent| Ok(self.with_token(visitor, Access::Read, self.location(extent)?)))
            .collect::<Result<_>>()?;
        let tiny = if node.tiny { state.tiny_bytes(file) } else { &[] }.to_vec().into();
        let info = self.with_tail_token(visitor, Access::Read, self.info_with_tail(file, &node)?);
        Ok(LocateReply { info, chunks, more: extents.next().is_some(), tiny })
    }

    /// The whole chunk. A file that shares it may have less of it.
    pub fn own_location(&self, handle: ChunkHandle) -> Result<Location> {
        let record = self.record(handle)?;
        self.location(Extent { start: record.start, span: record.span, handle })
    }

    pub fn location(&self, Extent { start, span, handle }: Extent) -> Result<Location> {
        let record = self.record(handle)?;
        let (servers, locations) = (self.servers.borrow(), self.locations.borrow());
        let holdings = locations.of(handle);
        let replicas = if self.is_withheld(handle, &record) {
            Vec::new()
        } else if record.open {
            record.members.clone()
        } else {
            let current =
                holdings.iter().filter(|it| it.is_current(&record) && servers.is_up(it.disk));
            let mut current: Vec<&Holding> = current.collect();
            current.sort_by_key(|holding| holding.damaged);
            current.iter().map(|holding| holding.disk).collect()
        };
        // A member has the chunk even if it has not said so to this leader.
        let unreported =
            record.members.iter().filter(|&&disk| locations.find(handle, disk).is_none());
        let unreported =
            unreported.map(|&disk| Holding { disk, version: record.version, ..Holding::default() });
        let others = holdings.iter().copied().chain(unreported).filter_map(|holding| {
            let condition = match holding {
                _ if !holding.is_current(&record) => Condition::Stale,
                _ if !servers.is_up(holding.disk) => Condition::Unreachable,
                Holding { damaged: true, .. } => Condition::Damaged,
                _ => return None,
            };
            Some(OtherCopy {
                replica: servers.replica(holding.disk)?,
                version: holding.version,
                condition,
            })
        });
        Ok(Location {
            chunk: Chunk {
                handle,
                version: record.version,
                closed: !record.open,
                serial: record.serial,
            },
            start,
            span,
            length: record.length.min(span),
            shared: record.shared,
            replicas: self.replicas(replicas),
            others: others.collect(),
            token: Default::default(),
        })
    }
}
