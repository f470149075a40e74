//! `gfs admin issue`, `revoke` and `credentials`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use gfs_authority::{Authority, Wanted};
use gfs_client::cluster::{CredentialId, Order};
use gfs_wire::security::Role;
use serde_json::json;

use crate::config::ClusterFlags;
use crate::escape::Escaped;
use crate::failure::Usage;
use crate::output::Output;
use crate::units::parse_interval;

#[derive(clap::Subcommand)]
pub enum Credentials {
    /// Make a credential for a user, a machine, a monitor, an administrator or a server
    Issue(Issue),
    /// End credentials for good, also on the connections that they have
    Revoke {
        /// A credential's id, or a name for all that were issued to it
        #[arg(value_name = "ID|NAME")]
        which: String,
        #[command(flatten)]
        place: Place,
    },
    /// List the credentials that were issued
    #[command(name = "credentials")]
    List(Place),
}

#[derive(clap::Args)]
pub struct Place {
    /// The folder that `gfs init` made [default: `authority`, beside the client.toml]
    #[arg(long, value_name = "DIR", env = "GFS_AUTHORITY")]
    authority: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Issue {
    /// user, machine, monitor, admin, master or chunkserver
    role: Role,
    /// For people and logs. A server's is its host
    name: String,
    /// A user's id, which owns files
    #[arg(long, value_name = "N")]
    uid: Option<u32>,
    /// A user's groups, the main one first [default: the same as --uid]
    #[arg(long, value_name = "N,…", value_delimiter = ',', requires = "uid")]
    groups: Vec<u32>,
    /// Let a machine act for its root, who may do anything to any file
    #[arg(long, conflicts_with = "uid")]
    allow_root: bool,
    /// The names and addresses at which browsers reach a server [default: its name]
    #[arg(long, value_name = "HOST,…", value_delimiter = ',')]
    hosts: Vec<String>,
    #[arg(long, value_name = "TIME", default_value = "10years", value_parser = parse_interval)]
    valid_for: Duration,
    /// Where to save it [default: NAME.pem]
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    place: Place,
}

impl Place {
    fn open(&self, flags: &ClusterFlags) -> Result<Authority> {
        let beside = || flags.file().unwrap_or_default().with_file_name("authority");
        Authority::open(&self.authority.clone().unwrap_or_else(beside))
    }
}

impl Credentials {
    pub fn run(self, flags: &ClusterFlags, out: &mut Output) -> Result<()> {
        match self {
            Self::Issue(issue) => issue.run(flags, out),
            Self::Revoke { which, place } => revoke(&which, &place, flags, out),
            Self::List(place) => list(&place.open(flags)?, flags, out),
        }
    }
}

impl Issue {
    fn run(self, flags: &ClusterFlags, out: &mut Output) -> Result<()> {
        let mut wanted = Wanted {
            valid_for: self.valid_for,
            hosts: self.hosts,
            ..Wanted::new(self.role, &self.name)
        };
        let misuse = |why: &str| Err(Usage(why.into()).into());
        wanted = match (self.role, self.uid, self.allow_root) {
            (Role::User, Some(uid), _) if self.groups.is_empty() => wanted.as_user(uid, &[uid]),
            (Role::User, Some(uid), _) => wanted.as_user(uid, &self.groups),
            (Role::User, None, _) => return misuse("a user needs a --uid"),
            (Role::Machine, None, true) => wanted.as_user(0, &[0]),
            (role, None, false) if role.is_server() && wanted.hosts.is_empty() => {
                wanted.at(&self.name)
            }
            (_, None, false) => wanted,
            _ => return misuse("--uid is for a user, and --allow-root for a machine"),
        };
        let path = self.output.unwrap_or_else(|| format!("{}.pem", self.name).into());
        let issued = self.place.open(flags)?.issue(wanted, &path)?;
        if out.wants_json() {
            return out.json(&serde_json::to_value(issued)?);
        }
        let (id, role, name, expires) = (issued.id, issued.role, issued.name, issued.expires);
        out.line(format_args!(
            "{} is the credential {id} of {role} {name}, until {expires}",
            Escaped::local(&path)
        ))
    }
}

fn revoke(which: &str, place: &Place, flags: &ClusterFlags, out: &mut Output) -> Result<()> {
    // An id needs no authority, which may be locked away just when it is wanted.
    let as_id = which.parse::<CredentialId>().ok().filter(|_| which.len() == 16);
    let ids = match (place.open(flags), as_id) {
        (Ok(authority), _) => {
            let named =
                authority.issued()?.into_iter().filter(|it| it.name == which || it.id == which);
            named.map(|it| it.id.parse()).collect::<Result<Vec<_>, _>>()?
        }
        (Err(_), Some(id)) => vec![id],
        (Err(error), None) => return Err(error),
    };
    ensure!(!ids.is_empty(), "{which}: no such credential was issued. See `gfs admin credentials`");
    let client = flags.connect()?;
    ids.iter().try_for_each(|&id| client.administer(Order::Revoke(id)))?;
    let ids: Vec<String> = ids.iter().map(ToString::to_string).collect();
    if out.wants_json() {
        return out.json(&json!({ "revoked": ids }));
    }
    ids.iter().try_for_each(|id| out.line(format_args!("the credential {id} is revoked")))
}

fn list(authority: &Authority, flags: &ClusterFlags, out: &mut Output) -> Result<()> {
    let revoked = flags.connect()?.status()?.revoked;
    let mut rows = vec![["ID", "ROLE", "NAME", "UID", "EXPIRES"].map(String::from)];
    for it in authority.issued()? {
        let is_revoked = revoked.contains(&it.id.parse()?);
        if out.wants_json() {
            let mut item = serde_json::to_value(&it)?;
            item["revoked"] = is_revoked.into();
            out.list_item(&item)?;
        }
        let user = it.uid.map_or("-".into(), |id| id.to_string());
        rows.push([
            it.id,
            it.role,
            it.name,
            user,
            if is_revoked { "revoked".into() } else { it.expires },
        ]);
    }
    if out.wants_json() { out.end_list() } else { out.table(&rows) }
}
