//! What a run can be found guilty of.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promise {
    Durable,
    ExactlyOnce,
    OnlyRecords,
    IdenticalReplicas,
    TrueReads,
    Linearizable,
    CarefulCleanup,
    /// A directory's usage is the sum of its files, and within its quota.
    Accounts,
    /// Once faults end, the cluster works, regains its goals and reclaims its garbage.
    Heals,
    /// Every error and every exit has a fault to explain it.
    HonestErrors,
    /// Until the level is raised, the masters store and send only what the first release can read.
    Levels,
}

#[derive(Debug)]
pub struct Violation {
    pub promise: Promise,
    pub detail: String,
}

pub type Verdict = Result<(), Violation>;

/// Starts the message of the panic that ends a run with a violation.
pub const BROKEN: &str = "broken promise";

impl Promise {
    pub fn broken(self, detail: impl fmt::Display) -> Violation {
        Violation { promise: self, detail: detail.to_string() }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Durable => "P1, acknowledged data is durable",
            Self::ExactlyOnce => "P2, appends happen exactly once and in order",
            Self::OnlyRecords => "P3, a file is exactly its records",
            Self::IdenticalReplicas => "P4, current replicas are identical",
            Self::TrueReads => "P5, reads give committed, current bytes",
            Self::Linearizable => "P6, the namespace is linearizable",
            Self::CarefulCleanup => "P8, cleanup destroys nothing in use",
            Self::Accounts => "usage and quotas are exact",
            Self::Heals => "the cluster heals",
            Self::HonestErrors => "errors have a cause",
            Self::Levels => "nothing of level 2 comes before the level is raised",
        }
    }
}

impl Violation {
    /// Ends the run.
    pub fn raise(self, subject: impl fmt::Display) -> ! {
        let time = gfs_machine::running().map(|(time, _)| time).unwrap_or_default();
        panic!("{BROKEN} ({}) at {time:.6?}: {subject}: {}", self.promise.name(), self.detail)
    }
}

/// Ends the run unless `verdict` is good.
pub fn uphold(subject: impl fmt::Display, verdict: Verdict) {
    verdict.unwrap_or_else(|violation| violation.raise(subject));
}

/// Returns a violation unless the condition holds.
macro_rules! demand {
    ($condition:expr, $promise:expr, $($detail:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($promise.broken(format_args!($($detail)+)));
        }
    };
}
pub(super) use demand;
