//! `gfs doctor`: what would keep a server on this machine from working well, and how to mend it.

mod disks;
mod machine;
mod peers;

use std::path::PathBuf;

use anyhow::Result;
use serde::Serialize;

use crate::config::ClusterFlags;
use crate::failure::Silent;
use crate::output::Output;

#[derive(clap::Args)]
pub struct Doctor {
    /// A master's folder to check, or where one will be [default: that of --config]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// The same for a disk [default: those of --config, or this folder]
    #[arg(long = "disk", value_name = "DIR")]
    disks: Vec<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Ok,
    /// It works, but not as well as it could.
    Warning,
    Problem,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    verdict: Verdict,
    found: String,
    fix: Option<String>,
}

impl Finding {
    fn ok(check: &'static str, found: impl ToString) -> Self {
        Self { check, verdict: Verdict::Ok, found: found.to_string(), fix: None }
    }

    /// Gives it this verdict and this fix, if `is_bad`.
    fn unless(self, is_bad: bool, verdict: Verdict, fix: impl ToString) -> Self {
        if is_bad { Self { verdict, fix: Some(fix.to_string()), ..self } } else { self }
    }

    fn problem(check: &'static str, found: impl ToString, fix: impl ToString) -> Self {
        Self::ok(check, found).unless(true, Verdict::Problem, fix)
    }
}

impl Doctor {
    pub fn run(self, flags: &ClusterFlags, out: &mut Output) -> Result<()> {
        let mut findings = machine::examine();
        let here = (self.dir.is_none() && self.disks.is_empty()).then(|| PathBuf::from("."));
        for folder in self.dir.iter().chain(&self.disks).chain(&here) {
            findings.extend(disks::examine(folder, Some(folder) != self.dir.as_ref()));
        }
        findings.extend(peers::examine(&flags.config()?)?);
        let is_well = findings.iter().all(|finding| finding.verdict != Verdict::Problem);
        if out.wants_json() {
            out.json(&serde_json::json!({ "ok": is_well, "findings": findings }))?;
        } else {
            show(findings, out)?;
        }
        if is_well { Ok(()) } else { Err(Silent.into()) }
    }
}

fn show(findings: Vec<Finding>, out: &mut Output) -> Result<()> {
    let mut rows = Vec::new();
    for Finding { check, verdict, found, fix } in findings {
        let verdict = match verdict {
            Verdict::Ok => "ok",
            Verdict::Warning => "warning",
            Verdict::Problem => "PROBLEM",
        };
        rows.push([verdict.into(), check.into(), found]);
        rows.extend(fix.map(|fix| [String::new(), String::new(), format!("fix: {fix}")]));
    }
    out.table(&rows)
}
