//! Calls to the master: retried under a deadline, and taking effect once.

use std::cell::Cell;
use std::time::Duration;

use bytes::Bytes;
use gfs_host::{Backoff, Instant, now, timeout_at};
use gfs_schema::master::{
    AdministerCall, AwaitLockCall, AwaitLockReply, Change, ChangeCall, ChangeReply, ClusterInfo,
    LeaseCall, Location, NodeInfo, NodeRef, Order, RequestId, SnapshotCall, StatCall, StatusCall,
    TestLockCall, TruncateCall,
};
use gfs_schema::{Call, ClusterId, Error, ErrorCode, FileId, Result, Retry, level};
use gfs_wire::{Login, MasterLink, Security};
use tokio::sync::Semaphore;

use crate::Config;
use crate::session::backoff;

/// Waits for locks take at most half of a link's calls, so that the holders can still unlock.
const LOCK_WAITS_MAX: usize = 128;
/// Any further waiter asks this often, and so does each one below level 2.
const LOCK_POLL_PAUSE: Duration = Duration::from_millis(50);

pub struct Master {
    link: MasterLink,
    /// Where look-ups go: the same link, unless shadow reads were asked for.
    reads: MasterLink,
    addresses: String,
    cluster: Cell<ClusterId>,
    client: u64,
    sequence: Cell<u64>,
    /// The furthest position that the master has given.
    position: Cell<u64>,
    /// The highest feature level that the master has stated.
    level: Cell<u32>,
    lock_waits: Semaphore,
}

struct Failed {
    error: Error,
    /// An attempt was sent and got no verdict.
    in_doubt: bool,
}

impl From<Failed> for crate::Error {
    fn from(Failed { error, in_doubt }: Failed) -> Self {
        let leaves_doubt = in_doubt && !is_verdict(&error);
        let error = Self::from(error);
        if leaves_doubt { error.leaving_doubt() } else { error }
    }
}

/// A verdict on a change itself is also the verdict on an earlier attempt.
fn is_verdict(error: &Error) -> bool {
    error.retry == Retry::Never
        && !matches!(
            error.code,
            ErrorCode::WrongCluster
                | ErrorCode::RolledBack
                | ErrorCode::Denied
                | ErrorCode::NoSpace
        )
}

fn is_final(error: &Error) -> bool {
    error.retry == Retry::Never
}

/// Pauses, and tells whether there is time for another attempt.
pub async fn pause(backoff: &mut Backoff, deadline: Instant) -> bool {
    timeout_at(deadline, backoff.pause()).await.is_ok() && now() < deadline
}

impl Master {
    pub fn new(config: &Config, security: Security) -> Self {
        let login = Login { security, user: config.user.clone() };
        let link =
            MasterLink::client(config.masters.clone(), config.connect_timeout, login.clone());
        let shadow = || MasterLink::shadow(config.masters.clone(), config.connect_timeout, login);
        Self {
            reads: if config.shadow { shadow() } else { link.clone() },
            link,
            addresses: config.masters.join(", "),
            cluster: Cell::default(),
            client: gfs_host::random().max(1),
            sequence: Cell::new(0),
            position: Cell::new(0),
            level: Cell::new(0),
            lock_waits: Semaphore::new(LOCK_WAITS_MAX),
        }
    }

    pub fn set_timeout(&self, timeout: Duration) {
        self.link.set_timeout(timeout);
        self.reads.set_timeout(timeout);
    }

    /// Waits only for a master that has answered that it is not ready.
    pub async fn log_in(&self, deadline: Instant) -> crate::Result<ClusterInfo> {
        let (mut backoff, mut reached) = (backoff(), false);
        loop {
            let error = match self.reads.cluster().await {
                Ok(cluster) => {
                    self.cluster.set(cluster.id);
                    self.position.set(cluster.position);
                    self.level.set(cluster.level);
                    return Ok(cluster);
                }
                Err(error) => error,
            };
            reached |= error.code != ErrorCode::Unavailable;
            if !reached {
                return Err(error.about("cannot reach the cluster").into());
            }
            if error.retry == Retry::Never {
                return Err(error.about("cannot log in").into());
            }
            if !pause(&mut backoff, deadline).await {
                return Err(crate::Error::from(error).leaderless());
            }
        }
    }

    /// Makes a call that can be repeated freely, at a shadow if the client and the schema allow that.
    pub async fn call<C: Call>(&self, call: &C, deadline: Instant) -> Result<C::Reply> {
        let link = if C::MAY_GO_TO_SHADOW { &self.reads } else { &self.link };
        self.persist(link, call, deadline, is_final).await.map_err(|failed| failed.error)
    }

    /// One attempt at the leader, for a caller that has another way to go on.
    pub async fn call_once<C: Call>(&self, call: &C) -> Result<C::Reply> {
        self.check_cluster(&self.link).await?;
        self.link.call(call).await
    }

