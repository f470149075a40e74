//! The choices that calls offer.

use std::time::{Duration, SystemTime};

use gfs_schema::master;

/// How to open a file. By default it must exist. Any open file can be read, written and appended to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct OpenOptions {
    pub(crate) create: bool,
    pub(crate) create_new: bool,
    pub(crate) truncate: bool,
    pub(crate) attributes: Attributes,
}

impl OpenOptions {
    /// The default options.
    pub fn new() -> Self {
        Self::default()
    }

    /// Creates the file if it is missing.
    pub fn create(self, create: bool) -> Self {
        Self { create, ..self }
    }

    /// Creates the file, and fails if it exists.
    pub fn create_new(self, create_new: bool) -> Self {
        Self { create_new, ..self }
    }

    /// Empties the file. What it held does not go to the trash.
    pub fn truncate(self, truncate: bool) -> Self {
        Self { truncate, ..self }
    }

    /// The permission bits of the file, if it is created. They are `0o644` by default.
    pub fn mode(self, mode: u16) -> Self {
        Self { attributes: self.attributes.mode(mode), ..self }
    }

    /// As [`Attributes::umask`], for the mode that is set.
    pub fn umask(self, umask: u16) -> Self {
        Self { attributes: self.attributes.umask(umask), ..self }
    }
}

/// How to remove. By default a file or an empty directory goes to the trash.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct RemoveOptions {
    pub(crate) recursive: bool,
    pub(crate) purge: bool,
}

impl RemoveOptions {
    /// The default options.
    pub fn new() -> Self {
        Self::default()
    }

    /// Removes a directory with all that it holds, in one step.
    pub fn recursive(self, recursive: bool) -> Self {
        Self { recursive, ..self }
    }

    /// Skips the trash.
    pub fn purge(self, purge: bool) -> Self {
        Self { purge, ..self }
    }
}

/// The attributes to change. The others stay as they are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Attributes(pub(crate) master::Attributes);

impl Attributes {
    /// Changes nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the user id.
    pub fn owner(self, owner: u32) -> Self {
        Self(master::Attributes { has_owner: true, owner, ..self.0 })
    }

    /// Sets the group id.
    pub fn group(self, group: u32) -> Self {
        Self(master::Attributes { has_group: true, group, ..self.0 })
    }

    /// Sets the permission bits, up to `0o7777`.
    pub fn mode(self, mode: u16) -> Self {
        Self(master::Attributes { has_mode: true, mode, ..self.0 })
    }

    /// Takes these bits from the mode that is set, unless the new node's directory has a default ACL.
    pub fn umask(self, umask: u16) -> Self {
        let (mode, umasked) = (self.0.mode & !umask, self.0.umasked | self.0.mode & umask);
        Self(master::Attributes { mode, umasked, ..self.0 })
    }

    /// Sets the time of the last change. Times are kept within the years 1386 to 2554.
    pub fn modified(self, time: SystemTime) -> Self {
        let (modified_ns, modified_before_ns) = around_1970(time);
        Self(master::Attributes { has_modified: true, modified_ns, modified_before_ns, ..self.0 })
    }

    /// Has the times that are set be the master's present one. Any writer may do that.
    pub fn times_now(self) -> Self {
        Self(master::Attributes { are_now: true, ..self.0 })
    }

    /// Sets the time of the last access.
    pub fn accessed(self, time: SystemTime) -> Self {
        let (accessed_ns, accessed_before_ns) = around_1970(time);
        Self(master::Attributes { has_accessed: true, accessed_ns, accessed_before_ns, ..self.0 })
    }
}

/// The nanoseconds after 1970 and those before. One of the two is 0.
fn around_1970(time: SystemTime) -> (u64, u64) {
    let nanoseconds = |span: Duration| u64::try_from(span.as_nanos()).unwrap_or(u64::MAX);
    match time.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(after) => (nanoseconds(after), 0),
        Err(before) => (0, nanoseconds(before.duration())),
    }
}
