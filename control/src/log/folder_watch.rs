//! Watches the master's folder: the room on its disk, and that its files are still there.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use gfs_schema::Result;

use super::folder::{Folder, LABEL};
use super::health::{DiskRoom, Health};
use super::machine::Machine;
use super::store::Reader;

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// However much log is allowed, the limits on replay bring a checkpoint about by then.
const LOG_BYTES_MAX: u64 = 128 << 20;

pub struct FolderWatch {
    pub folder: Rc<Folder>,
    pub machine: Machine,
    pub log: Reader,
    pub health: Rc<Health>,
    pub checkpoint_log_bytes: u64,
}

impl FolderWatch {
    pub async fn run(self) {
        let mut suspects = BTreeSet::new();
        loop {
            if let Err(error) = self.look(&mut suspects).await {
                tracing::debug!(event = "master_folder_not_inspected", %error);
            }
            gfs_host::sleep(LOOK_INTERVAL).await;
        }
    }

    /// A file that is being replaced may be missed once, so it counts as lost at the second look.
    async fn look(&self, suspects: &mut BTreeSet<String>) -> Result<()> {
        let checkpoint = self.machine.checkpoint();
        let checkpoint_bytes = checkpoint.as_ref().map_or(0, |it| it.length());
        let mut missing: BTreeSet<_> = checkpoint.into_iter().flat_map(|it| it.names()).collect();
        missing.insert(LABEL.into());
        for name in self.folder.names_if_any().await? {
            missing.remove(&name);
        }
        let (log_name, log_file) = self.log.file();
        if !self.folder.has(&log_name, &*log_file).await? {
            missing.insert(log_name.clone());
        }
        let mut lost: BTreeSet<_> = missing.intersection(suspects).cloned().collect();
        *suspects = missing;
        if lost.remove(&log_name) {
            tracing::warn!(event = "master_log_rewritten", "{log_name} was removed or replaced");
            self.log.rewrite();
        }
        self.health.note_lost_file(lost.pop_first());

        // The next base is written beside the last, and the log is copied to be shortened.
        let needed_bytes = checkpoint_bytes + 2 * self.checkpoint_log_bytes.min(LOG_BYTES_MAX);
        self.health.note_room(DiskRoom::new(self.folder.space().await?, needed_bytes));
        Ok(())
    }
}
