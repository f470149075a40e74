//! The latest replies by request id, which make a retried change take effect once. They lie in a
//! ring of keys, so that remembering one and forgetting the oldest is one write.

use std::collections::BTreeMap;

use gfs_schema::checkpoint::RememberedError;
use gfs_schema::master::RequestId;
use gfs_schema::{Error, ErrorCode, FileId, Message, Result};

use super::packing::{Packer, Unpacker};
use super::{Applied, State, keys};

pub const REPLIES_MAX: usize = 65_536;

/// A client and its sequence number.
type Request = (u64, u64);

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Replies {
    /// How many were ever remembered.
    pub count: u64,
    /// The position of the latest reply that was dropped.
    pub forgotten: u64,
    /// It follows from the ring, and is held in memory only.
    slots: BTreeMap<Request, u64>,
}

fn key(slot: u64) -> Vec<u8> {
    keys::numbered(keys::REPLIES, &[slot])
}

/// The request, its position, and the rest of the value.
fn unpack_head(value: &[u8]) -> (Request, u64, Unpacker<'_>) {
    let mut from = Unpacker(value);
    ((from.fixed(), from.number()), from.number(), from)
}

fn unpack_reply(value: &[u8]) -> Result<Applied> {
    let (_, _, mut from) = unpack_head(value);
    if from.byte() == 1 {
        let RememberedError { code, retry, message, leader, culprit } =
            RememberedError::decode(from.0).expect("a stored value is whole");
        return Err(Error { code, retry, message, leader, culprit, ..Error::default() });
    }
    let (node, reserved) = (FileId(from.number()), from.number()..from.number());
    Ok(Applied { node, reserved, pending: false })
}

/// A stored reply, with only the code of its error.
pub(super) fn without_wording(value: &[u8]) -> Vec<u8> {
    let Err(error) = unpack_reply(value) else { return value.to_vec() };
    let head = &value[..value.len() - unpack_head(value).2.0.len()];
    [head, &(error.code as u16).to_le_bytes()].concat()
}

impl State {
    /// What a command with this id would answer without being carried out: the first reply, or
    /// `UnknownOutcome` if that may have been forgotten. `None` if the request is new.
    pub fn replied(&self, request: RequestId) -> Option<Result<Applied>> {
        if request.client == 0 {
            return Some(Err(ErrorCode::Invalid.because("a request's client id cannot be 0")));
        }
        if let Some(slot) = self.replies.slots.get(&(request.client, request.sequence)) {
            return Some(unpack_reply(self.table.get(&key(*slot)).expect("the slot is in use")));
        }
        (request.since < self.replies.forgotten).then(|| {
            let forgotten = ErrorCode::UnknownOutcome.because(
                "the master no longer remembers whether this change was made: \
                 look before trying again",
            );
            Err(Error { position: self.position, ..forgotten })
        })
    }

    pub(super) fn remember(&mut self, request: RequestId, reply: &Result<Applied>) {
        let slot = self.replies.count % REPLIES_MAX as u64;
        let key = key(slot);
        if let Some((oldest, position, _)) = self.table.get(&key).map(unpack_head) {
            self.replies.slots.remove(&oldest);
            self.replies.forgotten = self.replies.forgotten.max(position);
        }
        let mut out = Packer::new();
        out.fixed(request.client);
        out.number(request.sequence);
        out.number(self.position);
        out.byte(reply.is_err().into());
        match reply {
            Ok(Applied { node, reserved, .. }) => {
                [node.0, reserved.start, reserved.end].into_iter().for_each(|it| out.number(it))
            }
            Err(error) => {
                let Error { code, retry, message, leader, culprit, .. } = error.clone();
                out.0.extend(RememberedError { code, retry, message, leader, culprit }.encode())
            }
        }
        self.table.put(&key, &out.0);
        self.replies.slots.insert((request.client, request.sequence), slot);
        self.replies.count += 1;
    }

    pub(super) fn index_replies(&mut self) {
        let ring = self.scan(vec![keys::REPLIES], 0);
        self.replies.slots = ring.map(|(slot, value)| (unpack_head(value).0, slot)).collect();
    }
}
