//! A client's session.

use std::rc::Rc;

use gfs_schema::master::*;
use gfs_schema::master_capnp::session;
use gfs_schema::{ErrorCode, Result};
use gfs_wire::rpc::{answer, answer_query};

use super::Seated;
use super::describe::Described;
use crate::leader::Leader;
use crate::visitor::Visitor;

pub struct Session {
    pub(super) seated: Seated,
    pub visitor: Visitor,
    /// It is for shadow reads.
    pub shadow: bool,
}

impl Session {
    pub fn leader(&self) -> Result<Rc<Leader>> {
        let seat = self.seated.0.seat();
        if self.shadow { seat.shadow() } else { seat.leader() }
    }

    /// A call whose reply may be large waits for a turn of this `weight` among its caller's.
    async fn serve<C: Described>(
        &self,
        call: C,
        weight: u32,
        work: impl AsyncFnOnce(&Leader, C) -> Result<C::Reply>,
    ) -> Result<C::Reply> {
        let connection = &self.seated.0;
        let (name, mut subject) = call.describe();
        subject.credential = self.visitor.credential();
        let mut entry = connection.source.begin(name, subject);
        let outcome = async {
            let _turn = match connection.pass.account() {
                Some(account) if weight > 0 => account.turn(weight).await,
                _ => None,
            };
            let (leader, slot) = (self.leader()?, connection.service.calls.try_acquire());
            let _slot =
                slot.map_err(|_| ErrorCode::Busy.because("the master has too many calls"))?;
            leader.while_in_office(work(&leader, call)).await
        };
        let outcome = outcome.await;
        outcome.iter().for_each(|reply| C::add_reply(reply, &mut entry.subject));
        entry.end(&outcome);
        outcome
    }
}

/// Writes each method as `name(its params, its results) weight |session, leader, call| body`, after
/// the function that serves them.
macro_rules! methods {
    ($answer:ident: $($name:ident($params:ident, $results:ident) $weight:literal |$this:ident, $leader:ident, $call:ident: $kind:ty| $body:expr;)*) => {$(
        async fn $name(
            self: Rc<Self>,
            params: session::$params,
            results: session::$results,
        ) -> capnp::Result<()> {
            $answer(params, results, |call: $kind| async move {
                let $this = &*self;
                self.serve(call, $weight, async |$leader: &Leader, $call: $kind| $body).await
            })
            .await
        }
    )*};
}

impl session::Server for Session {
    methods! { answer_query:
        stat(StatParams, StatResults) 0 |it, leader, call: StatCall|
            Ok(StatReply { info: leader.stat(&it.visitor, call.node).await? });
        locate(LocateParams, LocateResults) 1 |it, leader, call: LocateCall|
            leader.locate(&it.visitor, call).await;
    }

    // Tasks take turns, so a connection with many long calls holds up no other.
    methods! { answer:
        list(ListParams, ListResults) 8 |it, leader, call: ListCall|
            leader.list(&it.visitor, call).await;
        change(ChangeParams, ChangeResults) 0 |it, leader, call: ChangeCall|
            leader.change(&it.visitor, call).await;
        truncate(TruncateParams, TruncateResults) 0 |it, leader, call: TruncateCall|
            leader.truncate(&it.visitor, call).await.map(|()| TruncateReply {});
        snapshot(SnapshotParams, SnapshotResults) 0 |it, leader, call: SnapshotCall|
            leader.snapshot(&it.visitor, call).await;
        usage(UsageParams, UsageResults) 0 |it, leader, call: UsageCall|
            leader.usage(&it.visitor, call).await;
        find(FindParams, FindResults) 8 |it, leader, call: FindCall|
            {
                let mut reply = leader.find(&it.visitor, call).await?;
                leader.update_times(reply.entries.iter_mut().map(|it| &mut it.info)).await;
                Ok(reply)
            };
        count_space(CountSpaceParams, CountSpaceResults) 8 |_it, leader, call: CountSpaceCall|
            leader.count_space(call).await;
        quota_room(QuotaRoomParams, QuotaRoomResults) 0 |it, leader, call: QuotaRoomCall|
            leader.quota_room(&it.visitor, call.node).await;
        lease(LeaseParams, LeaseResults) 0 |it, leader, call: LeaseCall|
            Ok(LeaseReply { location: leader.lease_for(&it.visitor, call).await? });
        release(ReleaseParams, ReleaseResults) 0 |it, leader, call: ReleaseCall|
            leader.release_for(&it.visitor, call).await.map(|()| ReleaseReply {});
        status(StatusParams, StatusResults) 2 |_it, leader, _call: StatusCall|
            Ok(StatusReply { status: leader.status().await? });
        list_trash(ListTrashParams, ListTrashResults) 8 |it, leader, call: ListTrashCall|
            leader.list_trash(&it.visitor, call).await;
        administer(AdministerParams, AdministerResults) 0 |it, leader, call: AdministerCall|
            leader.administer(&it.visitor, call).await.map(|()| AdministerReply {});
        extended(ExtendedParams, ExtendedResults) 2 |it, leader, call: ExtendedCall|
            Ok(ExtendedReply { attributes: leader.extended(&it.visitor, call.node).await? });
        test_lock(TestLockParams, TestLockResults) 0 |it, leader, call: TestLockCall|
            leader.test_lock(&it.visitor, call).await;
        renew(RenewParams, RenewResults) 0 |it, leader, call: RenewCall|
            leader.renew(&it.visitor, call).await;
        page_link(PageLinkParams, PageLinkResults) 0 |it, _leader, _call: PageLinkCall|
            Ok(PageLinkReply { url: it.seated.0.seat().page_logins.link(&it.visitor)? });
    }
}