    /// Goes by what the master has said so far.
    pub fn has_level(&self, needed: u32) -> bool {
        level::stated(self.level.get()) >= needed
    }

    /// Brings the call's count of truncations up to date, if the master asks for that.
    pub async fn lease(&self, call: &mut LeaseCall, deadline: Instant) -> Result<Location> {
        let ends = |error: &Error| is_final(error) || error.code == ErrorCode::LayoutChanged;
        let (mut backoff, mut is_first) = (backoff(), true);
        loop {
            let error = match self.persist(&self.link, call, deadline, ends).await {
                Ok(reply) => return Ok(reply.location),
                Err(Failed { error, .. }) => error,
            };
            let may_retry = error.code == ErrorCode::LayoutChanged
                && (std::mem::take(&mut is_first) || pause(&mut backoff, deadline).await);
            if !may_retry {
                return Err(error);
            }
            let stat = StatCall { node: NodeRef::Id(call.file) };
            let found = self.persist(&self.link, &stat, deadline, is_final).await;
            call.truncations = found.map_err(|failed| failed.error)?.info.truncations;
        }
    }

    /// Below level 2 the master may have no queue of waiters, so this only tests the lock.
    pub async fn await_lock(
        &self,
        mut call: AwaitLockCall,
        deadline: impl Fn() -> Instant,
    ) -> Result<AwaitLockReply> {
        if !self.has_level(2) {
            if call.wait_ms > 0 {
                gfs_host::sleep(LOCK_POLL_PAUSE).await;
            }
            let test = TestLockCall { file: call.file, lock: call.lock };
            let has_turn = self.call(&test, deadline()).await?.conflict.is_none();
            return Ok(AwaitLockReply { has_turn, deadlock: false });
        }
        let slot = self.lock_waits.try_acquire();
        if slot.is_err() && call.wait_ms > 0 {
            gfs_host::sleep(LOCK_POLL_PAUSE).await;
            call.wait_ms = 0;
        }
        let half_ms = ((deadline() - now()) / 2).as_millis();
        call.wait_ms = call.wait_ms.min(half_ms.try_into().unwrap_or(u32::MAX));
        self.call(&call, deadline()).await
    }

    /// Refuses `what` below the level `needed`, where an older master could misread its calls.
    pub async fn require_level(&self, needed: u32, what: &str, deadline: Instant) -> Result<()> {
        if !self.has_level(needed) {
            self.catch_up(deadline).await?;
        }
        level::require(needed, self.level.get(), what)
    }

    /// Learns the leader's position and level.
    async fn catch_up(&self, deadline: Instant) -> Result<()> {
        let reply = self.persist(&self.link, &StatusCall {}, deadline, is_final).await;
        let cluster = reply.map_err(|failed| failed.error)?.status.cluster;
        self.level.update(|known| known.max(cluster.level));
        self.notice(cluster.position);
        Ok(())
    }

    /// The order counts as given now, so that the master refuses it once a later one has begun.
    pub async fn administer(&self, order: Order, deadline: Instant) -> crate::Result<()> {
        self.catch_up(deadline).await?;
        let call = |request| AdministerCall { order: order.clone(), request: Some(request) };
        let outcome = self.once_as(self.next_sequence(), call, deadline, is_final).await;
        Ok(outcome.map(drop).map_err(|failed| failed.error)?)
    }

    pub async fn change(&self, change: Change, deadline: Instant) -> crate::Result<NodeInfo> {
        self.require_level(change.level(), "this change", deadline).await?;
        let call = |request| ChangeCall { request, change: change.clone() };
        let reply = self.once(call, deadline).await?;
        self.notice(reply.position);
        Ok(reply.info)
    }

    pub async fn truncate(&self, file: FileId, size: u64, deadline: Instant) -> crate::Result<()> {
        self.once(|request| TruncateCall { request, file, size }, deadline).await.map(drop)
    }

    pub async fn snapshot(&self, from: Bytes, to: Bytes, deadline: Instant) -> crate::Result<()> {
        let call = |request| SnapshotCall { request, from: from.clone(), to: to.clone() };
        self.notice(self.once(call, deadline).await?.position);
        Ok(())
    }

    /// Makes a change that gives a file bytes without a lease. It returns `None` if they need one,
    /// and no earlier attempt can land afterwards: a file never becomes tiny again, and the refusal of
    /// a staged or shared chunk is logged.
    pub async fn store(
        &self,
        sequence: u64,
        change: Change,
        deadline: Instant,
    ) -> crate::Result<Option<ChangeReply>> {
        let call = |request| ChangeCall { request, change: change.clone() };
        let needs_lease =
            |error: &Error| matches!(error.code, ErrorCode::LayoutChanged | ErrorCode::NotAttached);
        match self.once_as(sequence, call, deadline, |it| is_final(it) || needs_lease(it)).await {
            Ok(reply) => {
                self.notice(reply.position);
                Ok(Some(reply))
            }
            Err(failed) if needs_lease(&failed.error) => Ok(None),
            Err(failed) => Err(failed.into()),
        }
    }

