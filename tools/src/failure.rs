//! Turning an error into one line, with the next step, and into an exit status.

use std::fmt;
use std::io;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Error, Result};
use gfs_client::ErrorKind;

use crate::escape::Escaped;
use crate::output::{ClosedPipe, warn};

/// The arguments make no sense together.
#[derive(Debug)]
pub struct Usage(pub String);

impl Usage {
    pub const STATUS: u8 = 2;
}

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

/// The command has failed, and has nothing to add to what it has said.
#[derive(Debug)]
pub struct Silent;

impl fmt::Display for Silent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("failed")
    }
}

impl std::error::Error for Silent {}

pub fn exit(error: &Error) -> ExitCode {
    if error.is::<ClosedPipe>() {
        return ExitCode::SUCCESS;
    }
    if !error.is::<Silent>() {
        warn(describe(error));
    }
    if error.is::<Usage>() { ExitCode::from(Usage::STATUS) } else { ExitCode::FAILURE }
}

/// Makes a closed pipe a failure, for a command whose success means that it got to the end.
pub fn unfinished(error: Error) -> Error {
    if error.is::<ClosedPipe>() { Silent.into() } else { error }
}

pub fn describe(error: &Error) -> String {
    let message = format!("{error:#}");
    // A message that quotes a command has given the next step.
    match cause(error).and_then(next_step).filter(|_| !message.contains("`gfs ")) {
        Some(step) => format!("{message}. {step}"),
        None => message,
    }
}

/// What the cluster had against a request.
pub fn cause(error: &Error) -> Option<ErrorKind> {
    of_client(error).map(gfs_client::Error::cause_kind)
}

pub fn of_client(error: &Error) -> Option<&gfs_client::Error> {
    let wrapped = || error.downcast_ref::<io::Error>()?.get_ref()?.downcast_ref();
    error.downcast_ref().or_else(wrapped)
}

fn next_step(kind: ErrorKind) -> Option<&'static str> {
    Some(match kind {
        ErrorKind::NotFound => {
            "Check the path with `gfs ls`, or make its directory with `gfs mkdir -p`"
        }
        ErrorKind::AlreadyExists => "Choose another name, or remove it with `gfs rm`",
        ErrorKind::NotADirectory | ErrorKind::LinkLoop => "Check the path with `gfs ls -l`",
        ErrorKind::IsADirectory => "See what it holds with `gfs ls`",
        ErrorKind::DirectoryNotEmpty => "`gfs rm -r` removes it with all that it holds",
        ErrorKind::NoSpace => "Free space with `gfs rm --purge`, or add a disk",
        ErrorKind::QuotaExceeded => "Remove something there, or raise the limit with `gfs quota`",
        ErrorKind::PermissionDenied => {
            "Check the credential, or the owner and mode with `gfs ls -l`"
        }
        ErrorKind::Changed => "Try again, or read a `gfs snapshot` of it",
        ErrorKind::Corrupt => "`gfs fsck --deep` names the damaged ranges",
        ErrorKind::Unavailable | ErrorKind::ReadOnly | ErrorKind::UnknownOutcome => {
            "See `gfs status`"
        }
        _ => return None,
    })
}

/// Names the local file that an error is about.
pub trait AtLocal<T> {
    fn at(self, path: &Path) -> Result<T>;
}

impl<T> AtLocal<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|error| Error::new(error).context(Escaped::local(path).to_string()))
    }
}

/// Does `work` for each item, whether or not it failed for the one before.
pub fn each<T>(items: impl IntoIterator<Item = T>, work: impl Fn(T) -> Result<()>) -> Result<()> {
    let mut failed = false;
    for error in items.into_iter().filter_map(|item| work(item).err()) {
        if affects_all(&error) {
            return Err(error);
        }
        warn(describe(&error));
        failed = true;
    }
    if failed { Err(Silent.into()) } else { Ok(()) }
}

/// Whether the next file would fail like this one, perhaps after a long wait.
pub fn affects_all(error: &Error) -> bool {
    let full =
        error.downcast_ref::<io::Error>().map(io::Error::kind) == Some(io::ErrorKind::StorageFull);
    full || matches!(
        cause(error),
        Some(ErrorKind::Unavailable | ErrorKind::NoSpace | ErrorKind::ReadOnly)
    )
}
