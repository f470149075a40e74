//! Completes a change of the masters' group that the last leader left half done.

use std::rc::Rc;

use gfs_schema::Result;

use super::Office;
use crate::jobs::{Job, Progress};

pub struct SettleMembership {
    office: Rc<Office>,
    is_settled: bool,
}

impl SettleMembership {
    pub fn new(office: Rc<Office>) -> Self {
        Self { office, is_settled: false }
    }
}

impl Job for SettleMembership {
    const NAME: &str = "settle-membership";
    const UNIT: &str = "checks";

    async fn round(&mut self, progress: &Rc<Progress>) -> Result<()> {
        self.office.log.settle_membership().await?;
        self.is_settled = true;
        progress.add_done(1);
        Ok(())
    }

    /// It has to succeed once in each term.
    async fn pause(&self) {
        match self.is_settled {
            true => std::future::pending().await,
            false => gfs_host::sleep(self.office.timers().heartbeat).await,
        }
    }
}
