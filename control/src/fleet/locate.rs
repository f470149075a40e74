//! Says where a chunk's replicas are.

use gfs_schema::Result;
use gfs_schema::common::Chunk;
use gfs_schema::master::{Condition, Location, OtherCopy};

use super::{Fleet, Holding};
use crate::state::{ChunkRecord, Extent};

impl Fleet {
    /// A chunk that `is_withheld` gets a location without replicas.
    pub fn location(
        &self,
        Extent { start, span, handle }: Extent,
        is_withheld: impl FnOnce(&ChunkRecord) -> bool,
    ) -> Result<Location> {
        let record = self.log.state().record(handle)?;
        let (servers, locations) = (self.servers.borrow(), self.locations.borrow());
        let holdings = locations.of(handle);
        let replicas = if is_withheld(&record) {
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
