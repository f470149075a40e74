//! Who may ask what: a client by a token from the master, and a server by its credential.

use gfs_schema::bulk::{Operation, Request};
use gfs_schema::common::Chunk;
use gfs_schema::{ErrorCode, Result, Version};
use gfs_wire::security::{Peer, Role};
use gfs_wire::token::{Access, Claim, denied};

use crate::shard::Process;

enum Need {
    /// A token that gives this access, and states this of the chunk.
    Token(Access, Stated),
    Credential(&'static [Role]),
}

enum Stated {
    /// A replica learns from it what is committed, so it must be the master's very words.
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
        Apply(_) | Confirm(_) | Describe | Fetch(_) => {
            Need::Credential(&[Role::Chunkserver, Role::Master])
        }
        Create(_) | Fence(_) | Adopt(_) | Grant(_) | Seal(_) | Release(_) | Verify | AddDisk(_)
        | LastWrite => Need::Credential(&[Role::Master]),
        Requests => Need::Credential(&[Role::Admin]),
    }
}

impl Process {
    /// Returns what its token says, if it is a client's request.
    pub fn check_access(&self, request: &Request, peer: &Peer) -> Result<Option<Claim>> {
        let (access, stated) = match need(&request.operation) {
            Need::Token(access, stated) => (access, stated),
            Need::Credential(_) if peer.is_some() && self.keyring.is_empty() => {
                return Err(
                    ErrorCode::Busy.because("no master has said yet which credentials are revoked")
                );
            }
            Need::Credential(roles) => {
                return self.config.security.permits(peer, roles).map(|()| None);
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
        match stated {
            Stated::Chunk(chunk) if chunk != claim.chunk => {}
            Stated::Version(version) if version != claim.chunk.version => {}
            _ => return Ok(Some(claim)),
        }
        Err(denied("the token is for another version of the chunk"))
    }

    /// A chunkserver passes on the tokens of others, and anyone else shows its own.
    pub fn check_holder(&self, token: &[u8], peer: &Peer) -> Result<Claim> {
        let claim = self.keyring.verify(token)?;
        if peer.as_ref().is_some_and(|it| it.role != Role::Chunkserver && it.id != claim.holder) {
            return Err(denied("the token was given to another credential"));
        }
        if self.config.security.is_revoked(claim.holder) {
            return Err(denied("the token's credential has been revoked"));
        }
        Ok(claim)
    }
}
