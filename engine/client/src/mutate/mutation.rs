//! One write, or a run of records that is appended as one.

use futures::channel::oneshot;

use super::data::Gather;
use crate::budget::Charge;
use crate::{Error, Result};

pub type Waiter = oneshot::Sender<Result<u64>>;

/// Whether a caller learns an outcome before it goes on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Receipt {
    Awaited,
    Deferred,
}

#[derive(Debug)]
pub struct Record {
    pub length: u64,
    pub receipt: Receipt,
    pub waiter: Waiter,
}

#[derive(Debug)]
pub enum Kind {
    /// A write at this offset of the file.
    Write(u64),
    Append(Vec<Record>),
}

#[derive(Debug)]
pub struct Mutation {
    pub kind: Kind,
    pub data: Gather,
    /// Its memory, from the file's budget and the client's. The last part of a split write keeps
    /// both.
    pub charges: Option<[Charge; 2]>,
    /// The intake's ticket that is settled with this, or 0.
    pub ticket: u64,
    /// Its sequence number at the chunk that it was sent to.
    pub number: Option<u64>,
    /// It was sent, and may have taken effect.
    pub in_doubt: bool,
}

impl Mutation {
    pub fn is_append(&self) -> bool {
        matches!(self.kind, Kind::Append(_))
    }

    /// Whether it is a write that ends at or before `end`.
    pub fn ends_within(&self, end: u64) -> bool {
        matches!(self.kind, Kind::Write(offset) if offset + self.data.len() <= end)
    }

    /// Takes away the part of a write that lies before `end`, if it reaches beyond.
    pub fn split_before(&mut self, end: u64) -> Option<Self> {
        let Kind::Write(offset) = &mut self.kind else { return None };
        if *offset + self.data.len() <= end {
            return None;
        }
        assert!(self.number.is_none(), "a retry has the same bytes");
        let start = std::mem::replace(offset, end);
        let (kind, data) = (Kind::Write(start), self.data.split_to(end - start));
        Some(Self { kind, data, charges: None, ticket: 0, number: None, in_doubt: self.in_doubt })
    }

    /// Whether its caller may have gone on without knowing the outcome.
    pub fn is_unattended(&self) -> bool {
        let gone =
            |record: &Record| record.receipt == Receipt::Deferred || record.waiter.is_canceled();
        match &self.kind {
            Kind::Write(_) => true,
            Kind::Append(records) => records.iter().any(gone),
        }
    }

    /// `offset` is where it landed in the file.
    pub fn succeed(self, mut offset: u64) {
        for record in self.into_records() {
            gfs_host::reply(record.waiter, Ok(offset));
            offset += record.length;
        }
    }

    pub fn fail(self, error: &Error) {
        for record in self.into_records() {
            gfs_host::reply(record.waiter, Err(error.clone()));
        }
    }

    fn into_records(self) -> Vec<Record> {
        match self.kind {
            Kind::Write(_) => Vec::new(),
            Kind::Append(records) => records,
        }
    }
}
