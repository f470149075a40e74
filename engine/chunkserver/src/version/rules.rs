//! When an order of the master comes too late for a replica, and how a replica takes a new version.

use gfs_schema::bulk::Adopt;
use gfs_schema::common::Range;
use gfs_schema::replica::{ReplicaState, Trust};
use gfs_schema::{ErrorCode, Result, Version};
use gfs_store::{Change, Exclusive};

use crate::replica::Key;

pub fn state_of(key: Key, guard: &Exclusive) -> Result<ReplicaState> {
    Ok(guard.replica().ok_or_else(|| key.absent())?.state.clone())
}

pub fn overtaken(key: Key, version: Version) -> gfs_schema::Error {
    key.error(ErrorCode::NoReplica, format_args!("it has seen a version after {version}"))
}

/// A late order must not change a replica after a newer fence has reported its state. A copy of the
/// committed version is exempt, or the fence of an abandoned change would block repair for ever.
pub fn check_not_overtaken(key: Key, own: &ReplicaState, adopt: &Adopt) -> Result<()> {
    let seen = if adopt.version == adopt.target.version { own.version } else { own.fence };
    if seen > adopt.version { Err(overtaken(key, adopt.version)) } else { Ok(()) }
}

/// The last step of an adoption, for a replica that has reached the target.
pub async fn take_version(key: Key, guard: &Exclusive, adopt: &Adopt) -> Result<ReplicaState> {
    let before = state_of(key, guard)?;
    let mut state = before.clone();
    (state.version, state.fence) = (adopt.version, state.fence.max(adopt.version));
    state.trust = Trust::Whole;
    state.sealed |= adopt.seal;
    if (1..state.span).contains(&adopt.span) {
        let span = adopt.span;
        (state.span, state.length) = (span, state.length.min(span));
        state.last.prior_length = state.last.prior_length.min(span);
        let cut = |it: &Range| Range { start: it.start, end: it.end.min(span) };
        state.last.written =
            before.last.written.iter().filter(|it| it.start < span).map(cut).collect();
    }
    if state != before {
        guard.update(Change { state, ..Change::default() }).await?;
    }
    state_of(key, guard)
}
