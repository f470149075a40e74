//! Turns actions into commands, and has the log commit them.

use gfs_schema::common::User;
use gfs_schema::log::{Action, Command};
use gfs_schema::master::RequestId;
use gfs_schema::{Error, ErrorCode, Result};

use super::Office;
use crate::state::Applied;

/// Handles and versions that one log entry sets aside.
const NUMBERS_RESERVED: u64 = 4096;

impl Office {
    /// Proposes an action of the master's own.
    pub async fn propose(&self, action: Action) -> Result<Applied> {
        self.submit(self.command(action)).await
    }

    /// Proposes a client's request, which takes effect once however often it is proposed.
    pub async fn propose_once(
        &self,
        request: RequestId,
        user: Option<&User>,
        action: Action,
    ) -> Result<Applied> {
        self.submit(Command { request: Some(request), user: user.cloned(), ..self.command(action) })
            .await
    }

    /// Proposes an action of the master's own that counts as done at the time of day `wall_ns`.
    pub async fn propose_dated(&self, wall_ns: u64, action: Action) -> Result<Applied> {
        self.submit(Command { wall_ns, ..self.command(action) }).await
    }

    fn command(&self, action: Action) -> Command {
        // A mount that has a removed file open needs time to say so.
        let keep = match self.state().sessions().live.is_empty() {
            true => self.timers().trash,
            false => self.timers().trash.max(self.timers().open_file_keep()),
        };
        Command {
            request: None,
            wall_ns: gfs_host::wall_clock().as_nanos() as u64,
            clock_ms: self.cluster_clock_ms(),
            keep_ms: u64::try_from(keep.as_millis()).unwrap_or(u64::MAX),
            action,
            era: self.era,
            user: None,
        }
    }

    /// Every command goes through here, so none reaches the log before the cluster's level allows it.
    async fn submit(&self, command: Command) -> Result<Applied> {
        self.check_leading()?;
        self.check_history()?;
        gfs_schema::level::require(command.action.level(), self.state().level(), "this change")?;
        let outcome = self.log.propose(command).await;
        // Changed chunks are queued for review after each command, since a whole heartbeat's worth at
        // once could stall the master.
        self.reviews.add(self.log.take_touched());
        if let Err(Error { code: ErrorCode::NotLeader | ErrorCode::Unavailable, .. }) = outcome {
            // The command may still be committed later, so this leader can no longer rely on its state
            // and must resign.
            self.resign();
        }
        outcome
    }

    /// A number that no handle or version has had, above all that this leader gave before.
    pub async fn fresh_number(&self) -> Result<u64> {
        let mut numbers = self.numbers.lock().await;
        if numbers.is_empty() {
            *numbers = self.propose(Action::Reserve(NUMBERS_RESERVED)).await?.reserved;
        }
        Ok(numbers.next().expect("a reservation is not empty"))
    }
}
