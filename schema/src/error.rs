//! Making and showing wire errors.

use std::fmt;

use crate::{DiskId, Error, ErrorCode, Retry};

pub type Result<T> = std::result::Result<T, Error>;

impl ErrorCode {
    pub fn retry(self) -> Retry {
        use ErrorCode::*;
        match self {
            Invalid | NotFound | Exists | NotDirectory | IsDirectory | NotEmpty | TooLarge
            | NoSpace | Denied | UnknownOutcome | WrongCluster | RolledBack | QuotaExceeded
            | CrossesQuota | Locked | SessionEnded | NotAttached | Other => Retry::Never,
            Unavailable | Busy | OutOfOrder | WrongShard | Unregistered => Retry::Here,
            NoReplica | Unsure | Corrupt | Io => Retry::OtherReplica,
            NotPrimary | Sealed | LayoutChanged | Expired => Retry::Master,
            NotLeader => Retry::Leader,
        }
    }

    /// An error of this kind.
    pub fn because(self, message: impl fmt::Display) -> Error {
        Error { code: self, retry: self.retry(), message: message.to_string(), ..Error::default() }
    }
}

impl Error {
    /// Puts `subject`, such as a path or an address, in front of the message.
    pub fn about(mut self, subject: impl fmt::Display) -> Self {
        self.message = format!("{subject}: {}", self.message);
        self
    }

    /// The last error is often only that time ran out, and the one before says why.
    pub fn after(mut self, earlier: Option<&Self>) -> Self {
        if let Some(earlier) = earlier.filter(|it| it.message != self.message) {
            self.message = format!("{self} (after {earlier})");
        }
        self
    }

    /// Names the replica at fault, unless one has been named already.
    pub fn blaming(mut self, culprit: DiskId) -> Self {
        if self.culprit == DiskId::NONE {
            self.culprit = culprit;
        }
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
