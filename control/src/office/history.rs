//! Notices that the masters were started from old copies of their folders. Each disk keeps a mark, the
//! latest point of the masters' history that it has seen, and shows it in its heartbeats.

use gfs_schema::common::Mark;
use gfs_schema::{DiskId, ErrorCode, Result};

use super::Office;

impl Office {
    /// Fails if a disk has shown that the masters were rolled back.
    pub fn check_history(&self) -> Result<()> {
        self.rollback.borrow().clone().map_or(Ok(()), Err)
    }

    /// Whether every live disk has had time to show its mark, and none has shown a rollback. The
    /// state must hold nothing from a later leader either, whose new chunks would look like orphans.
    pub fn trusts_own_history(&self) -> bool {
        self.leads()
            && self.age() >= self.timers().dead_after
            && self.rollback.borrow().is_none()
            && self.state().mark().era == self.era
    }

    /// Checks the marks that the fleet heard before this office began.
    pub(super) async fn check_known_marks(&self) -> Result<()> {
        let unknown = {
            let (servers, state) = (self.fleet.servers(), self.state());
            let found = servers.disks().find(|(_, disk)| !state.contains(disk.mark()));
            found.map(|(id, disk)| (id, disk.address().to_owned(), disk.mark()))
        };
        // A mark that is unknown may be a later leader's. Once a quorum has confirmed this one, it
        // cannot be.
        if let Some((disk, address, mark)) = unknown {
            self.log.confirm().await?;
            self.check_mark(disk, &address, mark);
        }
        Ok(())
    }

    /// Holds all changes if `mark` is from another history. A quorum must have confirmed this leader
    /// since the mark arrived.
    pub fn check_mark(&self, disk: DiskId, address: &str, mark: Mark) {
        if !self.state().contains(mark) && self.rollback.borrow().is_none() {
            let rollback = ErrorCode::RolledBack.because(format!(
                "the master was rolled back: disk {disk} at {address} has seen later metadata, so \
                 writes and deletions are held. Stop every master and start it from its newest \
                 folder, or if those are lost see `gfs admin restore --epoch-above {}`",
                mark.index
            ));
            tracing::error!(event = "rollback_detected", "{rollback}");
            self.rollback.replace(Some(rollback));
        }
    }
}
