//! The credentials that this process knows to be revoked, and the check of a caller's against them.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, PoisonError, RwLock};

use gfs_schema::CredentialId;
use rustls::client::danger::HandshakeSignatureValid;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

use super::Identity;

/// It only grows, so a master that lags cannot undo what another has said.
#[derive(Debug, Default)]
pub struct Revoked {
    any: AtomicBool,
    ids: RwLock<BTreeSet<CredentialId>>,
}

impl Revoked {
    pub fn add(&self, ids: &[CredentialId]) {
        if !ids.is_empty() {
            self.ids.write().unwrap_or_else(PoisonError::into_inner).extend(ids);
            self.any.store(true, Ordering::Release);
        }
    }

    pub fn contains(&self, id: CredentialId) -> bool {
        self.any.load(Ordering::Acquire)
            && self.ids.read().unwrap_or_else(PoisonError::into_inner).contains(&id)
    }
}

/// Adds revocation to the usual checks, so that the caller is told why by a standard alert.
#[derive(Debug)]
pub struct Verifier {
    pub usual: Arc<dyn ClientCertVerifier>,
    pub revoked: Arc<Revoked>,
}

impl ClientCertVerifier for Verifier {
    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let verified = self.usual.verify_client_cert(certificate, chain, now)?;
        match Identity::of(certificate) {
            Some(identity) if self.revoked.contains(identity.id) => {
                Err(CertificateError::Revoked.into())
            }
            Some(_) => Ok(verified),
            None => Err(CertificateError::BadEncoding.into()),
        }
    }

    fn client_auth_mandatory(&self) -> bool {
        self.usual.client_auth_mandatory()
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.usual.root_hint_subjects()
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}