    /// Uses up the request id of a tiny or staged write. Once this succeeds, that write has either taken
    /// effect or never will.
    pub async fn void_tiny_write(
        &self,
        sequence: u64,
        file: FileId,
        deadline: Instant,
    ) -> Result<()> {
        let change = Change::WriteTiny { file, offset: 0, data: Bytes::new() };
        let call = ChangeCall { request: self.request(sequence), change };
        let settles = |error: &Error| is_verdict(error) || error.code == ErrorCode::LayoutChanged;
        match self
            .persist(&self.link, &call, deadline, |error| is_final(error) || settles(error))
            .await
        {
            Err(Failed { error, .. }) if !settles(&error) => Err(error),
            _ => Ok(()),
        }
    }

    pub fn next_sequence(&self) -> u64 {
        self.sequence.update(|sequence| sequence + 1);
        self.sequence.get()
    }

    fn request(&self, sequence: u64) -> RequestId {
        RequestId { client: self.client, sequence, since: self.position.get() }
    }

    async fn once<C: Call>(
        &self,
        call: impl Fn(RequestId) -> C,
        deadline: Instant,
    ) -> crate::Result<C::Reply> {
        Ok(self.once_as(self.next_sequence(), call, deadline, is_final).await?)
    }

    async fn once_as<C: Call>(
        &self,
        sequence: u64,
        call: impl Fn(RequestId) -> C,
        deadline: Instant,
        ends: impl Fn(&Error) -> bool,
    ) -> std::result::Result<C::Reply, Failed> {
        let outcome =
            self.persist(&self.link, &call(self.request(sequence)), deadline, &ends).await;
        let position = match &outcome {
            Err(Failed { error, in_doubt: false }) if error.code == ErrorCode::UnknownOutcome => {
                error.position
            }
            _ => return outcome,
        };
        // Our position is too old for the master to rule out an earlier attempt, but we know of none.
        tracing::debug!(event = "request_position_renewed");
        self.notice(position);
        if position == 0 {
            // A master of the first release gives none, and neither does an order that was overtaken.
            tracing::debug!(event = "position_asked_for");
            self.catch_up(deadline).await.map_err(|error| Failed { error, in_doubt: false })?;
        }
        self.persist(&self.link, &call(self.request(sequence)), deadline, &ends).await
    }

    /// Tries until it succeeds, an error `ends` it, or the time is up.
    async fn persist<C: Call>(
        &self,
        link: &MasterLink,
        call: &C,
        deadline: Instant,
        ends: impl Fn(&Error) -> bool,
    ) -> std::result::Result<C::Reply, Failed> {
        let (mut backoff, mut in_doubt, mut last) = (backoff(), false, None);
        loop {
            let sent = Cell::new(false);
            let attempt = timeout_at(deadline, async {
                self.check_cluster(link).await?;
                sent.set(true);
                link.call(call).await
            });
            let error = match attempt.await {
                Ok(Ok(reply)) => return Ok(reply),
                Ok(Err(error)) if ends(&error) => {
                    return Err(Failed { error, in_doubt });
                }
                Ok(Err(error)) => error,
                Err(_) => {
                    let error = last.unwrap_or_else(|| self.silent());
                    return Err(Failed { error, in_doubt: in_doubt || sent.get() });
                }
            };
            in_doubt |= sent.get() && error.code != ErrorCode::Busy;
            tracing::debug!(event = "master_call_retried", %error);
            if !pause(&mut backoff, deadline).await {
                return Err(Failed { error, in_doubt });
            }
            last = Some(error);
        }
    }

    /// File ids mean nothing in a cluster that was formatted anew at the same address.
    async fn check_cluster(&self, link: &MasterLink) -> Result<()> {
        let (found, expected) = (link.cluster().await?, self.cluster.get());
        if found.id != expected {
            let cause = format!("it now serves cluster {}, not {expected}", found.id);
            return Err(ErrorCode::WrongCluster.because(cause).about(self.name()));
        }
        self.notice(found.position);
        self.level.update(|known| known.max(found.level));
        Ok(())
    }

    fn notice(&self, position: u64) {
        self.position.update(|known| known.max(position));
    }

    fn silent(&self) -> Error {
        ErrorCode::Unavailable.because("no answer before the deadline").about(self.name())
    }

    fn name(&self) -> String {
        format!("master {}", self.addresses)
    }
}
