//! A client's session.

use std::rc::Rc;

use gfs_schema::master::*;
use gfs_schema::master_capnp::session;
use gfs_schema::{ErrorCode, Result};
use gfs_wire::rpc::{answer, answer_query};

use super::SessionSlot;
use super::describe::Described;
use crate::leader::Leader;
use crate::member::Member;
use crate::view::View;
use crate::visitor::Visitor;

pub struct Session {
    slot: SessionSlot,
    visitor: Visitor,
    /// It is for shadow reads.
    is_shadow: bool,
}

/// Who answers one call.
enum Answerer<'a> {
    Leader(Rc<Leader>),
    Shadow(&'a Member, &'a View),
}

impl Answerer<'_> {
    fn view(&self) -> &View {
        match self {
            Self::Leader(leader) => leader.view(),
            Self::Shadow(_, view) => view,
        }
    }

    fn leader(&self) -> Result<&Leader> {
        match self {
            Self::Leader(leader) => Ok(leader),
            Self::Shadow(member, _) => Err(member.log().not_leader()),
        }
    }

    async fn status(&self, visitor: &Visitor) -> Result<Status> {
        match self {
            Self::Leader(leader) if visitor.sees_events() => {
                leader.status().await.map(|status| Status { jobs: leader.jobs(), ..status })
            }
            Self::Leader(leader) => leader.status().await,
            Self::Shadow(member, _) => member.shadow_status().await,
        }
    }
}

impl Session {
    pub(super) fn new(slot: SessionSlot, visitor: Visitor, is_shadow: bool) -> Self {
        Self { slot, visitor, is_shadow }
    }

    /// Fails if this master cannot serve the session.
    pub(super) fn cluster_info(&self) -> Result<ClusterInfo> {
        Ok(self.answerer()?.view().cluster_info())
    }

    fn answerer(&self) -> Result<Answerer<'_>> {
        let member = self.slot.0.member();
        match self.is_shadow {
            true => Ok(Answerer::Shadow(member, member.shadow()?)),
            false => member.leader().map(Answerer::Leader),
        }
    }

    /// A call whose reply may be large waits for a turn of this `weight` among its caller's.
    async fn serve<C: Described>(
        &self,
        call: C,
        weight: u32,
        work: impl AsyncFnOnce(&Answerer, C) -> Result<C::Reply>,
    ) -> Result<C::Reply> {
        let connection = &self.slot.0;
        let (name, mut subject) = call.describe();
        subject.credential = self.visitor.credential();
        let mut entry = connection.source.begin(name, subject);
        let outcome = async {
            let _turn = match connection.pass.account() {
                Some(account) if weight > 0 => account.turn(weight).await,
                _ => None,
            };
            let (answerer, slot) = (self.answerer()?, connection.service.calls.try_acquire());
            let _slot =
                slot.map_err(|_| ErrorCode::Busy.because("the master has too many calls"))?;
            let work = work(&answerer, call);
            match &answerer {
                Answerer::Leader(leader) => leader.office().while_leading(work).await,
                Answerer::Shadow(..) => work.await,
            }
        };
        let outcome = outcome.await;
        outcome.iter().for_each(|reply| C::add_reply(reply, &mut entry.subject));
        entry.end(&outcome);
        outcome
    }
}

/// Writes each method as `name(its params, its results) weight |session, answerer, call| body`, after
/// the function that serves them.
macro_rules! methods {
    ($answer:ident: $($name:ident($params:ident, $results:ident) $weight:literal |$this:ident, $master:ident, $call:ident: $kind:ty| $body:expr;)*) => {$(
        async fn $name(
            self: Rc<Self>,
            params: session::$params,
            results: session::$results,
        ) -> capnp::Result<()> {
            $answer(params, results, |call: $kind| async move {
                let $this = &*self;
                self.serve(call, $weight, async |$master: &Answerer, $call: $kind| $body).await
            })
            .await
        }
    )*};
}

impl session::Server for Session {
    methods! { answer_query:
        stat(StatParams, StatResults) 0 |it, master, call: StatCall|
            Ok(StatReply { info: master.view().stat(&it.visitor, call.node).await? });
        locate(LocateParams, LocateResults) 1 |it, master, call: LocateCall|
            master.view().locate(&it.visitor, call).await;
    }

    // Tasks take turns, so a connection with many long calls holds up no other.
    methods! { answer:
        list(ListParams, ListResults) 8 |it, master, call: ListCall|
            master.view().list(&it.visitor, call).await;
        find(FindParams, FindResults) 8 |it, master, call: FindCall|
            master.view().find(&it.visitor, call).await;
        usage(UsageParams, UsageResults) 0 |it, master, call: UsageCall|
            master.view().usage(&it.visitor, call).await;
        count_space(CountSpaceParams, CountSpaceResults) 8 |_it, master, call: CountSpaceCall|
            master.view().count_space(call).await;
        quota_room(QuotaRoomParams, QuotaRoomResults) 0 |it, master, call: QuotaRoomCall|
            master.view().quota_room(&it.visitor, call.node).await;
        list_trash(ListTrashParams, ListTrashResults) 8 |it, master, call: ListTrashCall|
            master.view().list_trash(&it.visitor, call).await;
        extended(ExtendedParams, ExtendedResults) 2 |it, master, call: ExtendedCall|
            Ok(ExtendedReply { attributes: master.view().extended(&it.visitor, call.node).await? });
        acls(AclsParams, AclsResults) 2 |it, master, call: AclsCall|
            Ok(AclsReply { acls: master.view().acls(&it.visitor, call.node).await? });
        status(StatusParams, StatusResults) 2 |it, master, _call: StatusCall|
            Ok(StatusReply { status: master.status(&it.visitor).await? });
        page_link(PageLinkParams, PageLinkResults) 0 |it, _master, _call: PageLinkCall|
            Ok(PageLinkReply { url: it.slot.0.member().page_logins().link(&it.visitor)? });

        change(ChangeParams, ChangeResults) 0 |it, master, call: ChangeCall|
            master.leader()?.names().change(&it.visitor, call).await;
        truncate(TruncateParams, TruncateResults) 0 |it, master, call: TruncateCall|
            master.leader()?.names().truncate(&it.visitor, call).await.map(|()| TruncateReply {});
        snapshot(SnapshotParams, SnapshotResults) 0 |it, master, call: SnapshotCall|
            master.leader()?.names().snapshot(&it.visitor, call).await;
        lease(LeaseParams, LeaseResults) 0 |it, master, call: LeaseCall|
            Ok(LeaseReply { location: master.leader()?.names().lease(&it.visitor, call).await? });
        tickets(TicketsParams, TicketsResults) 1 |it, master, call: TicketsCall|
            master.leader()?.names().tickets(&it.visitor, call).await;
        release(ReleaseParams, ReleaseResults) 0 |it, master, call: ReleaseCall|
            master.leader()?.names().release(&it.visitor, call).await.map(|()| ReleaseReply {});
        test_lock(TestLockParams, TestLockResults) 0 |it, master, call: TestLockCall|
            master.leader()?.names().sessions().test_lock(&it.visitor, call).await;
        await_lock(AwaitLockParams, AwaitLockResults) 0 |it, master, call: AwaitLockCall|
            master.leader()?.names().lock_waiters().await_lock(&it.visitor, call).await;
        renew(RenewParams, RenewResults) 0 |it, master, call: RenewCall|
            master.leader()?.names().sessions().renew(&it.visitor, call).await;
        administer(AdministerParams, AdministerResults) 0 |it, master, call: AdministerCall|
            master.leader()?.admin().administer(&it.visitor, call).await.map(|()| AdministerReply {});
    }
}
