//! `gfs admin finalize-upgrade`.

use anyhow::{Result, ensure};
use gfs_client::blocking::Client;
use gfs_client::cluster::{Order, Status};
use gfs_schema::level::{LEVEL_MAX, stated};
use serde_json::json;

use crate::output::Output;

/// What each level brings.
const CHANGES: [(u32, &str); 10] = [
    (
        2,
        "Servers of the first release can no longer join, or open a master's folder or a new backup.",
    ),
    (
        2,
        "Files, trash and drafts under a quota may take twice the quota. Beyond that the oldest trash is purged.",
    ),
    (2, "Under a quota, only an administrator can raise a goal above the directory's."),
    (2, "A tree that is removed through a mount becomes one entry of the trash."),
    (2, "`gfs trash purge`, `gfs df` by kind and times before 1970 begin to work."),
    (2, "Clients that connect from now on store small files in fewer steps."),
    (2, "On a mount, ACLs, `fallocate` and `O_TMPFILE` begin to work, and `cp` shares chunks."),
    (2, "Waiters for a lock are served in order, and a cluster can hold a million locks."),
    (2, "An operator's order that arrives late is refused."),
    (2, "The masters compare their states, and one that differs from the majority does not lead."),
];

#[derive(clap::Args)]
pub struct FinalizeUpgrade {
    /// Only say what would change
    #[arg(long)]
    dry_run: bool,
}

impl FinalizeUpgrade {
    pub fn run(self, client: &Client, out: &mut Output) -> Result<()> {
        let status = client.status()?;
        ensure!(
            status.supported_level > 0,
            "the leading master supports only level 1. Upgrade every master and chunkserver first"
        );
        let old = stated(status.cluster.level);
        let new = old.max(LEVEL_MAX);
        let changes = CHANGES.iter().filter(|(level, _)| *level > old).map(|(_, change)| *change);
        if !out.wants_json() && new > old {
            out.line(format_args!("From level {old} to level {new}, which cannot be undone:"))?;
            changes.clone().try_for_each(|change| out.line(format_args!("- {change}")))?;
            out.flush()?;
        }
        if new > old && !self.dry_run {
            client.administer(Order::RaiseLevel(new))?;
        }
        let level = if self.dry_run { old } else { new };
        if out.wants_json() {
            let changes = Vec::from_iter(changes);
            return out.json(&json!({ "level": level, "previous_level": old, "changes": changes }));
        }
        out.line(format_args!("The cluster is at level {level}."))
    }
}

/// What `gfs status` advises while an upgrade is not finalized.
pub fn advice(status: &Status) -> Option<String> {
    let (level, supported) = (stated(status.cluster.level), stated(status.supported_level));
    (level < LEVEL_MAX).then(|| match supported > level {
        true => {
            format!("{level}; every server supports {supported}, see `gfs admin finalize-upgrade`")
        }
        false => format!("{level}; not every server is known to support a higher one"),
    })
}
