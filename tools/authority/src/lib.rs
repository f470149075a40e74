//! A cluster's certificate authority. No server needs it.
//!
//! An [`Authority`] is a folder with a key, a certificate and a list. It makes a credential for each
//! [`Wanted`], and lists that as [`Issued`]. Internal to gfs: no stability is promised.
// This deals with local files, and never runs in the simulator.
#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

use std::fs::{self, DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use gfs_schema::common::User;
use gfs_schema::limits::GROUPS_MAX;
use gfs_schema::{ClusterId, CredentialId};
use gfs_wire::security::{Identity, Role};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, SanType,
};
use serde::{Deserialize, Serialize};

const YEAR: Duration = Duration::from_secs(31_557_600);
/// Lets a machine whose clock is behind take a new credential.
const BACKDATING: Duration = Duration::from_secs(24 * 3600);
/// The format covers the whole folder.
const HEADING: &str = "The certificate authority, in format 1, of the gfs cluster ";
const CERTIFICATE_START: &str = "-----BEGIN CERTIFICATE-----";
/// The id of the user `nobody`.
const NO_USER: u32 = 65_534;

pub struct Authority {
    dir: PathBuf,
    pub cluster: ClusterId,
    /// The authority's certificate in PEM, which is no secret.
    pub certificate: String,
    issuer: Issuer<'static, KeyPair>,
}

/// A credential to be issued.
pub struct Wanted {
    pub role: Role,
    pub name: String,
    pub user: User,
    /// The names and addresses at which browsers reach it, if it is a server.
    pub hosts: Vec<String>,
    pub valid_for: Duration,
}

/// A line of the list.
#[derive(Serialize, Deserialize)]
pub struct Issued {
    pub id: String,
    pub role: String,
    pub name: String,
    /// Only a user has one, and a machine that acts for root.
    pub uid: Option<u32>,
    pub groups: Vec<u32>,
    pub issued: String,
    pub expires: String,
}

impl Wanted {
    pub fn new(role: Role, name: &str) -> Self {
        let user = User { id: NO_USER, groups: vec![NO_USER], ..User::default() };
        Self { role, name: name.into(), user, hosts: Vec::new(), valid_for: 10 * YEAR }
    }

    pub fn as_user(self, id: u32, groups: &[u32]) -> Self {
        Self { user: User { id, groups: groups.into(), ..User::default() }, ..self }
    }

    pub fn at(self, host: &str) -> Self {
        Self { hosts: vec![host.into()], ..self }
    }
}

/// Makes a new file that only its owner can read, from its first moment. It never replaces one.
fn write_secret(path: &Path, text: &str) -> Result<()> {
    let write = || {
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        File::open(path.with_file_name("."))?.sync_all()
    };
    write().with_context(|| path.display().to_string())
}

fn params(name: &str, valid_for: Duration) -> CertificateParams {
    let (mut params, now) = (CertificateParams::default(), SystemTime::now());
    (params.not_before, params.not_after) = ((now - BACKDATING).into(), (now + valid_for).into());
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    params
}

fn own_params(cluster: ClusterId) -> CertificateParams {
    let mut params = params(&format!("gfs cluster {cluster}"), 100 * YEAR);
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    params
}

impl Authority {
    /// Draws a new cluster's id.
    pub fn create(dir: &Path) -> Result<Self> {
        let (cluster, key) = (ClusterId(rand::random_range(1..=u64::MAX)), KeyPair::generate()?);
        let certificate = own_params(cluster).self_signed(&key)?.pem();
        DirBuilder::new().mode(0o700).create(dir).with_context(|| dir.display().to_string())?;
        write_secret(
            &dir.join("authority.pem"),
            &format!("{HEADING}{cluster}\n{}{certificate}", key.serialize_pem()),
        )?;
        Self::open(dir)
    }

