//! Puts together the parts of a master that leads, and starts their background jobs.

use std::rc::Rc;

use gfs_schema::Result;
use gfs_schema::cluster::{HeartbeatCall, HeartbeatReply};
use gfs_schema::master::{JobStatus, Status};

use crate::admin::Admin;
use crate::chunks::{
    Chunks, CloseIdleChunks, ExpireTickets, LogWriteTimes, RollForward, ShortenChunks,
};
use crate::jobs::{Job, Jobs};
use crate::names::{EndSessions, Names};
use crate::office::{CompareDigests, KnownDisks, Office, RecordDisks, SettleMembership};
use crate::repair::{EmptyTrash, Garbage, RepairChunks, Repairs};
use crate::tokens::Tokens;
use crate::view::View;

pub struct Leader {
    office: Rc<Office>,
    chunks: Rc<Chunks>,
    repairs: Rc<Repairs>,
    garbage: Rc<Garbage>,
    names: Names,
    view: View,
    admin: Admin,
    jobs: Jobs,
}

impl Leader {
    pub fn start(office: Rc<Office>, tokens: Rc<Tokens>, snapshot_steps: u32) -> Rc<Self> {
        let disks = KnownDisks::new(office.clone());
        let chunks = Chunks::new(office.clone(), disks.clone());
        let repairs = Repairs::new(chunks.clone());
        let garbage = Garbage::new(repairs.clone());
        let leader = Self {
            names: Names::new(chunks.clone(), garbage.clone(), tokens.clone(), snapshot_steps),
            view: View::leading(chunks.clone(), tokens),
            admin: Admin::new(chunks.clone(), disks.clone()),
            jobs: Jobs::default(),
            office,
            chunks,
            repairs,
            garbage,
        };
        leader.run(RepairChunks::new(leader.repairs.clone()));
        leader.run(EmptyTrash(leader.garbage.clone()));
        leader.run(CloseIdleChunks(leader.chunks.leases().clone()));
        leader.run(ExpireTickets(leader.chunks.tickets().clone()));
        leader.run(ShortenChunks::new(leader.chunks.clone()));
        leader.run(LogWriteTimes(leader.chunks.times().clone()));
        leader.run(EndSessions::new(&leader.names));
        leader.run(RollForward(leader.chunks.restored().clone()));
        leader.run(RecordDisks(disks));
        leader.run(SettleMembership::new(leader.office.clone()));
        leader.run(CompareDigests::new(leader.office.clone()));
        Rc::new(leader)
    }

    fn run(&self, job: impl Job) {
        self.office.spawn(self.jobs.run(job));
    }

    pub fn office(&self) -> &Office {
        &self.office
    }

    pub fn names(&self) -> &Names {
        &self.names
    }

    pub fn view(&self) -> &View {
        &self.view
    }

    pub fn admin(&self) -> &Admin {
        &self.admin
    }

    pub fn jobs(&self) -> Vec<JobStatus> {
        self.jobs.statuses()
    }

    pub async fn status(&self) -> Result<Status> {
        let mut status = self.view.status(self.repairs.review_all()).await?;
        self.repairs.describe(&mut status);
        Ok(status)
    }

    /// Takes in a heartbeat, and gives a leader's part of the reply. A quorum must have confirmed this
    /// leader since the call arrived.
    pub fn heartbeat(&self, mut call: HeartbeatCall) -> Result<HeartbeatReply> {
        let office = &self.office;
        let heard = office
            .fleet()
            .hear(&mut call, |disk, address, mark| office.check_mark(disk, address, mark))?;
        office.grace().review();
        call.leases.retain(|lease| self.chunks.leases().extend(lease));
        let mut reply = HeartbeatReply {
            leading: true,
            refused: heard.refused,
            extended: call.leases,
            ..Default::default()
        };
        if office.trusts_own_history() {
            // Sent any earlier, this leader's mark could overwrite a disk's mark that proves a
            // rollback.
            reply.mark = Some(office.state().mark());
            reply.garbage =
                heard.accepted.iter().flat_map(|&disk| self.garbage.orders_for(disk)).collect();
        }
        Ok(reply)
    }
}
