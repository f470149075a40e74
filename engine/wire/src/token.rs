//! Tokens: a master's word that one credential may use one chunk in one way, for a while.
//!
//! Each run of a master has a key of its own, which it gives to the chunkservers that report to it.
//! It draws another after each revocation, since the credential may have been a chunkserver's.
//! Tokens expire on that master's monotonic clock, so no two machines need agree on the time.

use std::collections::BTreeMap;
use std::sync::{PoisonError, RwLock};
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use gfs_host::{Instant, now};
use gfs_schema::cluster::TokenKey;
use gfs_schema::common::{Chunk, Mark, Voucher};
use gfs_schema::master::Staged;
use gfs_schema::{ChunkHandle, CredentialId, DiskId, Error, ErrorCode, Result, Serial, Version};
use ring::hmac;

/// Six numbers and two bytes, then the span unless the first release signed it, then a ticket's mark
/// and disks, and then their HMAC-SHA256.
const CLAIM_BYTES: usize = 6 * 8 + 2;
const SIGNATURE_BYTES: usize = 32;
const TOKEN_BYTES: usize = CLAIM_BYTES + SIGNATURE_BYTES;

/// What a token is for. Each also allows asking for the chunk's length, and for an append's outcome.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Length,
    Read,
    /// This is given for a sealed chunk that is open, whose primary tells outcomes and takes no record.
    Append,
    /// This allows appending too.
    Write,
    /// This is given with a ticket, and allows storing a chunk of up to the span on the ticket's disks.
    Stage,
}

impl Access {
    fn allows(self, wanted: Self) -> bool {
        self == wanted || wanted == Self::Length || (self, wanted) == (Self::Write, Self::Append)
    }
}

/// What a sound token says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    /// `NONE` in a cluster without credentials.
    pub holder: CredentialId,
    pub chunk: Chunk,
    pub access: Access,
    /// Reads must end within it. A file that shares a chunk may have only its first bytes.
    pub span: u64,
}

impl Claim {
    pub fn check(&self, handle: ChunkHandle, wanted: Access) -> Result<()> {
        if self.chunk.handle != handle {
            Err(denied("the token is for another chunk"))
        } else if !self.access.allows(wanted) {
            Err(denied("the token is for another kind of access"))
        } else {
            Ok(())
        }
    }
}

pub fn denied(why: &str) -> Error {
    ErrorCode::Denied.because(format_args!("permission denied: {why}"))
}

/// Signs tokens at a master.
pub struct Signer {
    id: u64,
    secret: Bytes,
    key: hmac::Key,
    lifetime: Duration,
}

fn clock_ms() -> u64 {
    now().since_origin().as_millis() as u64
}

impl Signer {
    pub fn new(lifetime: Duration) -> Self {
        let secret = Bytes::copy_from_slice(&gfs_host::secret());
        Self {
            id: gfs_host::random(),
            key: hmac::Key::new(hmac::HMAC_SHA256, &secret),
            secret,
            lifetime,
        }
    }

    pub fn key(&self) -> TokenKey {
        let lifetime_ms = self.lifetime.as_millis() as u64;
        TokenKey { id: self.id, secret: self.secret.clone(), clock_ms: clock_ms(), lifetime_ms }
    }

    pub fn sign(&self, claim: Claim) -> Bytes {
        self.sign_with(claim, &[], self.lifetime)
    }

    /// Signs a ticket's token, which lasts for at most `lifetime`.
    pub fn sign_ticket(
        &self,
        claim: Claim,
        mark: Mark,
        disks: &[DiskId],
        lifetime: Duration,
    ) -> Bytes {
        let more = [mark.era, mark.index].into_iter().chain(disks.iter().map(|disk| disk.0));
        self.sign_with(claim, &Vec::from_iter(more), lifetime)
    }

    fn sign_with(&self, claim: Claim, more: &[u64], lifetime: Duration) -> Bytes {
        let Claim { holder, chunk, access, span } = claim;
        let expires_ms = clock_ms() + self.lifetime.min(lifetime).as_millis() as u64;
        let mut token = Vec::with_capacity(TOKEN_BYTES + size_of::<u64>());
        for number in
            [self.id, expires_ms, holder.0, chunk.handle.0, chunk.version.0, chunk.serial.0]
        {
            token.put_u64_le(number);
        }
        token.extend([u8::from(chunk.closed), access as u8]);
        token.put_u64_le(span);
        more.iter().for_each(|number| token.put_u64_le(*number));
        token.extend_from_slice(hmac::sign(&self.key, &token).as_ref());
        token.into()
    }

