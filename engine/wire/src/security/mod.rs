//! Credentials, and connections on which both ends have shown one. docs/security.md is the manual.

mod identity;
mod refusal;
mod revoked;
mod tls;

use std::fmt::{self, Display};
use std::io;
use std::sync::Arc;

use gfs_host::net::{self, Stream};
use gfs_schema::{ClusterId, CredentialId, Error, ErrorCode, Result};
pub use identity::{Identity, Role};
pub(crate) use refusal::{failure, refusal_of_plain_caller};
use revoked::{Revoked, Verifier};
use rustls::client::Resumption;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::version::TLS13;
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection};
use tls::TlsStream;

/// A process's credential. The default is none: plain connections, on which anyone may do anything.
#[derive(Clone, Default)]
pub struct Security(Option<Arc<Tls>>);

struct Tls {
    identity: Identity,
    calling: Arc<ClientConfig>,
    serving: Arc<ServerConfig>,
    /// This configuration also accepts a caller with no credential, such as a browser.
    serving_anyone: Arc<ServerConfig>,
    revoked: Arc<Revoked>,
}

/// Who is at the other end. `None` has shown no credential.
pub type Peer = Option<Arc<Identity>>;

fn unusable(why: impl Display) -> Error {
    ErrorCode::Invalid.because(format_args!("it is not a credential of gfs ({why})"))
}

impl Security {
    /// A credential is PEM: a private key, its certificate, and then the authority's.
    pub fn from_pem(pem: &str) -> Result<Self> {
        // The parser's error is not passed on, because it would quote the secret text.
        let key = PrivateKeyDer::from_pem_slice(pem.as_bytes())
            .map_err(|_| unusable("no private key"))?;
        let certificates = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Vec<_>>();
        let [Ok(own), Ok(authority)] = &certificates[..] else {
            return Err(unusable("expected two certificates"));
        };
        let identity = Identity::of(own).ok_or_else(|| unusable("it names no role"))?;
        let mut roots = RootCertStore::empty();
        roots.add(authority.clone()).map_err(unusable)?;
        // The other provider has post-quantum key exchange, and takes minutes to build.
        #[allow(deprecated)]
        let mut provider = ring::default_provider();
        // The quickest where the processor has AES, as every server's does.
        provider
            .cipher_suites
            .sort_by_key(|it| *it != ring::cipher_suite::TLS13_AES_128_GCM_SHA256);
        let (roots, provider, revoked) = (Arc::new(roots), Arc::new(provider), Arc::default());
        let serving = |optional| serving_config(own, &key, &roots, &provider, &revoked, optional);
        let (serving, serving_anyone) = (serving(false)?, serving(true)?);
        let calling =
            ClientConfig::builder_with_provider(provider).with_protocol_versions(&[&TLS13]);
        let calling = calling.map_err(unusable)?.with_root_certificates(roots);
        let mut calling =
            calling.with_client_auth_cert(vec![own.clone()], key).map_err(unusable)?;
        calling.resumption = Resumption::disabled();
        let calling = Arc::new(calling);
        Ok(Self(Some(Arc::new(Tls { identity, calling, serving, serving_anyone, revoked }))))
    }

    pub fn identity(&self) -> Option<&Identity> {
        self.0.as_ref().map(|tls| &tls.identity)
    }

    /// Refuses a credential that such a server cannot run with.
    pub fn check_own(&self, role: Role, cluster: Option<ClusterId>) -> Result<()> {
        let why = match (self.identity(), cluster) {
            (Some(own), _) if own.role != role => {
                format!("the credential is that of {own}, and a {}'s is needed", role.name())
            }
            (Some(own), Some(cluster)) if own.cluster != cluster => format!(
                "the credential is of cluster {}, and the folder of cluster {cluster}",
                own.cluster
            ),
            _ => return Ok(()),
        };
        Err(ErrorCode::Invalid.because(why))
    }

