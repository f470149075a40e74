//! Bulk frames, as schema/bulk.capnp describes them.

mod caller;
mod connection;
mod frame;
mod hello;
mod peers;

pub use caller::{Caller, Responder};
pub use connection::Connection;
use gfs_schema::bulk::Answer;
use gfs_schema::{Error, ErrorCode};
pub use hello::{Hello, Opening, opening};
pub use peers::Peers;

/// The error for an answer of the wrong kind.
pub fn unexpected(answer: &Answer) -> Error {
    let kind = match answer {
        Answer::Error(error) => return error.clone(),
        Answer::Done => "done",
        Answer::Length(_) => "length",
        Answer::Placed(_) => "placed",
        Answer::State(_) => "state",
        Answer::Description(_) => "description",
        Answer::Written(_) => "written",
        Answer::Vouchers(_) => "vouchers",
    };
    ErrorCode::Unavailable.because(format!("a chunkserver answered `{kind}` out of turn"))
}
