//! Whether the master that Raft last knew as the leader still leads.
//!
//! Raft remembers a leader until another is elected, which without a majority is never. Nor do its
//! heartbeats say whether a majority still answers it. So a follower asks it.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use gfs_host::{now, sleep};
use openraft::async_runtime::WatchReceiver;

use super::Raft;
use super::machine::Machine;
use super::network::Network;
use super::types::Vote;

/// In election timeouts: how long the leader may fail to say that it leads this master.
const DOUBT_AFTER: u32 = 4;

#[derive(Default)]
pub struct LeaderWatch {
    doubted: Cell<Option<Vote>>,
    /// The vote under which this master was told that it is no member.
    removed: Cell<Option<Vote>>,
}

impl LeaderWatch {
    /// Whether the leader that was elected by `vote` seems to lead this master no more.
    pub fn doubts(&self, vote: Vote) -> bool {
        self.doubted.get() == Some(vote)
    }

    /// Raft does not tell a master that it was removed.
    pub fn was_removed(&self, vote: Vote) -> bool {
        self.removed.get() == Some(vote)
    }

    pub async fn run(
        self: Rc<Self>,
        raft: Raft,
        network: Network,
        machine: Machine,
        timeout: Duration,
    ) {
        let mut last_good = None;
        loop {
            sleep(timeout).await;
            let view = raft.server_metrics().borrow_watched().clone();
            let Some(leader) = view.current_leader.filter(|leader| *leader != view.id) else {
                continue;
            };
            let Some(contact) = network.contact(leader) else { continue };
            last_good.take_if(|(vote, _)| *vote != view.vote);
            let (_, good_at) = last_good.get_or_insert((view.vote, now()));
            let position = machine.0.state.borrow().position();
            // One that knows less than this master may have been started from an old copy.
            let answer = contact
                .group()
                .await
                .inspect_err(|error| tracing::debug!(%error, "the leader does not answer"))
                .ok();
            let answer =
                answer.filter(|it| it.member.0 == leader && it.cluster.position >= position);
            let own = view.membership_config.get_node(&view.id);
            let is_listed =
                answer.as_ref().map(|it| own.is_some_and(|own| it.addresses.contains(&own.addr)));
            if is_listed == Some(true) && answer.is_some_and(|it| !it.leader.is_empty()) {
                *good_at = now();
            }
            let doubted = (good_at.elapsed() > DOUBT_AFTER * timeout).then_some(view.vote);
            self.doubted.set(doubted);
            if let Some(is_listed) = is_listed {
                self.removed.set(doubted.filter(|_| !is_listed));
            }
        }
    }
}
