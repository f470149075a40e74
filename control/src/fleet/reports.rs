//! Registration and heartbeats: the master learns what each disk holds, and checks that the disk
//! belongs to this cluster.

use gfs_schema::cluster::{DiskInfo, DiskReport, DiskState, HeartbeatCall, Refusal, RegisterCall};
use gfs_schema::common::Mark;
use gfs_schema::{DiskId, ErrorCode, Result};

use super::Fleet;

/// The disks of one heartbeat.
#[derive(Default)]
pub struct Heard {
    pub accepted: Vec<DiskId>,
    pub refused: Vec<Refusal>,
}

impl Fleet {
    /// Gives the ticket under which the server sends its heartbeats.
    pub fn register(&self, call: RegisterCall) -> Result<u64> {
        self.servers.borrow_mut().register(call, self.log.state().level())
    }

    /// Takes the reports out of a heartbeat. `check_mark` is shown the mark of each disk of this
    /// cluster, with its server's address, before anything that the disk holds is believed.
    pub fn hear(
        &self,
        call: &mut HeartbeatCall,
        check_mark: impl Fn(DiskId, &str, Mark),
    ) -> Result<Heard> {
        let address = self.servers.borrow_mut().hear(call, self.log.state().level())?;
        let (mut heard, mut unusable) = (Heard::default(), Vec::new());
        for report in std::mem::take(&mut call.disks) {
            let id = report.info.id;
            if id == DiskId::NONE {
                unusable.push(report.info);
                continue;
            }
            let admitted = self.check_cluster(&report).and_then(|()| {
                check_mark(id, &address, report.mark);
                self.servers().check_not_elsewhere(&address, id)
            });
            if let Err(error) = admitted {
                let (state, problem) = (DiskState::Refused, error.to_string());
                unusable.push(DiskInfo { state, problem, ..report.info });
                heard.refused.push(Refusal { disk: id, error });
                continue;
            }
            self.servers.borrow_mut().check_continuous(&address, id)?;
            self.take_report(&address, call.ticket, report);
            self.review_standing(id);
            heard.accepted.push(id);
        }
        let missing = self.servers.borrow_mut().note_unlisted(&address, &heard.accepted, unusable);
        missing.into_iter().for_each(|id| self.review_standing(id));
        Ok(heard)
    }

    fn check_cluster(&self, report: &DiskReport) -> Result<()> {
        let cluster = self.log.cluster();
        if report.cluster != cluster {
            return Err(ErrorCode::WrongCluster.because(format!(
                "the disk belongs to cluster {}, and this master to {cluster}; start the master from \
                 that cluster's folder, or point this server at it. Nothing on the disk is changed",
                report.cluster
            )));
        }
        Ok(())
    }

    fn take_report(&self, address: &str, ticket: u64, report: DiskReport) {
        let (id, reviews) = (report.info.id, self.reviews());
        let (mut servers, mut locations) = (self.servers.borrow_mut(), self.locations.borrow_mut());
        if servers.hear_disk(address, ticket, report.info, report.mark) {
            locations.begin_report(id);
        }
        let (was_complete, was_known) = (servers[id].complete, servers[id].has_reported_all);
        for replica in report.changed {
            let is_news = locations.report(id, replica);
            // All of a disk's first report is reviewed when it ends.
            if was_complete || (was_known && is_news) {
                reviews.iter().for_each(|reviews| reviews.add([replica.handle]));
            }
        }
        report.removed.iter().for_each(|&handle| locations.remove(id, handle));
        reviews.as_ref().inspect(|reviews| reviews.add(report.removed));
        if report.complete && !was_complete {
            if locations.end_report(id) || !was_known {
                reviews.inspect(|reviews| reviews.add_disk(id));
            }
            servers.update(id, |disk| (disk.complete, disk.has_reported_all) = (true, true));
        }
    }

    fn review_standing(&self, id: DiskId) {
        if self.servers.borrow_mut().review(id) {
            self.announce_standing(id);
        }
    }
}
