//! The modes of what commands make in the cluster, where no kernel applies the umask.

use std::sync::LazyLock;

use gfs_client::Attributes;
use rustix::fs::Mode;

/// Reading it means setting it. A file that another thread makes meanwhile is closed to others.
static UMASK: LazyLock<u32> = LazyLock::new(|| {
    let umask = rustix::process::umask(Mode::RWXG | Mode::RWXO);
    rustix::process::umask(umask);
    umask.bits()
});

pub const NEW_FILE: u32 = 0o666;
pub const NEW_DIRECTORY: u32 = 0o777;
/// What `cp` takes from the mode of a file. A copy has another owner, so it gets no set-id bit.
pub const COPIED_OF_FILE: u32 = 0o777;
/// The same for a directory, which keeps its sticky bit.
pub const COPIED_OF_DIRECTORY: u32 = 0o1777;
/// What the owner of a directory needs while it is being filled.
pub const OWNER_RIGHTS: u32 = 0o700;

pub fn bits() -> u16 {
    *UMASK as u16
}

/// Those of a new node with this mode, less the umask unless its directory has a default ACL.
pub fn attributes(mode: u32) -> Attributes {
    Attributes::new().mode(mode as u16).umask(bits())
}

pub fn apply(mode: u32) -> u16 {
    (mode & !*UMASK) as u16
}
