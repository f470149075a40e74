//! The master's background jobs, as an operator sees them.

use gfs_client::cluster::{JobStatus, Status};

use crate::rig::*;

fn job<'a>(status: &'a Status, name: &str) -> &'a JobStatus {
    status.jobs.iter().find(|job| job.name == name).unwrap()
}

#[test]
fn a_job_shows_what_it_has_done_what_waits_and_its_last_error() {
    scenario(servers(4), async |cluster, client| {
        put(client, "/f", CHUNK).await;
        let holders = holders(&first_chunk(client, "/f").await);
        let spare = cluster.drives().into_iter().find(|it| !holders.contains(&it.id)).unwrap();
        let status = client.status().await.unwrap();
        assert!(status.jobs.iter().all(|job| job.failures == 0 && job.last_error.is_empty()));

        // The master still hears the spare's heartbeats, but the spare cannot fetch a copy.
        for disk in &holders {
            spare.machine.partition_from(&cluster.find(*disk).0.machine);
        }
        client.set_goal("/f", 4).await.unwrap();
        let has_failed = |status: &Status| job(status, "repair-chunks").failures > 0;
        let status = await_status(client, "a copy fails", has_failed).await;
        let repair = job(&status, "repair-chunks");
        assert_eq!((repair.done, repair.waiting), (0, 1));
        assert!(repair.last_error.contains("server"), "{}", repair.last_error);

        cluster.world.heal_network();
        await_whole(client, "/f").await;
        let is_done = |status: &Status| job(status, "repair-chunks").waiting == 0;
        let status = await_status(client, "nothing waits", is_done).await;
        assert_eq!(
            (job(&status, "repair-chunks").done, job(&status, "record-disks").failures),
            (1, 0)
        );
        assert!(has_failed(&status) && status.jobs.iter().all(|job| job.rounds > 0));
    });
}
