//! Where the cluster is, and how patient and how greedy the client may be.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use gfs_schema::common::User;
use gfs_settings::{parse_address, parse_interval, parse_size, parse_switch};
use gfs_wire::Security;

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
    /// Its key is `client_memory`.
    pub memory_bytes: u64,
    /// Look files up at any master, also while none leads. What is found may be out of date, even
    /// after this client's own changes, which still go to the leader. Off by default.
    pub shadow: bool,
    /// The file of a credential, which a secure cluster demands.
    pub credential: Option<PathBuf>,
    pub(crate) user: Option<User>,
}

impl Default for Config {
    fn default() -> Self {
        Self::new([Self::DEV_MASTER])
    }
}

impl Config {
    /// Where `gfs dev` listens unless it is told otherwise.
    pub const DEV_MASTER: &str = "127.0.0.1:7700";

    /// The keys of a client.toml.
    #[doc(hidden)]
    pub const KEYS: [&str; 7] =
        ["masters", "credential", "deadline", "connect_timeout", "rack", "client_memory", "shadow"];

    /// The default settings, for the cluster with these masters.
    pub fn new(masters: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            masters: masters.into_iter().map(Into::into).collect(),
            deadline: Duration::from_secs(60),
            connect_timeout: Duration::from_secs(3),
            rack: String::new(),
            memory_bytes: 96 << 20,
            shadow: false,
            credential: None,
            user: None,
        }
    }

    /// The file named by `GFS_CONFIG`, else the default `gfs dev` cluster. Variables override either:
    /// `GFS_MASTER` with addresses between commas, and `GFS_KEY` for each other key of the file.
    pub fn from_env() -> Result<Self> {
        variable("GFS_CONFIG").map_or_else(|| Ok(Self::default()), Self::from_file)?.with_env()
    }

    /// Reads a client.toml, which docs/configuration.md describes. One with no masters takes `GFS_MASTER`.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        Self::from_settings(&gfs_settings::File::read(path.as_ref()).map_err(invalid)?)
    }

    /// Applies the variables that override a file.
    pub fn with_env(mut self) -> Result<Self> {
        for key in Self::KEYS {
            let name = gfs_settings::variable_for(key);
            if let Some(value) = variable(&name) {
                let value = value.into_string().map_err(|_| "it is not UTF-8".to_owned());
                value
                    .and_then(|value| self.set(key, &[value]))
                    .map_err(|why| invalid(why).about(name))?;
            }
        }
        Ok(self)
    }

    /// Sets [`Self::credential`].
    #[must_use]
    pub fn with_credential(self, path: impl Into<PathBuf>) -> Self {
        Self { credential: Some(path.into()), ..self }
    }

    /// Acts for this user, with the credential of a machine or of an administrator.
    #[must_use]
    pub fn with_user(self, id: u32, groups: impl Into<Vec<u32>>) -> Self {
        Self { user: Some(User { id, groups: groups.into(), ..User::default() }), ..self }
    }

    /// Has the client's locks belong to this session, and its changes end with it. It follows
    /// [`Self::with_user`], and does nothing without that.
    #[must_use]
    pub fn with_session(self, session: crate::SessionId) -> Self {
        Self { user: self.user.map(|user| User { session, ..user }), ..self }
    }

    /// Lets the user read and write its own files by id whatever their modes are, as through an open
    /// descriptor. It follows [`Self::with_user`], and does nothing without that.
    #[must_use]
    pub fn with_owner_override(self, owner_override: bool) -> Self {
        Self { user: self.user.map(|user| User { owner_override, ..user }), ..self }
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

    fn from_settings(file: &gfs_settings::File) -> Result<Self> {
        file.check_keys(&Self::KEYS).map_err(invalid)?;
        let mut config = Self::default();
        for setting in &file.settings {
            config
                .set(&setting.key, &setting.values)
                .map_err(|why| invalid(file.fault(setting, why)))?;
        }
        if file.get("masters").is_none() {
            let unnamed =
                || invalid(file.about("no master is named: add masters = [\"host:port\"]"));
            let named = variable("GFS_MASTER").ok_or_else(unnamed)?.to_string_lossy().into_owned();
            config.set("masters", &[named]).map_err(|why| invalid(why).about("GFS_MASTER"))?;
        }
        config.credential = config.credential.map(|path| file.resolve(path));
        Ok(config)
    }

    fn set(&mut self, key: &str, values: &[String]) -> std::result::Result<(), String> {
        match (key, values) {
            ("masters", [_, ..]) => {
                let each = values.iter().flat_map(|list| list.split(',')).map(parse_address);
                self.masters = each.collect::<std::result::Result<_, _>>()?;
            }
            ("masters", []) => return Err("no master is named".into()),
            ("credential", [path]) => self.credential = Some(path.into()),
            ("deadline", [time]) => self.deadline = parse_interval(time)?,
            ("connect_timeout", [time]) => self.connect_timeout = parse_interval(time)?,
            ("rack", [label]) => self.rack = label.clone(),
            ("client_memory", [size]) => self.memory_bytes = parse_size(size)?,
            ("shadow", [switch]) => self.shadow = parse_switch(switch)?,
            _ => return Err("expected one value".into()),
        }
        self.validate().map_err(|error| error.to_string())
    }

    /// Reads the credential.
    #[doc(hidden)]
    pub fn security(&self) -> Result<Security> {
        let Some(path) = &self.credential else { return Ok(Security::default()) };
        let pem = gfs_settings::read_text(path).map_err(invalid)?;
        Security::from_pem(&pem).map_err(|error| invalid(error).about(path.display()))
    }

    pub(crate) fn validate(&self) -> Result<()> {
        if self.masters.is_empty() {
            return Err(invalid("no master is named: give at least one host:port"));
        }
        for address in &self.masters {
            parse_address(address).map_err(|why| invalid(why).about(address))?;
        }
        if self.deadline.is_zero() || self.connect_timeout.is_zero() {
            return Err(invalid("the deadline and the connect timeout must be above zero"));
        }
        if self.memory_bytes < MEMORY_BYTES_MIN {
            return Err(invalid(format!("the memory must be at least {MEMORY_BYTES_MIN} bytes")));
        }
        Ok(())
    }
}

fn variable(name: &str) -> Option<OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

fn invalid(cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::InvalidInput, cause)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn from_toml(text: &str) -> Result<Config> {
        Config::from_settings(&gfs_settings::File::parse(Path::new("client.toml"), text).unwrap())
    }

    #[test]
    fn a_file_overrides_only_what_it_names() {
        let config = from_toml("masters = ['a:1', '[::1]:2']\ndeadline = '1.5s'").unwrap();
        let expected = Config::new(["a:1", "[::1]:2"]).with_deadline(Duration::from_millis(1500));
        assert_eq!(config, expected);
    }

    #[test]
    fn a_bad_setting_is_refused_by_name() {
        for (text, named) in [
            ("masters = []", "no master"),
            ("masters = ['nowhere']", "line 1: `masters`: expected host:port"),
            (
                "masters = ['a:1']\ndeadlin = 1",
                "line 2: `deadlin`: no such key; the nearest is `deadline`",
            ),
            ("masters = ['a:1']\nclient_memory = 1", "line 2: `client_memory`: the memory must be"),
        ] {
            let error = from_toml(text).unwrap_err();
            assert!(error.to_string().contains(named), "{error}");
        }
    }
}