    /// Whether a chunkserver has signed `voucher` for this chunk, under a token of this signer's.
    pub fn accepts(&self, voucher: &Voucher, chunk: &Staged) -> bool {
        hmac::verify(&self.key, &vouched(voucher.disk, chunk), &voucher.signature).is_ok()
    }
}

/// What a voucher signs. It is shorter than any token's claim, so neither can pass for the other.
fn vouched(disk: DiskId, chunk: &Staged) -> Vec<u8> {
    [disk.0, chunk.handle.0, chunk.length, chunk.checksum.into()].map(u64::to_le_bytes).concat()
}

/// The master's mark in a verified token, if that is a ticket's for this disk.
pub fn ticket_mark(token: &[u8], disk: DiskId) -> Option<Mark> {
    let more = token.get(CLAIM_BYTES + size_of::<u64>()..token.len() - SIGNATURE_BYTES)?;
    let ([era, index], disks) = more.as_chunks().0.split_first_chunk()?;
    let mark = Mark { era: u64::from_le_bytes(*era), index: u64::from_le_bytes(*index) };
    disks.contains(&disk.0.to_le_bytes()).then_some(mark)
}

fn unheard() -> Error {
    ErrorCode::Expired.because("this server has not heard from the token's master")
}

struct Known {
    key: hmac::Key,
    /// Its master's clock read `clock_ms` at about this time, or before.
    heard: Instant,
    clock_ms: u64,
    lifetime: Duration,
}

/// The keys with which a chunkserver verifies tokens.
#[derive(Default)]
pub struct Keyring(RwLock<BTreeMap<u64, Known>>);

impl Keyring {
    pub fn learn(&self, TokenKey { id, secret, clock_ms, lifetime_ms }: &TokenKey) {
        let (key, lifetime) =
            (hmac::Key::new(hmac::HMAC_SHA256, secret), Duration::from_millis(*lifetime_ms));
        let mut keys = self.0.write().unwrap_or_else(PoisonError::into_inner);
        // A master that has been silent may still be signing, so the last few keys are always kept.
        if keys.len() > 4 * gfs_schema::limits::MASTERS_MAX {
            keys.retain(|_, known| known.heard.elapsed() < known.lifetime);
        }
        keys.insert(*id, Known { key, heard: now(), clock_ms: *clock_ms, lifetime });
    }

    pub fn retain(&self, keep: impl Fn(u64) -> bool) {
        self.0.write().unwrap_or_else(PoisonError::into_inner).retain(|id, _| keep(*id));
    }

    pub fn is_empty(&self) -> bool {
        self.0.read().unwrap_or_else(PoisonError::into_inner).is_empty()
    }

    /// Signs that `disk` has stored a chunk, with the key of the verified `token` that allowed it.
    pub fn vouch(&self, mut token: &[u8], disk: DiskId, chunk: &Staged) -> Result<Voucher> {
        let keys = self.0.read().unwrap_or_else(PoisonError::into_inner);
        let known = keys.get(&token.get_u64_le()).ok_or_else(unheard)?;
        let signature = hmac::sign(&known.key, &vouched(disk, chunk));
        Ok(Voucher { disk, signature: Bytes::copy_from_slice(signature.as_ref()) })
    }

    pub fn verify(&self, token: &[u8]) -> Result<Claim> {
        if token.len() < TOKEN_BYTES {
            return Err(denied("the request has no token from the master"));
        }
        let (claim, signature) = token.split_at(token.len() - SIGNATURE_BYTES);
        let (mut rest, keys) = (claim, self.0.read().unwrap_or_else(PoisonError::into_inner));
        let [id, expires_ms, holder, handle, version, serial] = [(); 6].map(|()| rest.get_u64_le());
        let known = keys.get(&id).ok_or_else(unheard)?;
        hmac::verify(&known.key, claim, signature).map_err(|_| denied("the token is forged"))?;
        if known.clock_ms.saturating_add(known.heard.elapsed().as_millis() as u64) > expires_ms {
            tracing::debug!(event = "token_expired");
            return Err(ErrorCode::Expired.because("the token has expired"));
        }
        let kinds = [Access::Length, Access::Read, Access::Append, Access::Write, Access::Stage];
        let access =
            *kinds.get(usize::from(rest[1])).ok_or_else(|| denied("the token is too new"))?;
        let (handle, version, serial) = (ChunkHandle(handle), Version(version), Serial(serial));
        let chunk = Chunk { handle, version, closed: rest[0] == 1, serial };
        let span = (&rest[2..]).try_get_u64_le().unwrap_or(u64::MAX);
        Ok(Claim { holder: CredentialId(holder), chunk, access, span })
    }
}
