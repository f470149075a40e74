//! Finding a master: among those that were named, those that they name, and by their hints.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use gfs_host::{now, timeout, timeout_at};
use gfs_schema::limits::MASTERS_MAX;
use gfs_schema::master::Group;
use gfs_schema::{ClusterId, Error, ErrorCode, Result};

use super::session::{Login, LoginKind, Session, unavailable};

/// How long one address has to itself before the next is tried as well.
const HEAD_START: Duration = Duration::from_millis(100);
/// The addresses that one search tries.
const TRIES_MAX: usize = 64;

/// What masters have said about their group.
#[derive(Default)]
pub struct KnownGroup {
    /// The cluster of the last master that was logged in to.
    cluster: ClusterId,
    members: Vec<String>,
    leader: String,
}

impl KnownGroup {
    /// Takes in what the master at `address` says.
    pub fn learn(&mut self, address: &str, group: Group) {
        if group.spare || ![ClusterId::NONE, group.cluster.id].contains(&self.cluster) {
            return;
        }
        // Any other may have been removed long ago, so its list only adds to what is known.
        let leads = group.addresses.is_empty() || group.leader == group.address;
        let before = std::mem::replace(&mut self.members, group.addresses);
        self.members.truncate(MASTERS_MAX);
        if self.members.is_empty() {
            self.members.push(address.into());
        }
        for known in before.into_iter().filter(|_| !leads) {
            if !self.members.contains(&known) && self.members.len() < 2 * MASTERS_MAX {
                self.members.push(known);
            }
        }
        self.leader = group.leader;
    }
}

pub struct Search {
    named: Vec<String>,
    kind: LoginKind,
    login: Login,
    known: Rc<RefCell<KnownGroup>>,
    /// The address that failed last, which is tried last.
    left: RefCell<String>,
    /// Searches in a row that did not wait for every address.
    cut_short: Cell<u32>,
}

impl Search {
    pub fn new(named: Vec<String>, kind: LoginKind, login: Login) -> Self {
        let (known, left, cut_short) = Default::default();
        Self { named, kind, login, known, left, cut_short }
    }

    pub fn move_on(&self, from: &str, leader: &str) {
        self.left.replace(from.into());
        self.known.borrow_mut().leader = leader.into();
    }

    /// Tries each address once. The error names them all.
    pub async fn log_in(&self, patience: Duration) -> Result<Session> {
        let named = match self.kind.may_try_others() {
            true => crate::resolve(&self.named).await,
            false => self.named.clone(),
        };
        let (mut tried, mut attempts) = (BTreeSet::new(), FuturesUnordered::new());
        let (mut failure, mut limit) = (None, now() + Duration::MAX);
        loop {
            let next = self.next(&named, &tried);
            let until = if next.is_some() { now() + HEAD_START } else { limit };
            if let Some(address) = next {
                tried.insert(address.clone());
                let is_named = named.contains(&address);
                attempts.push(self.try_one(address, is_named, patience));
            }
            let outcome = match failure.as_ref().is_some_and(is_hint) || until < limit {
                true => timeout_at(until, attempts.next()).await,
                false => Ok(attempts.next().await),
            };
            match outcome {
                Ok(Some(Ok(session))) => {
                    self.cut_short.set(0);
                    self.known.borrow_mut().cluster = session.cluster.id;
                    return Ok(session);
                }
                Ok(Some(Err(error))) => {
                    if is_hint(&error) {
                        // An election is under way, or will be: a silent master is most likely the
                        // old leader. It may be a slow one, so each search waits longer.
                        limit = now() + patience / 8 * (1 << self.cut_short.get().min(3));
                    }
                    failure = Some(combine(failure, error));
                }
                Ok(None) => break,
                Err(_) if until == limit => break self.cut_short.update(|count| count + 1),
                Err(_) => {}
            }
        }
        Err(failure.unwrap_or_else(|| ErrorCode::Invalid.because("no master address was given")))
    }

    /// The most promising address that has not been tried.
    fn next(&self, named: &[String], tried: &BTreeSet<String>) -> Option<String> {
        let (known, left) = (self.known.borrow(), self.left.borrow());
        let learned =
            known.members.iter().chain([&known.leader]).filter(|_| self.kind.may_try_others());
        let mut all: Vec<&String> = named.iter().chain(learned).collect();
        all.retain(|address| !address.is_empty() && !tried.contains(*address));
        let shadow = self.kind == LoginKind::Shadow;
        if shadow && all.len() > 1 {
            let first = gfs_host::random_below(all.len());
            all.rotate_left(first);
        }
        // Shadow reads are meant to spare the leader.
        let rank = |address: &&String| (**address == *left, (**address == known.leader) == shadow);
        all.into_iter().min_by_key(rank).filter(|_| tried.len() < TRIES_MAX).cloned()
    }

    async fn try_one(
        &self,
        address: String,
        is_named: bool,
        patience: Duration,
    ) -> Result<Session> {
        let login = Session::log_in(&address, self.kind, &self.login, self.known.clone());
        let silent = |_| unavailable(&address, format_args!("no answer for {patience:?}"));
        let session = timeout(patience, login).await.map_err(silent)?;
        // The address of a former member may have passed to another cluster.
        let session = session.map_err(|error| match error.code {
            ErrorCode::Denied if !is_named => ErrorCode::Unavailable.because(error),
            _ => error,
        })?;
        let expected = self.known.borrow().cluster;
        if !is_named && ![ClusterId::NONE, session.cluster.id].contains(&expected) {
            return Err(unavailable(&address, "it serves another cluster"));
        }
        Ok(session)
    }
}

fn is_hint(error: &Error) -> bool {
    error.code == ErrorCode::NotLeader
}

/// A master that answers says more than one that does not.
fn combine(earlier: Option<Error>, later: Error) -> Error {
    let Some(earlier) = earlier else { return later };
    let message = format!("{earlier}; {later}");
    // One master with a wrong credential must not end a search during an election.
    let says_less = later.code == ErrorCode::Unavailable
        || (later.code == ErrorCode::Denied && is_hint(&earlier));
    Error { message, ..if says_less { earlier } else { later } }
}
