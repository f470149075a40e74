//! The folder of a development cluster, and the two files in it that scripts read.

use std::fs::{self, File, TryLockError};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use gfs_authority::{Authority, Wanted};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Master,
    Chunkserver,
}

/// An entry of `cluster.json`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Server {
    pub role: Role,
    pub addr: String,
    /// Serves /healthz and /metrics.
    pub http: String,
    pub pid: u32,
    /// The master's folder, or the chunkserver's disk.
    pub dir: PathBuf,
    /// The command that starts it again.
    pub command: Vec<String>,
}

impl Server {
    pub fn log(&self) -> PathBuf {
        self.dir.with_extension("log")
    }

    pub fn request_log(&self) -> PathBuf {
        self.dir.with_extension("requests")
    }

    pub(super) fn port(&self) -> Option<u16> {
        self.addr.rsplit_once(':')?.1.parse().ok()
    }

    pub(super) fn http_port(&self) -> Option<u16> {
        self.http.rsplit_once(':')?.1.parse().ok()
    }
}

#[derive(Debug)]
pub(super) struct Folder {
    pub path: PathBuf,
    _lock: File,
}

impl Folder {
    pub fn lock(path: &Path) -> Result<Self> {
        let name = || path.display().to_string();
        fs::create_dir_all(path).with_context(name)?;
        let path = path.canonicalize().with_context(name)?;
        if path.to_str().is_none() {
            bail!("{}: the name is not UTF-8: choose another with --dir", name());
        }
        let lock = File::open(&path).with_context(name)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path, _lock: lock }),
            Err(TryLockError::WouldBlock) => {
                bail!("{}: another `gfs dev` runs here: stop it, or choose another --dir", name())
            }
            Err(TryLockError::Error(error)) => Err(error).with_context(name),
        }
    }

    /// The folder of a server, in a cluster whose first `masters` servers are masters.
    pub fn server_dir(&self, index: usize, masters: usize) -> PathBuf {
        self.path.join(match index {
            0 => "master".into(),
            _ if index < masters => format!("master-{}", index + 1),
            _ => format!("chunkserver-{}", index + 1 - masters),
        })
    }

    pub fn config_path(&self) -> PathBuf {
        self.path.join("client.toml")
    }

    pub fn is_secure(&self) -> bool {
        self.path.join("authority").exists()
    }

    /// Makes the authority of a new cluster.
    pub fn secure(&self) -> Result<()> {
        let authority = Authority::create(&self.path.join("authority"))?;
        replace(&self.path.join("ca.crt"), &authority.certificate)
    }

    /// The file of this credential, which is issued if it is new. `None` in a cluster that has none.
    pub fn credential(&self, wanted: Wanted) -> Result<Option<PathBuf>> {
        let path = self.path.join(format!("{}.pem", wanted.name));
        if self.is_secure() && !path.exists() {
            Authority::open(&self.path.join("authority"))?.issue(wanted, &path)?;
        }
        Ok(self.is_secure().then_some(path))
    }

    /// The servers of the last run.
    pub fn load(&self) -> Result<Vec<Server>> {
        let path = self.path.join("cluster.json");
        match fs::read(&path) {
            Ok(json) => serde_json::from_slice(&json).with_context(|| {
                format!("{} is damaged (remove it to start with new ports)", path.display())
            }),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            Err(error) => Err(error).context(path.display().to_string()),
        }
    }

    pub fn save(&self, servers: &[Server]) -> Result<()> {
        let masters = servers.iter().filter(|server| server.role == Role::Master);
        let masters: Vec<_> = masters.map(|master| &master.addr).collect();
        let credential = if self.is_secure() { "credential = \"admin.pem\"\n" } else { "" };
        replace(&self.config_path(), &format!("masters = {masters:?}\n{credential}"))?;
        replace(&self.path.join("cluster.json"), &(serde_json::to_string_pretty(servers)? + "\n"))
    }
}

/// A script that reads the file sees all of the old text or all of the new.
fn replace(path: &Path, text: &str) -> Result<()> {
    let draft = path.with_extension("new");
    let write = || {
        let mut file = File::create(&draft)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(&draft, path)
    };
    write().with_context(|| path.display().to_string())
}
