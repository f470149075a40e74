//! `gfs admin jobs`.

use anyhow::{Result, ensure};
use gfs_client::blocking::Client;
use gfs_client::cluster::JobStatus;
use serde_json::{Value, json};

use crate::output::Output;
use crate::units::show_duration;

pub fn show(client: &Client, out: &mut Output) -> Result<()> {
    let status = client.status()?;
    ensure!(
        status.supported_level > 0,
        "the leading master is of the first release, which does not list its jobs. Upgrade it"
    );
    ensure!(
        !status.jobs.is_empty(),
        "only the leading master lists its jobs, and only for an administrator's credential"
    );
    if out.wants_json() {
        return out.json(&json!({ "jobs": Vec::from_iter(status.jobs.iter().map(to_json)) }));
    }
    let head = ["JOB", "STATE", "DONE", "WAITING", "FAILURES", "LAST ERROR"].map(String::from);
    out.table(&Vec::from_iter([head].into_iter().chain(status.jobs.iter().map(row))))
}

fn state(job: &JobStatus) -> &'static str {
    if job.running { "running" } else { "idle" }
}

fn row(job: &JobStatus) -> [String; 6] {
    let last_error = match job.failures {
        0 => "-".into(),
        _ => format!("{} ago: {}", show_duration(job.last_error_age_ms), job.last_error),
    };
    let (done, waiting) = (format!("{} {}", job.done, job.unit), job.waiting.to_string());
    [job.name.clone(), state(job).into(), done, waiting, job.failures.to_string(), last_error]
}

fn to_json(job: &JobStatus) -> Value {
    let has_failed = job.failures > 0;
    json!({
        "name": job.name,
        "state": state(job),
        "unit": job.unit,
        "rounds": job.rounds,
        "done": job.done,
        "waiting": job.waiting,
        "failures": job.failures,
        "last_error": has_failed.then_some(&job.last_error),
        "last_error_age_ms": has_failed.then_some(job.last_error_age_ms),
    })
}
