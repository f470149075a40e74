//! Clients' requests for tickets, and the check of a change that attaches a staged chunk.

use gfs_schema::common::Voucher;
use gfs_schema::log::Action;
use gfs_schema::master::{Attributes, Change, NodeRef, Staged, TicketsCall, TicketsReply};
use gfs_schema::{Result, level};

use super::Names;
use crate::chunks::TicketGuard;
use crate::state::WRITE;
use crate::visitor::Visitor;

impl Names {
    /// Only a caller who may write somewhere gets tickets. Its rights are judged again when it attaches.
    pub async fn tickets(&self, visitor: &Visitor, call: TicketsCall) -> Result<TicketsReply> {
        let user = visitor.user()?;
        self.office.check_writable().await?;
        self.office.log().confirm().await?;
        let goal = {
            let state = self.office.state();
            level::require(2, state.level(), "staging a chunk")?;
            state.sessions().check(visitor.session())?;
            match &call.place {
                NodeRef::Id(file) => {
                    state.check(user, &call.place, WRITE)?;
                    state.file(*file)?.goal
                }
                NodeRef::Path(path) => {
                    let draft =
                        Change::Draft { path: path.clone(), attributes: Attributes::default() };
                    user.map(|user| state.vet(user, &Action::Change(draft))).transpose()?;
                    state.goal_at(path)?
                }
            }
        };
        let (tickets, lifetime) = (self.chunks.tickets(), self.chunks.tickets().lifetime());
        let issued =
            tickets.issue((visitor.credential(), user.map(|it| it.id)), goal, call.count).await?;
        let mark = self.office.state().mark();
        let signed =
            issued.into_iter().map(|it| self.tokens.sign_ticket(visitor, it, mark, lifetime));
        Ok(TicketsReply { tickets: signed.collect(), lifetime_ms: lifetime.as_millis() as u64 })
    }

    /// A chunk that fails the check is proposed all the same, with nothing to vouch for it. The log then
    /// either has the reply to an earlier attempt, or refuses it for good.
    pub(super) async fn check_staged(
        &self,
        visitor: &Visitor,
        chunk: &mut Staged,
    ) -> Result<TicketGuard<'_>> {
        let holder = (visitor.credential(), visitor.user()?.map(|it| it.id));
        let genuine =
            |voucher: &Voucher, chunk: &Staged| self.tokens.signer().accepts(voucher, chunk);
        Ok(self.chunks.tickets().check(holder, chunk, genuine).await)
    }
}
