//! How far a transfer has got: a bar on a terminal, and the totals at the end.

use std::fmt::Display;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use serde_json::json;

use crate::failure::{affects_all, describe};
use crate::output::{Output, count, warn};

const WITH_TOTAL: &str = "{wide_bar} {bytes}/{total_bytes}  {bytes_per_sec}  {eta} left";
const WITHOUT_TOTAL: &str = "{spinner} {bytes}  {bytes_per_sec}  {msg}";

pub struct Progress {
    bar: ProgressBar,
    files: AtomicU64,
    skipped: AtomicU64,
    failed: AtomicU64,
}

impl Progress {
    /// Draws nothing unless standard error is a terminal.
    pub fn new(total_bytes: Option<u64>) -> Self {
        let template = if total_bytes.is_some() { WITH_TOTAL } else { WITHOUT_TOTAL };
        let bar = ProgressBar::with_draw_target(total_bytes, ProgressDrawTarget::stderr_with_hz(5))
            .with_style(ProgressStyle::with_template(template).expect("the template is valid"))
            .with_finish(ProgressFinish::AndClear);
        Self { bar, files: 0.into(), skipped: 0.into(), failed: 0.into() }
    }

    pub fn add_bytes(&self, bytes: u64) {
        self.bar.inc(bytes);
    }

    pub fn add_file(&self) {
        self.bar.set_message(count(self.files.fetch_add(1, Relaxed) + 1, "file"));
    }

    pub fn skip(&self, why: impl Display) {
        self.skipped.fetch_add(1, Relaxed);
        self.bar.suspend(|| warn(why));
    }

    pub fn fail(&self, error: &anyhow::Error) {
        self.failed.fetch_add(1, Relaxed);
        self.bar.suspend(|| warn(describe(error)));
    }

    /// Reports the failure of one file of many, unless it is a reason to give up on all.
    pub fn carry_on(&self, outcome: Result<()>) -> Result<()> {
        match outcome {
            Err(error) if !affects_all(&error) => {
                self.fail(&error);
                Ok(())
            }
            outcome => outcome,
        }
    }

    pub fn finish(self, out: &mut Output) -> Result<()> {
        let bytes = self.bar.position();
        drop(self.bar);
        let [files, skipped, failed] =
            [self.files, self.skipped, self.failed].map(AtomicU64::into_inner);
        if out.wants_json() {
            out.json(
                &json!({ "files": files, "bytes": bytes, "skipped": skipped, "failed": failed }),
            )?;
        }
        ensure!(
            failed + skipped == 0,
            "{} could not be copied, and {files} were. Mend the above and run it again",
            count(failed + skipped, "entry")
        );
        Ok(())
    }
}
