//! Asks the members of an open chunk about its last write, which the master does not see.

use futures::future::join_all;
use gfs_host::timeout;
use gfs_schema::bulk::{Answer, Operation, Written};
use gfs_schema::{ChunkHandle, DiskId, Payload, Serial};
use gfs_wire::Peers;

use super::Fleet;

/// Asks the first of `members`, and the others if that one knows of no write. The time in the answer is
/// on the master's clock.
pub async fn last_write(
    fleet: &Fleet,
    peers: &Peers,
    handle: ChunkHandle,
    members: &[DiskId],
) -> Option<Written> {
    let (&first, others) = members.split_first()?;
    let last = ask(fleet, peers, handle, first).await;
    if last.is_some_and(|it| it.serial != Serial::NONE) {
        return last;
    }
    let answers = join_all(others.iter().map(|&disk| ask(fleet, peers, handle, disk))).await;
    answers.into_iter().chain([last]).flatten().max_by_key(|it| it.serial)
}

/// `None` if the replica does not answer soon, or its server is too old to be asked.
async fn ask(fleet: &Fleet, peers: &Peers, handle: ChunkHandle, disk: DiskId) -> Option<Written> {
    let replica = {
        let servers = fleet.servers();
        servers.disk(disk).filter(|it| it.is_up() && servers.level_of(it) >= 2)?;
        servers.replica(disk)?
    };
    let wall_ns = || gfs_host::wall_clock().as_nanos() as u64;
    let (sent_ns, patience) = (wall_ns(), fleet.timers().peer_timeout / 4);
    let asked = peers.call(&replica, handle, Operation::LastWrite, Payload::default());
    let Ok(Ok((Answer::Written(written), _))) = timeout(patience, asked).await else {
        tracing::debug!(event = "last_write_unknown", %handle, %disk);
        return None;
    };
    Some(Written { wall_ns: on_own_clock(&written, sent_ns, wall_ns()), ..written })
}

/// The time of a write on the master's clock, from a reply to a call that it sent and had answered at
/// these times of day. The chunkserver's time is clamped to the range that the write's reported age
/// allows.
fn on_own_clock(written: &Written, sent_ns: u64, answered_ns: u64) -> u64 {
    let [earliest, latest] = [sent_ns, answered_ns].map(|it| it.saturating_sub(written.age_ns));
    written.wall_ns.max(earliest).min(latest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_clock_on_a_chunkserver_costs_at_most_a_round_trip() {
        let time = |wall_ns| {
            on_own_clock(&Written { wall_ns, age_ns: 100, ..Written::default() }, 1000, 1010)
        };
        assert_eq!([time(905), time(0), time(u64::MAX)], [905, 900, 910]);
    }
}