    /// From now on these are refused, also on the connections that they have.
    pub fn revoke(&self, ids: &[CredentialId]) {
        self.0.iter().for_each(|tls| tls.revoked.add(ids));
    }

    pub fn is_revoked(&self, id: CredentialId) -> bool {
        self.0.as_ref().is_some_and(|tls| tls.revoked.contains(id))
    }

    /// Whether `peer` has one of these roles. Without credentials everyone has all.
    pub fn permits(&self, peer: &Peer, roles: &[Role]) -> Result<()> {
        if self.0.is_none() || peer.as_ref().is_some_and(|peer| roles.contains(&peer.role)) {
            return Ok(());
        }
        let wanted: Vec<&str> = roles.iter().map(|role| role.name()).collect();
        let shown = peer.as_ref().map_or("none".into(), |peer| format!("that of {peer}"));
        Err(ErrorCode::Denied.because(format_args!(
            "permission denied: this needs a credential of the kind {}, and the caller has {shown}",
            wanted.join(" or ")
        )))
    }

    /// Calls a server that must have `role`. A refusal is [`io::ErrorKind::PermissionDenied`]. That of
    /// our own credential comes with the first receive.
    pub async fn connect(&self, address: &str, role: Role) -> io::Result<Box<dyn Stream>> {
        let stream = net::connect(address).await?;
        let Some(tls) = &self.0 else { return Ok(stream) };
        let name = ServerName::try_from(role.server_name()).expect("it is a DNS name");
        let session = ClientConnection::new(tls.calling.clone(), name).map_err(io::Error::other)?;
        Ok(TlsStream::open(stream, session.into(), tls.revoked.clone()).await?.0)
    }

    /// Demands a credential of a caller, unless this process has none.
    pub async fn accept(&self, stream: Box<dyn Stream>) -> io::Result<(Box<dyn Stream>, Peer)> {
        self.accept_by(stream, |tls| &tls.serving).await
    }

    /// As [`Self::accept`], but the caller may have no credential.
    pub async fn accept_anyone(
        &self,
        stream: Box<dyn Stream>,
    ) -> io::Result<(Box<dyn Stream>, Peer)> {
        self.accept_by(stream, |tls| &tls.serving_anyone).await
    }

    async fn accept_by(
        &self,
        stream: Box<dyn Stream>,
        config: impl FnOnce(&Tls) -> &Arc<ServerConfig>,
    ) -> io::Result<(Box<dyn Stream>, Peer)> {
        let Some(tls) = &self.0 else { return Ok((stream, None)) };
        let session = ServerConnection::new(config(tls).clone()).map_err(io::Error::other)?;
        let opening = TlsStream::open(stream, session.into(), tls.revoked.clone());
        gfs_host::timeout(crate::STUCK_AFTER, opening).await.map_err(|_| io::ErrorKind::TimedOut)?
    }
}

fn serving_config(
    own: &CertificateDer<'static>,
    key: &PrivateKeyDer<'static>,
    roots: &Arc<RootCertStore>,
    provider: &Arc<CryptoProvider>,
    revoked: &Arc<Revoked>,
    optional: bool,
) -> Result<Arc<ServerConfig>> {
    let usual = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
    let usual = if optional { usual.allow_unauthenticated() } else { usual };
    let verifier = Verifier { usual: usual.build().map_err(unusable)?, revoked: revoked.clone() };
    let config =
        ServerConfig::builder_with_provider(provider.clone()).with_protocol_versions(&[&TLS13]);
    let config = config.map_err(unusable)?.with_client_cert_verifier(Arc::new(verifier));
    let mut config =
        config.with_single_cert(vec![own.clone()], key.clone_key()).map_err(unusable)?;
    // A resumed session would skip the checks of the credential.
    config.send_tls13_tickets = 0;
    Ok(Arc::new(config))
}

impl fmt::Debug for Security {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Security").field(&self.identity()).finish()
    }
}
