//! The choices that calls offer.

/// How to open a file. By default it must exist. Any open file can be read, written and appended to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct OpenOptions {
    pub(crate) create: bool,
    pub(crate) create_new: bool,
    pub(crate) truncate: bool,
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
