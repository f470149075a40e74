//! Decides which capnp-rpc messages reach the library.
//!
//! In gfs only servers export capabilities, and only settled ones. The rest of the protocol is
//! refused, since the library trusts its peer in those parts and may panic.

use std::collections::BTreeSet;

use capnp::{Error, Result};
use capnp_rpc::rpc_capnp::{call, message, return_};
use capnp_rpc::rpc_twoparty_capnp::Side;

/// Calls that one connection may have begun and not finished.
pub const QUESTIONS_MAX: usize = 1024;

pub struct Screen {
    side: Side,
    questions: BTreeSet<u32>,
}

fn unsupported() -> Error {
    Error::failed("gfs does not use this part of capnp-rpc".into())
}

impl Screen {
    pub fn new(side: Side) -> Self {
        Self { side, questions: BTreeSet::new() }
    }

    pub fn incoming(&mut self, message: message::Reader<'_>) -> Result<()> {
        match (self.side, message.which()?) {
            (_, message::Abort(_)) | (Side::Server, message::Release(_)) => Ok(()),
            (Side::Server, message::Bootstrap(call)) => self.ask(call?.get_question_id()),
            (Side::Server, message::Call(call)) => {
                let call = call?;
                let to_caller = matches!(
                    call.get_send_results_to().which()?,
                    call::send_results_to::Caller(())
                );
                if !to_caller || !call.get_params()?.get_cap_table()?.is_empty() {
                    return Err(unsupported());
                }
                self.ask(call.get_question_id())
            }
            (Side::Server, message::Finish(finish)) => {
                self.questions.remove(&finish?.get_question_id());
                Ok(())
            }
            (Side::Client, message::Return(reply)) => match reply?.which()? {
                return_::Results(_) | return_::Exception(_) | return_::Canceled(()) => Ok(()),
                _ => Err(unsupported()),
            },
            _ => Err(unsupported()),
        }
    }

    pub fn outgoing(&mut self, message: message::Reader<'_>) {
        if let Ok(message::Return(Ok(reply))) = message.which()
            && reply.get_no_finish_needed()
        {
            self.questions.remove(&reply.get_answer_id());
        }
    }

    fn ask(&mut self, question: u32) -> Result<()> {
        self.questions.insert(question);
        if self.questions.len() > QUESTIONS_MAX {
            return Err(Error::overloaded(format!(
                "a connection may have at most {QUESTIONS_MAX} calls under way"
            )));
        }
        Ok(())
    }
}
