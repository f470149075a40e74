//! Takes connections from a listener, and shares a server's places for them among its callers.
//!
//! When all are taken, a newcomer gets the place of a connection that has never said anything, or else
//! of the idlest one of whoever has the most.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak};
use std::time::Duration;

use futures::future::{Either, select};
use gfs_host::net::{Listener, Stream};
use gfs_host::{Backoff, Instant, now, sleep, timeout};
use gfs_schema::CredentialId;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

use crate::account::Account;
use crate::security::Peer;

/// A connection that has said nothing for this long after it was made is the first to go.
const GRACE: Duration = Duration::from_secs(1);
/// How long one ranking of the connections serves, and how many it names.
const RANKING_LIFE: Duration = Duration::from_millis(100);
const RANKING_SHARE: usize = 32;
/// Callers with no credential cannot be told apart, so one that is at work is dropped at this pace.
const EVICTION_PAUSE: Duration = Duration::from_millis(10);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Owner {
    Host(String),
    Credential(CredentialId),
}

#[derive(Default)]
struct Activity {
    /// When its last request came, in milliseconds, plus one. 0 if none has.
    used: AtomicU64,
    /// Whether it is another server's connection, which is never evicted.
    kept: AtomicBool,
    evicted: Notify,
}

struct Admitted {
    owner: Owner,
    came: Instant,
    activity: Arc<Activity>,
}

#[derive(Default)]
struct Registry {
    last_number: u64,
    admitted: BTreeMap<u64, Admitted>,
    accounts: BTreeMap<Owner, Weak<Account>>,
    /// The connections in the reverse order of eviction, each with its `used` at the time.
    ranking: Vec<(u64, u64)>,
    ranked: Instant,
}

pub struct Gate {
    capacity: usize,
    free: Arc<Semaphore>,
    inbound_bytes: usize,
    registry: Mutex<Registry>,
    evictions: AtomicU64,
}

/// One connection's right to stay, until it is evicted.
pub struct Pass {
    gate: Arc<Gate>,
    number: u64,
    activity: Arc<Activity>,
    account: OnceLock<Arc<Account>>,
    _slot: OwnedSemaphorePermit,
}

fn stamp(time: Instant) -> u64 {
    time.since_origin().as_millis() as u64 + 1
}

impl Registry {
    fn rank(&mut self) {
        let evictable = || self.admitted.iter().filter(|(_, it)| !it.activity.kept.load(Relaxed));
        let mut counts = BTreeMap::<&Owner, usize>::new();
        evictable().for_each(|(_, connection)| *counts.entry(&connection.owner).or_default() += 1);
        let (time, mut all) = (now(), Vec::new());
        for (number, connection) in evictable() {
            let used = connection.activity.used.load(Relaxed);
            let is_mute = used == 0 && time - connection.came > GRACE;
            all.push((
                !is_mute,
                Reverse(counts[&connection.owner]),
                used.max(stamp(connection.came)),
                *number,
                used,
            ));
        }
        all.sort_unstable();
        all.truncate(all.len().div_ceil(RANKING_SHARE));
        self.ranking = all.into_iter().rev().map(|(.., number, used)| (number, used)).collect();
        self.ranked = time;
    }

    fn choose(&mut self) -> Option<Admitted> {
        if self.ranked.elapsed() > RANKING_LIFE {
            self.ranking.clear();
        }
        while let Some((number, used)) = self.ranking.pop() {
            let is_as_ranked = |it: &Admitted| {
                it.activity.used.load(Relaxed) == used && !it.activity.kept.load(Relaxed)
            };
            if self.admitted.get(&number).is_some_and(is_as_ranked) {
                return self.admitted.remove(&number);
            }
        }
        self.rank();
        self.admitted.remove(&self.ranking.pop()?.0)
    }
}

impl Gate {
    /// Admits `capacity` connections. The requests of each caller may hold `inbound_bytes`.
    pub fn new(capacity: usize, inbound_bytes: usize) -> Arc<Self> {
        let (free, (registry, evictions)) =
            (Arc::new(Semaphore::new(capacity)), Default::default());
        Arc::new(Self { capacity, free, inbound_bytes, registry, evictions })
    }

