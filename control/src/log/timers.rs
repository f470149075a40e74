//! When heartbeats are sent, and when a follower stands for election.
//!
//! openraft waits for an election in proportion to the leader's lease, which two round trips must fit
//! in. Short timers would thus rule out masters that are far apart, and long ones would slow
//! failover. So openraft gets long ones, and these tasks act before it does.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use gfs_host::{now, random_below, sleep, sleep_until};
use openraft::ServerState;
use openraft::async_runtime::WatchReceiver;

use super::Raft;

/// In election timeouts: how long a follower stays true to a silent leader, and a leader takes
/// changes without hearing from a majority. Two round trips must fit in it.
const LEASE: u32 = 3;
const HEARTBEATS_PER_TIMEOUT: u32 = 3;

/// openraft's own timers.
pub fn config(timeout: Duration) -> openraft::Config {
    let lease_ms = (LEASE * timeout).as_millis() as u64;
    openraft::Config {
        heartbeat_interval: lease_ms * 3 / 4,
        election_timeout_min: lease_ms * 5 / 6,
        election_timeout_max: lease_ms,
        // A leader that can send but not hear falls silent, so that the others can elect.
        quorum_loss_probe_interval: Some(2 * lease_ms),
        ..Default::default()
    }
}

pub async fn send_heartbeats(raft: Raft, timeout: Duration) {
    let mut changes = raft.server_metrics();
    loop {
        let has_followers = {
            let now = changes.borrow_and_update();
            now.state == ServerState::Leader && now.membership_config.nodes().count() > 1
        };
        let runs = match has_followers {
            true => {
                sleep(timeout / HEARTBEATS_PER_TIMEOUT).await;
                raft.trigger().heartbeat().await.is_ok()
            }
            false => changes.changed().await.is_ok(),
        };
        if !runs {
            return;
        }
    }
}

/// Asks the others for their votes whenever no leader has been heard for long enough.
pub async fn call_elections(raft: Raft, timeout: Duration, may_stand: Rc<Cell<bool>>) {
    let mut last_try = now();
    let draw = || Duration::from_micros(random_below(timeout.as_micros() as usize) as u64);
    let mut jitter = draw();
    loop {
        let vote = raft.with_raft_state(|it| (it.vote_last_modified(), it.vote_ref().committed));
        let Ok((heard, has_leader)) = vote.await else { return };
        let patience = if has_leader { LEASE * timeout } else { timeout };
        let earliest = last_try + timeout;
        let due = heard.map_or(earliest, |heard| earliest.max(heard.0 + patience)) + jitter;
        if now() < due {
            // The vote may change meanwhile, and bring the time forward.
            sleep_until(due.min(now() + timeout)).await;
            continue;
        }
        let is_follower = raft.server_metrics().borrow_watched().state != ServerState::Leader;
        if is_follower && may_stand.get() && raft.trigger().elect(true).await.is_err() {
            return;
        }
        (last_try, jitter) = (now(), draw());
    }
}
