//! What a master shows of itself, for its status page and its metrics.

use std::rc::Rc;
use std::sync::Arc;

use gfs_schema::Result;
use gfs_schema::cluster::Load;
use gfs_schema::master::{ListCall, ListReply, Status};
use gfs_wire::Gate;
use gfs_wire::requests::RequestLog;
use gfs_wire::security::Peer;

use crate::log::DiskRoom;
use crate::seat::Seat;
use crate::visitor::Visitor;

#[derive(Clone)]
pub struct Console {
    pub(crate) seat: Rc<Seat>,
    pub(crate) gate: Arc<Gate>,
    pub(crate) requests: Arc<RequestLog>,
}

impl Console {
    pub fn requests(&self) -> &Arc<RequestLog> {
        &self.requests
    }

    pub fn gate(&self) -> &Gate {
        &self.gate
    }

    pub fn address(&self) -> &str {
        self.seat.log.address()
    }

    pub fn leads(&self) -> bool {
        self.seat.leader().is_ok()
    }

    /// Empty if none is known.
    pub fn leader_address(&self) -> String {
        self.seat.leader_address()
    }

    pub fn disk_room(&self) -> DiskRoom {
        self.seat.log.disk_room()
    }

    /// What keeps it from doing all of its job.
    pub fn problem(&self) -> Option<&'static str> {
        if self.seat.log.check_room().is_err() {
            Some("this master's disk is full")
        } else if self.seat.log.has_fault() {
            Some("this master cannot keep its folder up to date")
        } else if !self.seat.log.is_member() {
            Some("this master is not a member of the cluster")
        } else if !self.leads() && self.leader_address().is_empty() {
            Some("no master leads")
        } else if self.seat.current().hold.borrow().is_some() {
            Some("the masters were rolled back")
        } else {
            None
        }
    }

    /// As the leader, or else as a shadow.
    pub async fn status(&self) -> Result<Status> {
        if let Ok(leader) = self.seat.leader()
            && let Ok(status) = leader.while_in_office(leader.status()).await
        {
            return Ok(status);
        }
        self.seat.standby.status().await
    }

    /// From this master's own state.
    pub async fn list(&self, visitor: &Visitor, call: ListCall) -> Result<ListReply> {
        self.seat.shadow()?.list(visitor, call).await
    }

    /// Of each chunkserver, at its last heartbeat.
    pub fn loads(&self) -> Vec<(String, Load)> {
        let servers = self.seat.standby.servers.borrow();
        servers.by_address.iter().map(|(address, it)| (address.clone(), it.load)).collect()
    }

    /// Says where the page is, with no final slash.
    pub fn publish_page(&self, url: String) {
        self.seat.page_logins.url.replace(Some(url));
    }

    /// The cookie for a link that `gfs status --page` gave.
    pub fn redeem(&self, ticket: &str) -> Option<String> {
        self.seat.page_logins.redeem(ticket)
    }

    /// Who has shown this credential or, failing that, this cookie.
    pub fn visitor(&self, peer: &Peer, cookie: &str) -> Option<Visitor> {
        let security = self.seat.log.security();
        let visitor = match peer.is_some() || security.identity().is_none() {
            true => Visitor::new(peer.clone(), None).ok(),
            false => self.seat.page_logins.find(cookie, false),
        };
        visitor.filter(|visitor| !security.is_revoked(visitor.credential()))
    }
}
