//! Decides which capnp-rpc messages reach the library.
//!
//! In gfs only servers export capabilities, and only settled ones. The rest of the protocol is
//! refused, since the library trusts its peer in those parts and may panic.

use std::collections::BTreeMap;

use capnp::traits::IntoInternalStructReader;
use capnp::{Error, Result, raw};
use capnp_rpc::rpc_capnp::{call, message, return_};
use capnp_rpc::rpc_twoparty_capnp::Side;

/// Calls that one connection may have begun and not finished. One that was cancelled counts for good,
/// since the library never answers it and never forgets it.
pub const QUESTIONS_MAX: usize = 1024;

pub struct MessageFilter {
    side: Side,
    /// Each with whether it has been answered, and whether its caller has finished with it.
    questions: BTreeMap<u32, (bool, bool)>,
}

fn unsupported() -> Error {
    Error::failed("gfs does not use this part of capnp-rpc".into())
}

/// The library walks these structs again and again, and panics if that uses up the traversal limit.
fn is_small<'a>(value: impl IntoInternalStructReader<'a> + Copy) -> bool {
    raw::get_struct_data_section(value).len() <= 64
        && raw::get_struct_pointer_section(value).len() <= 8
}

impl MessageFilter {
    pub fn new(side: Side) -> Self {
        Self { side, questions: BTreeMap::new() }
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
                self.advance(finish?.get_question_id(), (false, true));
                Ok(())
            }
            (Side::Client, message::Return(reply)) => {
                let reply = reply?;
                let is_plain = match reply.which()? {
                    return_::Results(results) => {
                        let results = results?;
                        is_small(results) && results.get_cap_table()?.len() <= 1
                    }
                    return_::Exception(_) | return_::Canceled(()) => true,
                    _ => false,
                };
                if is_plain && is_small(message) && is_small(reply) {
                    Ok(())
                } else {
                    Err(unsupported())
                }
            }
            _ => Err(unsupported()),
        }
    }

    pub fn outgoing(&mut self, message: message::Reader<'_>) {
        if let Ok(message::Return(Ok(reply))) = message.which() {
            self.advance(reply.get_answer_id(), (true, reply.get_no_finish_needed()));
        }
    }

    fn advance(&mut self, question: u32, (answered, finished): (bool, bool)) {
        let Some(state) = self.questions.get_mut(&question) else { return };
        *state = (state.0 || answered, state.1 || finished);
        if *state == (true, true) {
            self.questions.remove(&question);
        }
    }

    fn ask(&mut self, question: u32) -> Result<()> {
        self.questions.insert(question, (false, false));
        if self.questions.len() > QUESTIONS_MAX {
            return Err(Error::overloaded(format!(
                "a connection may have at most {QUESTIONS_MAX} calls under way"
            )));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use capnp::message::Builder;

    use super::*;

    fn pass(filter: &mut MessageFilter, fill: impl FnOnce(message::Builder<'_>)) -> Result<()> {
        let mut built = Builder::new_default();
        fill(built.init_root());
        let message: message::Reader<'_> = built.get_root_as_reader()?;
        match (filter.side, message.which()?) {
            (Side::Server, message::Return(_)) => {
                filter.outgoing(message);
                Ok(())
            }
            _ => filter.incoming(message),
        }
    }

    #[test]
    fn only_a_call_that_was_answered_and_finished_stops_counting() {
        for is_answered in [true, false] {
            let mut filter = MessageFilter::new(Side::Server);
            let outcome = (0..=QUESTIONS_MAX as u32).try_for_each(|id| {
                pass(&mut filter, |it| it.init_call().set_question_id(id))?;
                if is_answered {
                    pass(&mut filter, |it| it.init_return().set_answer_id(id))?;
                }
                pass(&mut filter, |it| it.init_finish().set_question_id(id))
            });
            assert_eq!(outcome.is_ok(), is_answered);
        }
    }

    #[test]
    fn a_reply_carries_at_most_one_capability() {
        for count in [1, 2] {
            let outcome = pass(&mut MessageFilter::new(Side::Client), |it| {
                it.init_return().init_results().init_cap_table(count);
            });
            assert_eq!(outcome.is_ok(), count == 1);
        }
    }
}
