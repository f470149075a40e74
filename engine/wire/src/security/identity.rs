//! Who a certificate says that its holder is.

use std::fmt;
use std::str::FromStr;

use gfs_schema::common::User;
use gfs_schema::limits::GROUPS_MAX;
use gfs_schema::{ClusterId, CredentialId};
use rustls::pki_types::CertificateDer;

const NAME_BYTES_MAX: usize = 255;
/// This includes the format's version, so a later certificate can carry a name in each of several
/// formats.
const URI_START: &str = "gfs:1:";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Master,
    Chunkserver,
    /// Runs the cluster, and may do anything to any file.
    Admin,
    User,
    /// Acts for its local users. Its own user stands in for root.
    Machine,
    /// Reads metrics and status, and no file.
    Monitor,
}

impl Role {
    pub const ALL: [Self; 6] =
        [Self::Master, Self::Chunkserver, Self::Admin, Self::User, Self::Machine, Self::Monitor];

    pub fn name(self) -> &'static str {
        match self {
            Self::Master => "master",
            Self::Chunkserver => "chunkserver",
            Self::Admin => "admin",
            Self::User => "user",
            Self::Machine => "machine",
            Self::Monitor => "monitor",
        }
    }

    pub fn is_server(self) -> bool {
        matches!(self, Self::Master | Self::Chunkserver)
    }

    /// The name in every certificate of such a server, which callers check in place of its address.
    /// So a server can move, and one kind cannot pass for the other.
    pub fn server_name(self) -> String {
        format!("{}.gfs.internal", self.name())
    }
}

impl FromStr for Role {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = Self::ALL.into_iter().find(|role| role.name() == text);
        found.ok_or_else(|| format!("expected one of {}", Self::ALL.map(Self::name).join(", ")))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub id: CredentialId,
    pub cluster: ClusterId,
    pub role: Role,
    pub name: String,
    pub user: User,
}

impl Identity {
    pub fn check_name(name: &str) -> Result<(), String> {
        let is_plain = name.bytes().all(|it| it.is_ascii_alphanumeric() || b"._-@".contains(&it));
        match is_plain && (1..=NAME_BYTES_MAX).contains(&name.len()) {
            true => Ok(()),
            false => Err(format!("a name has 1 to {NAME_BYTES_MAX} letters, digits and `._-@`")),
        }
    }

    /// How a certificate carries it, as an alternative name. The id is its serial number.
    pub fn uri(&self) -> String {
        let Self { cluster, role, name, user, .. } = self;
        let groups: Vec<String> = user.groups.iter().map(u32::to_string).collect();
        format!("{URI_START}{cluster}:{}:{name}:{}:{}", role.name(), user.id, groups.join(","))
    }

    /// It does not check who signed the certificate.
    pub fn of(certificate: &CertificateDer<'_>) -> Option<Self> {
        let certificate = webpki::EndEntityCert::try_from(certificate).ok()?;
        let id = CredentialId(u64::from_be_bytes(certificate.serial().try_into().ok()?));
        let uri = certificate.valid_uri_names().find_map(|uri| uri.strip_prefix(URI_START))?;
        let [cluster, role, name, user, groups] = uri.split(':').collect::<Vec<_>>()[..] else {
            return None;
        };
        let groups: Vec<u32> =
            groups.split(',').map(|it| it.parse().ok()).collect::<Option<_>>()?;
        Self::check_name(name).ok().filter(|()| groups.len() <= GROUPS_MAX)?;
        let user = User { id: user.parse().ok()?, groups, ..User::default() };
        Some(Self {
            id,
            cluster: cluster.parse().ok()?,
            role: role.parse().ok()?,
            name: name.into(),
            user,
        })
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.role.name(), self.name)
    }
}
