//! Where the cluster is, and how patient and how greedy the client may be.

use std::path::Path;
use std::time::Duration;

use serde::Deserialize;

use crate::{Error, ErrorKind, Result};

const MEMORY_BYTES_MIN: u64 = 64 << 10;

/// The settings of a client. The default is for the cluster that `gfs dev` starts.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// The `host:port` of some of the masters, or a name for several. The others are learned.
    pub masters: Vec<String>,
    /// How long an operation is retried without progress before it fails. 60 s by default.
    pub deadline: Duration,
    /// How long `connect` waits for a master that is silent. 3 s by default.
    pub connect_timeout: Duration,
    /// This machine's rack label, or empty. Replicas in the same rack are preferred.
    pub rack: String,
    /// The budget for file data on its way, over all open files. 96 MiB by default.
    pub memory_bytes: u64,
    /// Look files up at any master, also while none leads. What is found may be out of date, even
    /// after this client's own changes, which still go to the leader. Off by default.
    pub shadow: bool,
}

/// The form of client.toml.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ConfigFile {
    masters: Vec<String>,
    deadline_ms: Option<u64>,
    connect_timeout_ms: Option<u64>,
    rack: Option<String>,
    memory_bytes: Option<u64>,
    shadow: Option<bool>,
}

impl Default for Config {
    fn default() -> Self {
        Self::new([Self::DEV_MASTER])
    }
}

impl Config {
    /// Where `gfs dev` listens unless it is told otherwise.
    pub const DEV_MASTER: &str = "127.0.0.1:7700";

    /// The default settings, for the cluster with these masters.
    pub fn new(masters: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            masters: masters.into_iter().map(Into::into).collect(),
            deadline: Duration::from_secs(60),
            connect_timeout: Duration::from_secs(3),
            rack: String::new(),
            memory_bytes: 96 << 20,
            shadow: false,
        }
    }

    /// The file named by `GFS_CONFIG`, else the comma-separated addresses in `GFS_MASTER`, else the
    /// default `gfs dev` cluster.
    pub fn from_env() -> Result<Self> {
        let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty());
        if let Some(path) = variable("GFS_CONFIG") {
            return Self::from_file(path);
        }
        let Some(masters) = variable("GFS_MASTER") else { return Ok(Self::default()) };
        let config = Self::new(masters.to_string_lossy().split(',').map(str::trim));
        config.validate().map_err(|error| error.about("GFS_MASTER"))?;
        Ok(config)
    }

    /// Reads a client.toml: `masters = ["host:port"]`, and optionally `deadline_ms`,
    /// `connect_timeout_ms`, `rack`, `memory_bytes` and `shadow`.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        std::fs::read_to_string(path)
            .map_err(invalid)
            .and_then(|text| Self::from_toml(&text))
            .map_err(|error| error.about(path.display()))
    }

    /// Sets [`Self::deadline`].
    #[must_use]
    pub fn with_deadline(self, deadline: Duration) -> Self {
        Self { deadline, ..self }
    }

    /// Sets [`Self::rack`].
    #[must_use]
    pub fn with_rack(self, rack: impl Into<String>) -> Self {
        Self { rack: rack.into(), ..self }
    }

    /// Sets [`Self::memory_bytes`].
    #[must_use]
    pub fn with_memory_bytes(self, memory_bytes: u64) -> Self {
        Self { memory_bytes, ..self }
    }

    /// Sets [`Self::shadow`].
    #[must_use]
    pub fn with_shadow(self, shadow: bool) -> Self {
        Self { shadow, ..self }
    }

    fn from_toml(text: &str) -> Result<Self> {
        let file: ConfigFile = toml::from_str(text).map_err(invalid)?;
        let base = Self::new(file.masters);
        let config = Self {
            deadline: file.deadline_ms.map_or(base.deadline, Duration::from_millis),
            connect_timeout: file
                .connect_timeout_ms
                .map_or(base.connect_timeout, Duration::from_millis),
            rack: file.rack.unwrap_or(base.rack),
            memory_bytes: file.memory_bytes.unwrap_or(base.memory_bytes),
            shadow: file.shadow.unwrap_or(base.shadow),
            masters: base.masters,
        };
        config.validate()?;
        Ok(config)
    }

    pub(crate) fn validate(&self) -> Result<()> {
        let is_address = |text: &str| {
            text.rsplit_once(':')
                .is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok())
        };
        if self.masters.is_empty() {
            return Err(invalid("no master is named: give at least one host:port"));
        }
        if let Some(bad) = self.masters.iter().find(|address| !is_address(address)) {
            return Err(invalid(format!("`{bad}` is not a master's address: expected host:port")));
        }
        if self.deadline.is_zero() || self.connect_timeout.is_zero() {
            return Err(invalid("the deadline and the connect timeout must be above zero"));
        }
        if self.memory_bytes < MEMORY_BYTES_MIN {
            return Err(invalid(format!("memory_bytes must be at least {MEMORY_BYTES_MIN}")));
        }
        Ok(())
    }
}

fn invalid(cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::InvalidInput, cause)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_overrides_only_what_it_names() {
        let config = Config::from_toml("masters = ['a:1', '[::1]:2']\ndeadline_ms = 1500").unwrap();
        let expected = Config::new(["a:1", "[::1]:2"]).with_deadline(Duration::from_millis(1500));
        assert_eq!(config, expected);
    }

    #[test]
    fn a_bad_setting_is_refused_by_name() {
        for (text, named) in [
            ("masters = []", "no master"),
            ("masters = ['nowhere']", "nowhere"),
            ("masters = ['a:1']\ndeadlin_ms = 1", "deadlin_ms"),
            ("masters = ['a:1']\nmemory_bytes = 1", "memory_bytes"),
        ] {
            let error = Config::from_toml(text).unwrap_err();
            assert!(error.to_string().contains(named), "{error}");
        }
    }
}
