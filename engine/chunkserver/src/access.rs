//! Who may ask what: a client by a token from the master, and a server by its credential.

use gfs_schema::bulk::{Operation, Request};
use gfs_schema::cluster::TokenKey;
use gfs_schema::common::{Chunk, Voucher};
use gfs_schema::master::Staged;
use gfs_schema::{CredentialId, DiskId, ErrorCode, Result, Version};
use gfs_wire::security::{Peer, Role, Security};
use gfs_wire::token::{Access, Claim, Keyring, denied, ticket_mark};

enum Need {
    /// A token that gives this access, and states this of the chunk.
    Token(Access, Stated),
    Credential(&'static [Role]),
}

enum Stated {
    /// A replica learns from it what is committed, so it must be exactly what the master signed.
    Chunk(Chunk),
    Version(Version),
    Nothing,
}

fn need(operation: &Operation) -> Need {
    use Operation::*;
    match operation {
        Read(read) if read.length == 0 => Need::Token(Access::Length, Stated::Chunk(read.chunk)),
        Read(read) => Need::Token(Access::Read, Stated::Chunk(read.chunk)),
        Recall(recall) => Need::Token(Access::Length, Stated::Chunk(recall.chunk)),
        Reserve(reserve) => Need::Token(Access::Append, Stated::Version(reserve.version)),
        Push(push) => Need::Token(Access::Append, Stated::Version(push.version)),
        Discard(_) => Need::Token(Access::Append, Stated::Nothing),
        Mutate(it) if it.append => Need::Token(Access::Append, Stated::Version(it.version)),
        Mutate(it) => Need::Token(Access::Write, Stated::Version(it.version)),
        Stage(stage) => Need::Token(Access::Stage, Stated::Version(stage.version)),
        Apply(_) | Confirm(_) | Describe | Fetch(_) => {
            Need::Credential(&[Role::Chunkserver, Role::Master])
        }
        Create(_) | Fence(_) | Adopt(_) | Grant(_) | Seal(_) | Release(_) | Verify | AddDisk(_)
        | LastWrite => Need::Credential(&[Role::Master]),
        Requests => Need::Credential(&[Role::Admin]),
    }
}

/// The keys of tokens and the revoked credentials, as the masters have told them.
pub struct AccessControl {
    security: Security,
    keyring: Keyring,
}

impl AccessControl {
    pub fn new(security: Security) -> Self {
        Self { security, keyring: Keyring::default() }
    }

    pub fn has_keys(&self) -> bool {
        !self.keyring.is_empty()
    }

    /// Takes in what one master says. `last_key` is the id of the key that it gave before.
    pub fn learn(&self, revoked: &[CredentialId], key: &TokenKey, last_key: u64) {
        let is_news = revoked.iter().any(|&id| !self.security.is_revoked(id));
        // Revocations come first, because callers are served as soon as there is a key.
        self.security.revoke(revoked);
        self.keyring.learn(key);
        if !revoked.is_empty() {
            // Whoever was revoked may know the earlier keys. Other masters give theirs again.
            self.keyring.retain(|id| id == key.id || !(is_news || id == last_key));
        }
    }

    /// Returns what its token says, if it is a client's request.
    pub fn check(&self, request: &Request, peer: &Peer) -> Result<Option<Claim>> {
        let (access, stated) = match need(&request.operation) {
            Need::Token(access, stated) => (access, stated),
            Need::Credential(_) if peer.is_some() && self.keyring.is_empty() => {
                return Err(
                    ErrorCode::Busy.because("no master has said yet which credentials are revoked")
                );
            }
            Need::Credential(roles) => {
                return self.security.permits(peer, roles).map(|()| None);
            }
        };
        let claim = self.check_holder(&request.token, peer)?;
        claim.check(request.handle, access)?;
        if let Operation::Read(read) = &request.operation
            && read.length > 0
            && read.offset.saturating_add(read.length) > claim.span
        {
            return Err(ErrorCode::LayoutChanged.because("the read lies beyond the token's span"));
        }
        if let Operation::Stage(_) = request.operation {
            let bytes: u64 = request.parts.iter().map(|part| u64::from(part.length)).sum();
            if bytes > claim.span || ticket_mark(&request.token, request.disk).is_none() {
                return Err(denied("the ticket is for fewer bytes, or for other disks"));
            }
        }
        match stated {
            Stated::Chunk(chunk) if chunk != claim.chunk => {}
            Stated::Version(version) if version != claim.chunk.version => {}
            _ => return Ok(Some(claim)),
        }
        Err(denied("the token is for another version of the chunk"))
    }

    /// Signs that `disk` has stored a chunk under the `token` of a request that was checked.
    pub fn vouch(&self, token: &[u8], disk: DiskId, chunk: &Staged) -> Result<Voucher> {
        self.keyring.vouch(token, disk, chunk)
    }

    /// A chunkserver passes on the tokens of others, and anyone else shows its own.
    pub fn check_holder(&self, token: &[u8], peer: &Peer) -> Result<Claim> {
        let claim = self.keyring.verify(token)?;
        if peer.as_ref().is_some_and(|it| it.role != Role::Chunkserver && it.id != claim.holder) {
            return Err(denied("the token was given to another credential"));
        }
        if self.security.is_revoked(claim.holder) {
            return Err(denied("the token's credential has been revoked"));
        }
        Ok(claim)
    }
}
