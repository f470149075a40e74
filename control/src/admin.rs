//! Operators' orders.

use gfs_schema::bulk::Operation;
use gfs_schema::log::{Action, KnownDisk};
use gfs_schema::master::{AdministerCall, Order};
use gfs_schema::{ChunkHandle, DiskId, Error, ErrorCode, Payload, Result};

use crate::leader::Leader;
use crate::visitor::Visitor;

fn unknown(disk: DiskId) -> Error {
    ErrorCode::NotFound.because(format!("there is no disk {disk}; `gfs status` lists them"))
}

impl Leader {
    pub async fn administer(&self, visitor: &Visitor, call: AdministerCall) -> Result<()> {
        let AdministerCall { order, request } = call;
        visitor.check_admin()?;
        tracing::info!(
            event = "order_given",
            by = visitor.identity().map(|it| &it.name),
            "{order:?}"
        );
        self.check_writable().await?;
        // An order may take several entries. None of them comes after the next order has begun.
        let _turn = self.order_turn.lock().await;
        if self.log.state().level() >= 2 {
            self.propose(Action::BeginOrder(request.unwrap_or_default())).await?;
        }
        match order {
            Order::RaiseLevel(level) => self.raise_level(level).await?,
            Order::Drain { disks, draining } => self.drain(&disks, draining).await?,
            Order::Forget { disks } => self.forget(&disks).await?,
            Order::AddDisk { server, path } => self.add_disk(&server, path).await?,
            Order::AddMaster { address, voter } => self.log.add_master(&address, voter).await?,
            Order::RemoveMaster(member) => self.log.remove_master(member).await?,
            Order::ReplaceMaster { old, address } => self.log.replace_master(old, &address).await?,
            Order::HandOver(member) => self.log.hand_over(member).await?,
            Order::DropQuarantine => self.propose(Action::DropQuarantine).await.map(drop)?,
            Order::Revoke(id) => {
                let own = self.log.security().identity().map(|own| own.id);
                if id == visitor.credential() || Some(id) == own {
                    let rule = "this credential is in use by the caller or by the leading master; change that first";
                    return Err(ErrorCode::Invalid.because(rule));
                }
                self.propose(Action::Revoke(id)).await?;
                self.log.security().revoke(&[id]);
            }
            Order::LimitClones(limits) => {
                if limits.server == 0 {
                    let rule = "the limit for each server is at least 1; a cluster limit of 0 pauses copying";
                    return Err(ErrorCode::Invalid.because(rule));
                }
                self.propose(Action::LimitClones(limits)).await?;
            }
        }
        self.repairs.circumstances_changed();
        Ok(())
    }

    async fn drain(&self, disks: &[DiskId], draining: bool) -> Result<()> {
        let _entries = self.disk_entries.lock().await;
        if draining {
            self.check_drain(disks)?;
        }
        let entries = disks.iter().map(|&id| self.disk_entry(id).ok_or_else(|| unknown(id)));
        for entry in entries.collect::<Result<Vec<_>>>()? {
            let id = entry.id;
            self.propose(Action::SetDisk(KnownDisk { draining, ..entry })).await?;
            if let Some(disk) = self.servers.borrow_mut().disks.get_mut(&id) {
                disk.draining = draining;
            }
            self.repairs.review_disk(id);
        }
        Ok(())
    }

    async fn forget(&self, disks: &[DiskId]) -> Result<()> {
        let _entries = self.disk_entries.lock().await;
        for &id in disks {
            if self.servers.borrow().disks.get(&id).ok_or_else(|| unknown(id))?.is_up() {
                let rule =
                    format!("disk {id} is serving; drain it and stop it before it is forgotten");
                return Err(ErrorCode::Invalid.because(rule));
            }
        }
        for &id in disks {
            self.check_not_last_members(disks)?;
            self.break_leases_on(id);
            self.propose(Action::ForgetDisk(id)).await?;
            self.drop_disk(id);
        }
        Ok(())
    }

    /// Only the log knows the members of an open chunk, so forgetting the last could not be undone.
    fn check_not_last_members(&self, disks: &[DiskId]) -> Result<()> {
        let state = self.log.state();
        let is_lost =
            |members: &[DiskId]| !members.is_empty() && members.iter().all(|it| disks.contains(it));
        let Some((_, record)) = state.open_chunks().find(|(_, it)| is_lost(&it.members)) else {
            return Ok(());
        };
        let disk = record.members[0];
        let rule =
            format!("its last copy is on disk {disk}; bring that back, or purge the file first");
        Err(state.error_about(record.file, ErrorCode::Invalid, &rule))
    }

    async fn add_disk(&self, server: &str, path: String) -> Result<()> {
        if !self.servers.borrow().by_address.contains_key(server) {
            let cause = "no chunkserver has this address; `gfs status` lists them";
            return Err(ErrorCode::NotFound.because(cause).about(server));
        }
        let (disk, handle) = (DiskId::NONE, ChunkHandle::NONE);
        let connection = self.peers.connection(server, handle).await?;
        let added =
            connection.call(disk, handle, Operation::AddDisk(path), Payload::default()).await;
        added.map(drop).map_err(|error| match error.code {
            ErrorCode::Unavailable => error,
            // Asking again, here or elsewhere, would not mend the folder.
            _ => ErrorCode::Invalid.because(error),
        })
    }
}