    pub fn connections(&self) -> usize {
        self.capacity - self.free.available_permits()
    }

    /// How many connections were dropped to make room.
    pub fn evictions(&self) -> u64 {
        self.evictions.load(Relaxed)
    }

    fn registry(&self) -> MutexGuard<'_, Registry> {
        self.registry.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `serve` must run its work in [`Pass::until_evicted`].
    pub async fn accept_for_ever(
        self: Arc<Self>,
        listener: Box<dyn Listener>,
        mut serve: impl FnMut(Box<dyn Stream>, Arc<Pass>),
    ) {
        let fresh = Backoff::new(Duration::from_millis(5), Duration::from_secs(1));
        let mut backoff = fresh.clone();
        loop {
            match listener.accept().await {
                Ok(stream) => {
                    backoff = fresh.clone();
                    let pass = self.admit(stream.peer_host()).await;
                    serve(stream, pass);
                }
                Err(error) => {
                    tracing::warn!(event = "accept_failed", %error, "cannot accept a connection");
                    backoff.pause().await;
                }
            }
        }
    }

    async fn admit(self: &Arc<Self>, host: String) -> Arc<Pass> {
        let slot = loop {
            if self.free.available_permits() == 0 {
                self.evict().await;
            }
            if let Ok(Ok(slot)) = timeout(RANKING_LIFE, self.free.clone().acquire_owned()).await {
                break slot;
            }
        };
        let (mut registry, activity) = (self.registry(), Arc::<Activity>::default());
        registry.last_number += 1;
        let number = registry.last_number;
        registry.admitted.insert(
            number,
            Admitted { owner: Owner::Host(host), came: now(), activity: activity.clone() },
        );
        Arc::new(Pass {
            gate: self.clone(),
            number,
            activity,
            account: OnceLock::new(),
            _slot: slot,
        })
    }

    async fn evict(&self) {
        let Some(connection) = self.registry().choose() else { return };
        tracing::debug!(event = "connection_evicted");
        self.evictions.fetch_add(1, Relaxed);
        connection.activity.evicted.notify_one();
        let used = connection.activity.used.load(Relaxed);
        if matches!(connection.owner, Owner::Host(_)) && used > 0 && used > stamp(now() - GRACE) {
            sleep(EVICTION_PAUSE).await;
        }
    }
}

impl Pass {
    /// Says who the caller has turned out to be.
    pub fn identify(&self, peer: &Peer) {
        let mut registry = self.gate.registry();
        let Some(connection) = registry.admitted.get_mut(&self.number) else { return };
        match peer {
            Some(peer) if peer.role.is_server() => return self.keep(),
            Some(peer) => connection.owner = Owner::Credential(peer.id),
            None => {}
        }
        let owner = connection.owner.clone();
        if registry.accounts.len() > 2 * self.gate.capacity {
            registry.accounts.retain(|_, account| account.strong_count() > 0);
        }
        let known = registry.accounts.entry(owner).or_default();
        let account = known.upgrade().unwrap_or_else(|| Account::new(self.gate.inbound_bytes));
        *known = Arc::downgrade(&account);
        self.account.get_or_init(|| account);
    }

    /// Spares a server's connection from eviction and from the limits on a client.
    pub fn keep(&self) {
        self.activity.kept.store(true, Relaxed);
    }

    /// Notes a request.
    pub fn touch(&self) {
        self.activity.used.store(stamp(now()), Relaxed);
    }

    /// What all the connections of this caller share. A server has none.
    pub fn account(&self) -> Option<&Arc<Account>> {
        self.account.get().filter(|_| !self.activity.kept.load(Relaxed))
    }

    pub async fn until_evicted<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        match select(pin!(work), pin!(self.activity.evicted.notified())).await {
            Either::Left((outcome, _)) => Some(outcome),
            Either::Right(_) => None,
        }
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        self.gate.registry().admitted.remove(&self.number);
    }
}
