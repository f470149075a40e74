//! Signs the tokens with which chunkservers let a client use a chunk.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use gfs_schema::common::Mark;
use gfs_schema::master::{Location, NodeInfo};
use gfs_wire::token::{Access, Claim, Signer};

use crate::log::Log;
use crate::visitor::Visitor;

pub struct Tokens {
    log: Log,
    lifetime: Duration,
    /// The present signer, and how many credentials had been revoked when its key was drawn.
    signer: RefCell<Option<(usize, Rc<Signer>)>>,
}

impl Tokens {
    pub fn new(log: Log, lifetime: Duration) -> Self {
        Self { log, lifetime, signer: RefCell::default() }
    }

    /// Each revocation brings a new key.
    pub fn signer(&self) -> Rc<Signer> {
        let (revoked, mut signer) = (self.log.state().revoked().len(), self.signer.borrow_mut());
        signer.take_if(|(then, _)| *then != revoked);
        signer.get_or_insert_with(|| (revoked, Rc::new(Signer::new(self.lifetime)))).1.clone()
    }

    pub fn sign(&self, visitor: &Visitor, access: Access, location: Location) -> Location {
        let claim = Claim {
            holder: visitor.credential(),
            chunk: location.chunk,
            access,
            span: location.span,
        };
        Location { token: self.signer().sign(claim), ..location }
    }

    /// Signs a ticket, whose token lasts no longer than the ticket itself.
    pub fn sign_ticket(
        &self,
        visitor: &Visitor,
        ticket: Location,
        mark: Mark,
        lifetime: Duration,
    ) -> Location {
        let Location { chunk, span, .. } = ticket;
        let claim = Claim { holder: visitor.credential(), chunk, access: Access::Stage, span };
        let disks: Vec<_> = ticket.replicas.iter().map(|replica| replica.disk).collect();
        Location { token: self.signer().sign_ticket(claim, mark, &disks, lifetime), ..ticket }
    }

    /// Signs the location of the file's open last chunk, if it has one.
    pub fn sign_tail(&self, visitor: &Visitor, access: Access, info: NodeInfo) -> NodeInfo {
        NodeInfo { open_tail: info.open_tail.map(|tail| self.sign(visitor, access, tail)), ..info }
    }
}
