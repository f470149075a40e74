//! Says why a connection was refused, in words that lead to the cure.

use std::io;

use gfs_schema::{Error, ErrorCode};
use rustls::{AlertDescription as Alert, CertificateError as Certificate};

/// The first byte of a TLS alert, and the next.
const ALERT: [u8; 2] = [0x15, 3];

pub fn refused(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, format!("permission denied: {why}"))
}

/// Tells a caller without TLS why it was refused, from the first bytes of the answer.
pub fn refusal_of_plain_caller(answer: &[u8]) -> Option<io::Error> {
    let why = "it demands a credential: give one with --credential, or use your client.toml";
    (!answer.is_empty() && answer.iter().zip(ALERT).all(|(a, b)| *a == b)).then(|| refused(why))
}

pub fn explain(error: rustls::Error, is_handshaking: bool) -> io::Error {
    use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage};
    refused(match &error {
        AlertReceived(Alert::CertificateRevoked) => "this credential has been revoked",
        AlertReceived(Alert::CertificateExpired) => {
            "this credential has expired, or the server's clock is wrong"
        }
        AlertReceived(Alert::UnknownCA | Alert::DecryptError)
        | InvalidCertificate(Certificate::UnknownIssuer | Certificate::BadSignature) => {
            "the two ends have credentials of different clusters"
        }
        InvalidCertificate(Certificate::NotValidForNameContext { .. }) => {
            "the server there is of the other kind: a chunkserver and not a master, or the reverse"
        }
        InvalidMessage(_) if is_handshaking => {
            "the other end does not speak TLS, so it has no credential"
        }
        InvalidCertificate(_) | rustls::Error::NoCertificatesPresented => {
            return refused(&error.to_string());
        }
        _ => return io::Error::new(io::ErrorKind::ConnectionAborted, error),
    })
}

/// A connection's failure as a wire error. A firewall's refusal is not one of ours.
pub fn failure(error: &io::Error) -> Error {
    let is_ours = error.kind() == io::ErrorKind::PermissionDenied && error.raw_os_error().is_none();
    if is_ours { ErrorCode::Denied } else { ErrorCode::Unavailable }.because(error)
}
