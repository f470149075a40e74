//! What has gone wrong with the master's own disk.

use std::cell::{Cell, RefCell};

use gfs_host::fs::Space;
use gfs_schema::{Error, ErrorCode, Result};
use tokio::sync::Notify;

/// The room on the master's disk, as last measured.
#[derive(Clone, Copy, Debug, Default)]
pub struct DiskRoom {
    space: Space,
    needed_bytes: u64,
}

impl DiskRoom {
    pub(super) fn new(space: Space, needed_bytes: u64) -> Self {
        Self { space, needed_bytes }
    }

    pub fn space(&self) -> Space {
        self.space
    }

    /// What must be available for the log to reach its next checkpoint, and that to be written.
    pub fn needed_bytes(&self) -> u64 {
        self.needed_bytes
    }

    fn is_short(&self) -> bool {
        self.space.available_bytes < self.needed_bytes
    }
}

#[derive(Default)]
pub struct Health {
    /// Why the last checkpoint failed, until one succeeds.
    pub checkpoint: RefCell<Option<Error>>,
    /// The same for the last new base.
    pub base: RefCell<Option<Error>>,
    /// Why the log could not be shortened, until it has been.
    pub shortening: RefCell<Option<Error>>,
    /// Why the log cannot grow, while a write waits for room.
    full: RefCell<Option<Error>>,
    room: Cell<DiskRoom>,
    lost_file: RefCell<Option<String>>,
    failure: RefCell<Option<Error>>,
    failed: Notify,
}

impl Health {
    pub fn alarm(&self) -> Option<String> {
        let room = self.room.get();
        let warning = || {
            let (free, needed) = (room.space.available_bytes >> 10, room.needed_bytes >> 10);
            format!(
                "the master's disk is nearly full: {free} KiB are free, and its log and checkpoints \
                 need {needed} KiB"
            )
        };
        self.fault().or_else(|| room.is_short().then(warning))
    }

    /// What keeps the folder from being a true copy of the state, or from being kept so.
    pub fn fault(&self) -> Option<String> {
        if let Err(full) = self.check_room() {
            return Some(full.message);
        }
        if let Some(name) = &*self.lost_file.borrow() {
            return Some(format!(
                "`{name}` is gone from the master's folder, so it could not start again; run `gfs \
                 admin backup` now, and then replace or restore this master"
            ));
        }
        let causes = [&self.checkpoint, &self.base, &self.shortening];
        let error = causes.iter().find_map(|cause| cause.borrow().clone())?;
        Some(format!("checkpoints are failing, so the master's folder keeps growing: {error}"))
    }

    /// Refuses what would only queue up behind a write that waits for room.
    pub fn check_room(&self) -> Result<()> {
        let Some(cause) = &*self.full.borrow() else { return Ok(()) };
        let why = format_args!("the master's disk is full, so changes wait for room: {cause}");
        Err(ErrorCode::Busy.because(why))
    }

    pub fn note_full(&self, cause: Option<Error>) {
        match (self.full.replace(cause.clone()), cause) {
            (None, Some(cause)) => tracing::error!(event = "master_disk_full", %cause),
            (Some(_), None) => tracing::info!(event = "master_disk_has_room"),
            _ => {}
        }
    }

    pub fn room(&self) -> DiskRoom {
        self.room.get()
    }

    pub fn note_room(&self, room: DiskRoom) {
        if !self.room.replace(room).is_short() && room.is_short() {
            let available_bytes = room.space.available_bytes;
            tracing::warn!(event = "master_disk_nearly_full", available_bytes);
        }
    }

    pub fn note_lost_file(&self, name: Option<String>) {
        if let (None, Some(name)) = (self.lost_file.replace(name.clone()), name) {
            tracing::error!(event = "master_file_lost", name);
        }
    }

    /// Ends the log for good. Only the first cause is kept.
    pub fn stop(&self, cause: Error) {
        if self.failure().is_none() {
            tracing::error!(event = "master_log_stopped", %cause);
            self.failure.replace(Some(cause.about("the master's log has stopped")));
            self.failed.notify_waiters();
        }
    }

    pub fn failure(&self) -> Option<Error> {
        self.failure.borrow().clone()
    }

    pub async fn stopped(&self) -> Error {
        loop {
            match self.failure() {
                Some(failure) => return failure,
                None => self.failed.notified().await,
            }
        }
    }
}
