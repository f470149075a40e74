//! Logs the errors that a caller can do nothing about, so that none is lost in silence.

use std::fmt::Display;

/// For the result of a step whose failure does not change what happens next. `what` says what could
/// not be done.
pub trait Logged {
    /// Logs a failure that an operator should know of.
    fn or_warn(self, what: &str);
    /// Logs a failure that is expected at times, or that is also reported in another way.
    fn or_debug(self, what: &str);
}

impl<T, E: Display> Logged for Result<T, E> {
    fn or_warn(self, what: &str) {
        if let Err(error) = self {
            tracing::warn!(%error, "{what}");
        }
    }

    fn or_debug(self, what: &str) {
        if let Err(error) = self {
            tracing::debug!(%error, "{what}");
        }
    }
}
