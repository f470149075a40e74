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
use super::network::Network;
use super::types::Vote;

/// In election timeouts: how long the leader may fail to say that it leads this master.
const DOUBT_AFTER: u32 = 4;

#[derive(Default)]
pub struct LeaderWatch {
    doubted: Cell<Option<Vote>>,
}

impl LeaderWatch {
    /// Whether the leader that was elected by `vote` seems to lead no more.
    pub fn doubts(&self, vote: Vote) -> bool {
        self.doubted.get() == Some(vote)
    }

    pub async fn run(self: Rc<Self>, raft: Raft, network: Network, timeout: Duration) {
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
            let own = view.membership_config.get_node(&view.id).map(|node| &node.addr);
            let leads_this = contact.group().await.is_ok_and(|group| {
                group.member.0 == leader
                    && !group.leader.is_empty()
                    && own.is_some_and(|own| group.addresses.contains(own))
            });
            if leads_this {
                *good_at = now();
            }
            self.doubted.set((good_at.elapsed() > DOUBT_AFTER * timeout).then_some(view.vote));
        }
    }
}
