//! Which token a location gets, and who may have a chunk opened or closed.

use std::cell::RefCell;
use std::rc::Rc;

use gfs_schema::master::{LeaseCall, Location, NodeInfo, NodeRef, ReleaseCall, Target};
use gfs_schema::{ChunkHandle, ErrorCode, Result};
use gfs_wire::token::{Access, Claim, Signer, denied};

use crate::leader::Leader;
use crate::state::{READ, WRITE};
use crate::visitor::Visitor;

/// The present signer, and how many credentials had been revoked when its key was drawn.
pub type Signing = RefCell<Option<(usize, Rc<Signer>)>>;

impl Leader {
    pub fn signer(&self) -> Rc<Signer> {
        let (revoked, mut signing) = (self.log.state().revoked().len(), self.signing.borrow_mut());
        signing.take_if(|(then, _)| *then != revoked);
        let fresh = || (revoked, Rc::new(Signer::new(self.timers.token_lifetime)));
        signing.get_or_insert_with(fresh).1.clone()
    }

    pub fn with_token(&self, visitor: &Visitor, access: Access, location: Location) -> Location {
        let claim = Claim {
            holder: visitor.credential(),
            chunk: location.chunk,
            access,
            span: location.span,
        };
        Location { token: self.signer().sign(claim), ..location }
    }

    pub fn with_tail_token(&self, visitor: &Visitor, access: Access, info: NodeInfo) -> NodeInfo {
        NodeInfo {
            open_tail: info.open_tail.map(|tail| self.with_token(visitor, access, tail)),
            ..info
        }
    }

    pub async fn lease_for(&self, visitor: &Visitor, mut call: LeaseCall) -> Result<Location> {
        self.check_writable().await?;
        self.log.confirm().await?;
        let (user, file) = (visitor.user()?, call.file);
        let checked = self.log.state().check(user, &NodeRef::Id(file), WRITE);
        // A chunk that is shared or has left its file tells outcomes to anyone, and has no writer to disturb.
        let is_guarded = |owner| {
            let checked = self.log.state().check(user, &NodeRef::Id(owner), WRITE);
            checked.is_err_and(|it| it.code == ErrorCode::Denied)
        };
        let is_foreign = |handle: ChunkHandle| {
            user.is_some()
                && self.record(handle).is_ok_and(|it| {
                    it.file != file && (!it.sealed || (!it.shared && is_guarded(it.file)))
                })
        };
        let for_outcome = matches!(call.target, Target::Chunk(_));
        match (&checked, &call.target) {
            (_, Target::Chunk(handle)) if is_foreign(*handle) => {
                return Err(denied("the chunk is another file's"));
            }
            (Err(error), _) if !for_outcome || error.code != ErrorCode::NotFound => {
                return Err(error.clone());
            }
            _ => {}
        }
        call.failure.take_if(|failure| is_foreign(failure.handle));
        self.log.state().sessions().check(visitor.session())?;
        let location = self.lease(call).await?;
        // If it is still live, its fence is yet to come, and will end this lease.
        self.log.state().sessions().check(visitor.session())?;
        self.lease_holders.borrow_mut().note(visitor.session(), &location.chunk);
        let is_own =
            checked.is_ok() && self.record(location.chunk.handle).is_ok_and(|it| it.file == file);
        let access = if !location.shared && (is_own || !for_outcome) {
            Access::Write
        } else {
            Access::Append
        };
        Ok(self.with_token(visitor, access, location))
    }

    /// It is for the writers and readers of the chunk's file. A shared chunk has other files.
    pub async fn release_for(&self, visitor: &Visitor, call: ReleaseCall) -> Result<()> {
        let user = visitor.user()?;
        if let Ok(record) = self.record(call.handle)
            && record.open
            && !record.shared
        {
            let check = |wanted| self.log.state().check(user, &NodeRef::Id(record.file), wanted);
            if let Some(refusal) = check(WRITE)
                .or_else(|_| check(READ))
                .err()
                .filter(|it| it.code == ErrorCode::Denied)
            {
                return Err(refusal);
            }
        }
        self.release(call.handle, call.version).await
    }
}
