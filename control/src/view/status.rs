//! The cluster's health, for `gfs status`.

use gfs_schema::Result;
use gfs_schema::master::Status;

use super::View;
use crate::fleet::refusals;

impl View {
    /// The status without the repair counts. `last_step` runs just before the status is read, and may
    /// return an alarm to add.
    pub async fn status(&self, last_step: impl Future<Output = Option<String>>) -> Result<Status> {
        self.grace.await_reports().await;
        self.log.confirm().await?;
        let alarm = last_step.await;
        let (state, servers) = (self.log.state(), self.fleet.server_statuses());
        let (counts, hindrance) = (state.counts(), self.hindrance());
        let lowest = self.fleet.supported_levels().into_iter().map(|(_, level)| level).min();
        Ok(Status {
            cluster: self.cluster_info(),
            writable: hindrance.is_none() && self.log.check_room().is_ok(),
            alarms: hindrance
                .into_iter()
                .chain(self.log.alarm())
                .chain(alarm)
                .chain(refusals(&servers))
                .collect(),
            servers,
            masters: self.log.masters(),
            files: counts.files,
            directories: counts.directories,
            trash_entries: counts.trash_entries,
            chunks: counts.chunks,
            open_chunks: counts.open_chunks,
            clone_limits: state.clone_limits(),
            revoked: state.revoked().to_vec(),
            supported_level: lowest.unwrap_or_default().max(state.level()),
            ..Status::default()
        })
    }

    /// Why a new file could not be written.
    fn hindrance(&self) -> Option<String> {
        let Some(chunks) = &self.chunks else {
            let note = "this is one master's shadow view: it may lag, and it does not judge chunks";
            return Some(note.into());
        };
        match chunks.office().check_history() {
            Ok(()) => self.fleet.lack_of_servers(),
            Err(rollback) => Some(rollback.to_string()),
        }
    }
}
