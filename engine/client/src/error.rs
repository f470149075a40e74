//! What a call can fail with.

use std::{fmt, io};

use gfs_schema::ErrorCode;

/// The result of a call.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a call failed, for programs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A bad path, argument or setting.
    InvalidInput,
    /// No such file or directory.
    NotFound,
    /// The name is taken.
    AlreadyExists,
    /// A file is where a directory is needed.
    NotADirectory,
    /// A directory is where a file is needed.
    IsADirectory,
    /// The directory has entries.
    DirectoryNotEmpty,
    /// A record or a file would pass its limit.
    TooLarge,
    /// Too few disks have room.
    NoSpace,
    /// A directory would hold more bytes or files than its quota allows.
    QuotaExceeded,
    /// The credential is refused, or its user lacks the right.
    PermissionDenied,
    /// The servers that are needed did not answer before the deadline.
    Unavailable,
    /// No replica has these bytes intact.
    Corrupt,
    /// The change may or may not have taken effect. An append, a truncation or a change to the
    /// namespace that fails with any other kind has had no effect.
    UnknownOutcome,
    /// Not tried, because an earlier write or append to this open file failed.
    Aborted,
    /// The master holds all changes, because it was started from old metadata.
    ReadOnly,
    /// A file's names would lie under different quotas.
    CrossesQuota,
    /// Another owner's lock is in the way.
    Locked,
    /// The wait for a lock would never end, because its holder waits for one of the caller's.
    Deadlock,
    /// The lock session has expired or was ended.
    SessionEnded,
    /// A path leads through more than 40 symbolic links.
    LinkLoop,
    /// The file was truncated or overwritten under a reader that goes from end to end.
    Changed,
    /// Anything else. The message says what.
    Other,
}

/// A failure, with a message that names the path and the addresses concerned.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    cause: ErrorKind,
    message: String,
    is_leaderless: bool,
}

impl Error {
    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// What led to an [`ErrorKind::UnknownOutcome`] or [`ErrorKind::Aborted`], such as
    /// [`ErrorKind::NoSpace`]. For other errors it is the same as [`Self::kind`].
    pub fn cause_kind(&self) -> ErrorKind {
        self.cause
    }

    /// Whether a login reached a master, but no leader.
    #[doc(hidden)]
    pub fn is_leaderless(&self) -> bool {
        self.is_leaderless
    }

    /// This failure, with `path` in the message wherever that had the path `sent`.
    #[doc(hidden)]
    pub fn naming(self, sent: &[u8], path: &[u8]) -> Self {
        let [sent, path] = [sent, path].map(String::from_utf8_lossy);
        Self { message: self.message.replace(&*sent, &path), ..self }
    }

    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self { kind, cause: kind, message: message.to_string(), is_leaderless: false }
    }

    pub(crate) fn about(self, subject: impl fmt::Display) -> Self {
        Self { message: format!("{subject}: {}", self.message), ..self }
    }

    pub(crate) fn at(self, path: &[u8]) -> Self {
        self.about(String::from_utf8_lossy(path))
    }

    pub(crate) fn leaderless(self) -> Self {
        Self { is_leaderless: true, ..self.about("no leader answers") }
    }

    /// This failure, for a change that had been sent.
    pub(crate) fn leaving_doubt(self) -> Self {
        let message = format!("{}; the change may or may not have taken effect", self.message);
        Self { kind: ErrorKind::UnknownOutcome, message, ..self }
    }

    /// This failure, for a mutation that came after the one that it struck.
    pub(crate) fn aborting(self) -> Self {
        let message = format!("{}; later changes through this open file are refused", self.message);
        Self { kind: ErrorKind::Aborted, message, ..self }
    }
}

#[doc(hidden)]
impl From<gfs_schema::Error> for Error {
    fn from(error: gfs_schema::Error) -> Self {
        use ErrorCode as Code;
        let kind = match error.code {
            Code::Invalid => ErrorKind::InvalidInput,
            Code::NotFound => ErrorKind::NotFound,
            Code::Exists => ErrorKind::AlreadyExists,
            Code::NotDirectory => ErrorKind::NotADirectory,
            Code::IsDirectory => ErrorKind::IsADirectory,
            Code::NotEmpty => ErrorKind::DirectoryNotEmpty,
            Code::TooLarge => ErrorKind::TooLarge,
            Code::NoSpace => ErrorKind::NoSpace,
            Code::QuotaExceeded => ErrorKind::QuotaExceeded,
            Code::CrossesQuota => ErrorKind::CrossesQuota,
            Code::Locked => ErrorKind::Locked,
            Code::SessionEnded => ErrorKind::SessionEnded,
            Code::Denied => ErrorKind::PermissionDenied,
            Code::Corrupt => ErrorKind::Corrupt,
            Code::UnknownOutcome => ErrorKind::UnknownOutcome,
            Code::RolledBack => ErrorKind::ReadOnly,
            Code::WrongCluster | Code::NotAttached | Code::Other => ErrorKind::Other,
            _ => ErrorKind::Unavailable,
        };
        Self::new(kind, error.message)
    }
}

/// The original stays reachable through [`io::Error::get_ref`].
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error.cause {
            ErrorKind::InvalidInput => io::ErrorKind::InvalidInput,
            ErrorKind::NotFound => io::ErrorKind::NotFound,
            ErrorKind::AlreadyExists => io::ErrorKind::AlreadyExists,
            ErrorKind::NotADirectory => io::ErrorKind::NotADirectory,
            ErrorKind::IsADirectory => io::ErrorKind::IsADirectory,
            ErrorKind::DirectoryNotEmpty => io::ErrorKind::DirectoryNotEmpty,
            ErrorKind::TooLarge => io::ErrorKind::FileTooLarge,
            ErrorKind::NoSpace => io::ErrorKind::StorageFull,
            ErrorKind::QuotaExceeded => io::ErrorKind::QuotaExceeded,
            ErrorKind::PermissionDenied => io::ErrorKind::PermissionDenied,
            ErrorKind::Unavailable => io::ErrorKind::TimedOut,
            ErrorKind::Corrupt => io::ErrorKind::InvalidData,
            ErrorKind::ReadOnly => io::ErrorKind::ReadOnlyFilesystem,
            ErrorKind::CrossesQuota => io::ErrorKind::CrossesDevices,
            ErrorKind::Locked => io::ErrorKind::WouldBlock,
            ErrorKind::Deadlock => io::ErrorKind::Deadlock,
            ErrorKind::SessionEnded
            | ErrorKind::UnknownOutcome
            | ErrorKind::Aborted
            | ErrorKind::LinkLoop
            | ErrorKind::Changed
            | ErrorKind::Other => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_io_error_keeps_the_cause_the_path_and_the_doubt() {
        let error = Error::from(ErrorCode::NoSpace.because("full")).leaving_doubt().at(b"/a");
        let io = io::Error::from(error);
        assert_eq!(io.kind(), io::ErrorKind::StorageFull);
        assert!(io.to_string().starts_with("/a: full"));
        assert_eq!(io.downcast::<Error>().unwrap().kind(), ErrorKind::UnknownOutcome);
    }
}
