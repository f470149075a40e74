//! Operators' orders.

use std::rc::Rc;

use gfs_schema::log::Action;
use gfs_schema::master::{AdministerCall, Order};
use gfs_schema::{ErrorCode, Result};
use tokio::sync::Mutex;

use crate::chunks::Chunks;
use crate::office::{KnownDisks, Office};
use crate::visitor::Visitor;

pub struct Admin {
    office: Rc<Office>,
    chunks: Rc<Chunks>,
    disks: Rc<KnownDisks>,
    /// Held while an order is carried out.
    turn: Mutex<()>,
}

impl Admin {
    pub fn new(chunks: Rc<Chunks>, disks: Rc<KnownDisks>) -> Self {
        Self { office: chunks.office().clone(), chunks, disks, turn: Mutex::default() }
    }

    pub async fn administer(&self, visitor: &Visitor, call: AdministerCall) -> Result<()> {
        let AdministerCall { order, request } = call;
        visitor.check_admin()?;
        tracing::info!(
            event = "order_given",
            by = visitor.identity().map(|it| &it.name),
            "{order:?}"
        );
        self.office.check_writable().await?;
        // An order may take several entries. None of them comes after the next order has begun.
        let _turn = self.turn.lock().await;
        if self.office.state().level() >= 2 {
            self.office.propose(Action::BeginOrder(request.unwrap_or_default())).await?;
        }
        match order {
            Order::RaiseLevel(level) => self.office.raise_level(level).await?,
            Order::Drain { disks, draining } => self.disks.set_draining(&disks, draining).await?,
            Order::Forget { disks } => {
                self.disks.forget(&disks, |disk| self.chunks.leases().break_all_on(disk)).await?
            }
            Order::AddDisk { server, path } => {
                self.chunks.replicas().add_disk(&server, path).await?
            }
            Order::AddMaster { address, voter } => {
                self.office.log().add_master(&address, voter).await?
            }
            Order::RemoveMaster(member) => self.office.log().remove_master(member).await?,
            Order::ReplaceMaster { old, address } => {
                self.office.log().replace_master(old, &address).await?
            }
            Order::HandOver(member) => self.office.log().hand_over(member).await?,
            Order::DropQuarantine => self.office.propose(Action::DropQuarantine).await.map(drop)?,
            Order::Revoke(id) => {
                let own = self.office.log().security().identity().map(|own| own.id);
                if id == visitor.credential() || Some(id) == own {
                    let rule = "this credential is in use by the caller or by the leading master; change that first";
                    return Err(ErrorCode::Invalid.because(rule));
                }
                self.office.propose(Action::Revoke(id)).await?;
                self.office.log().security().revoke(&[id]);
            }
            Order::LimitClones(limits) => {
                if limits.server == 0 {
                    let rule = "the limit for each server is at least 1; a cluster limit of 0 pauses copying";
                    return Err(ErrorCode::Invalid.because(rule));
                }
                self.office.propose(Action::LimitClones(limits)).await?;
            }
        }
        self.office.reviews().add_waiting();
        Ok(())
    }
}
