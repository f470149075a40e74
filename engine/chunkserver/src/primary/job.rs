//! What waits in a lease's queue.

use std::collections::VecDeque;
use std::rc::Rc;

use gfs_schema::Payload;
use gfs_schema::bulk::Mutate;
use gfs_wire::bulk::Responder;

use crate::budget::Share;

/// The memory budget and each connection's limit bound its length.
pub type Queue = VecDeque<(Job, Responder)>;

pub enum Job {
    Mutate {
        mutate: Mutate,
        data: Payload,
        /// The request's own share of the memory budget.
        _share: Option<Share>,
        /// The share that its data holds, if that was pushed.
        pushed: Option<Rc<Share>>,
    },
    Seal,
    /// Seals the chunk for a record that asked for room and does not fit, and answers `sealed`.
    SealAsFull,
    Release,
}
