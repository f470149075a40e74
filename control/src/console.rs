//! What a master shows of itself, for its status page and its metrics.

use std::rc::Rc;
use std::sync::Arc;

use futures::future::LocalBoxFuture;
use gfs_schema::Result;
use gfs_schema::cluster::Load;
use gfs_schema::master::{ListCall, ListReply, Status};
use gfs_wire::Gate;
use gfs_wire::requests::RequestLog;
use gfs_wire::security::Peer;

use crate::log::DiskRoom;
use crate::member::Member;
use crate::visitor::Visitor;

#[derive(Clone)]
pub struct Console {
    member: Rc<Member>,
    gate: Arc<Gate>,
    requests: Arc<RequestLog>,
}

impl Console {
    pub(crate) fn new(member: Rc<Member>, gate: Arc<Gate>, requests: Arc<RequestLog>) -> Self {
        Self { member, gate, requests }
    }

    pub fn requests(&self) -> &Arc<RequestLog> {
        &self.requests
    }

    pub fn gate(&self) -> &Gate {
        &self.gate
    }

    pub fn address(&self) -> &str {
        self.member.log().address()
    }

    pub fn leads(&self) -> bool {
        self.member.leader().is_ok()
    }

    /// Empty if none is known.
    pub fn leader_address(&self) -> String {
        self.member.leader_address()
    }

    pub fn disk_room(&self) -> DiskRoom {
        self.member.log().disk_room()
    }

    /// What keeps it from doing all of its job.
    pub fn problem(&self) -> Option<&'static str> {
        if self.member.log().check_room().is_err() {
            Some("this master's disk is full")
        } else if self.member.log().has_fault() {
            Some("this master cannot keep its folder up to date")
        } else if !self.member.log().is_member() {
            Some("this master is not a member of the cluster")
        } else if !self.leads() && self.leader_address().is_empty() {
            Some("no master leads")
        } else if self.member.leader().is_ok_and(|it| it.office().check_history().is_err()) {
            Some("the masters were rolled back")
        } else {
            None
        }
    }

    /// As the leader, or else as a shadow.
    pub fn status(&self) -> LocalBoxFuture<'_, Result<Status>> {
        Box::pin(async {
            if let Ok(leader) = self.member.leader()
                && let Ok(status) = leader.office().while_leading(leader.status()).await
            {
                return Ok(status);
            }
            self.member.shadow_status().await
        })
    }

    /// From this master's own state.
    pub async fn list(&self, visitor: &Visitor, call: ListCall) -> Result<ListReply> {
        self.member.shadow()?.list(visitor, call).await
    }

    /// Of each chunkserver, at its last heartbeat.
    pub fn loads(&self) -> Vec<(String, Load)> {
        self.member.fleet().loads()
    }

    /// Says where the page is, with no final slash.
    pub fn publish_page(&self, url: String) {
        self.member.page_logins().set_url(url);
    }

    /// The cookie for a link that `gfs status --page` gave.
    pub fn redeem(&self, ticket: &str) -> Option<String> {
        self.member.page_logins().redeem(ticket)
    }

    /// Who has shown this credential or, failing that, this cookie.
    pub fn visitor(&self, peer: &Peer, cookie: &str) -> Option<Visitor> {
        let security = self.member.log().security();
        let visitor = match peer.is_some() || security.identity().is_none() {
            true => Visitor::new(peer.clone(), None).ok(),
            false => self.member.page_logins().find(cookie, false),
        };
        visitor.filter(|visitor| !security.is_revoked(visitor.credential()))
    }
}