    pub fn open(dir: &Path) -> Result<Self> {
        let path = dir.join("authority.pem");
        let text = gfs_settings::read_text(&path).map_err(anyhow::Error::msg);
        let text =
            text.context("name the `authority` folder that `gfs init` made, with --authority")?;
        let parse = || {
            let cluster = text.lines().next()?.strip_prefix(HEADING)?.parse().ok()?;
            let (key, certificate) = text.split_at(text.find(CERTIFICATE_START)?);
            let issuer = Issuer::new(own_params(cluster), KeyPair::from_pem(key).ok()?);
            Some(Self { dir: dir.into(), cluster, certificate: certificate.into(), issuer })
        };
        parse().with_context(|| format!("{}: it is damaged, or not in format 1", path.display()))
    }

    /// Saves a new credential at `path`. It is listed first, so that none exists that cannot be revoked.
    pub fn issue(&self, wanted: Wanted, path: &Path) -> Result<Issued> {
        let Wanted { role, name, user, mut hosts, valid_for } = wanted;
        Identity::check_name(&name).map_err(anyhow::Error::msg)?;
        ensure!(
            (1..=GROUPS_MAX).contains(&user.groups.len()),
            "a user has 1 to {GROUPS_MAX} groups"
        );
        ensure!(valid_for <= 100 * YEAR, "a credential lasts at most 100 years");
        ensure!(
            fs::symlink_metadata(path).is_err(),
            "{}: exists already: choose another name",
            path.display()
        );
        // Such a serial number is positive, and has exactly eight bytes.
        let id = CredentialId(rand::random_range(1 << 62..1 << 63));
        let identity = Identity { id, cluster: self.cluster, role, name, user };
        let mut params = params(&identity.to_string(), valid_for);
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        ensure!(hosts.is_empty() || role.is_server(), "only a server's credential names hosts");
        ensure!(
            !hosts.iter().any(|it| it.to_lowercase().contains("gfs.internal")),
            "gfs.internal is reserved"
        );
        if role.is_server() {
            params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
            hosts.push(role.server_name());
        }
        params.subject_alt_names = CertificateParams::new(hosts)?.subject_alt_names;
        params.subject_alt_names.push(SanType::URI(identity.uri().try_into()?));
        params.serial_number = Some(id.0.into());
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        (params.is_ca, params.use_authority_key_identifier_extension) = (IsCa::ExplicitNoCa, true);
        let key = KeyPair::generate()?;
        let certificate = params.signed_by(&key, &self.issuer)?.pem();
        let issued = self.list(&identity, params.not_after.into())?;
        let heading = format!(
            "The gfs credential {id} of {identity}, until {}. Keep it secret.",
            issued.expires
        );
        write_secret(
            path,
            &format!("{heading}\n{}{certificate}{}", key.serialize_pem(), self.certificate),
        )?;
        Ok(issued)
    }

    fn list(&self, identity: &Identity, expires: SystemTime) -> Result<Issued> {
        let uid = Some(identity.user.id).filter(|&id| identity.role == Role::User || id != NO_USER);
        let issued = Issued {
            id: identity.id.to_string(),
            role: identity.role.name().into(),
            name: identity.name.clone(),
            uid,
            groups: uid.map(|_| identity.user.groups.clone()).unwrap_or_default(),
            issued: humantime::format_rfc3339_seconds(SystemTime::now()).to_string(),
            expires: humantime::format_rfc3339_seconds(expires).to_string(),
        };
        let (path, line) = (self.dir.join("issued.jsonl"), serde_json::to_string(&issued)? + "\n");
        let mut file = File::options()
            .append(true)
            .create(true)
            .open(&path)
            .with_context(|| path.display().to_string())?;
        file.write_all(line.as_bytes())
            .and_then(|()| file.sync_all())
            .with_context(|| path.display().to_string())?;
        Ok(issued)
    }

    pub fn issued(&self) -> Result<Vec<Issued>> {
        let path = self.dir.join("issued.jsonl");
        let text = fs::read_to_string(&path).with_context(|| path.display().to_string())?;
        let all = serde_json::Deserializer::from_str(&text).into_iter().collect::<Result<_, _>>();
        all.with_context(|| path.display().to_string())
    }
}
