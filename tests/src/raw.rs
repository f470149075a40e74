//! Messages as bytes, for tests that play a caller who does not follow the rules.

use capnp_rpc::rpc_capnp::message;
use gfs_schema::{Call, ChunkHandle};

fn rpc_message(write: impl FnOnce(message::Builder<'_>)) -> Vec<u8> {
    let mut message = capnp::message::Builder::new_default();
    write(message.init_root());
    capnp::serialize::write_message_to_words(&message)
}

/// A call to the capability that question `on` returns, in its pointer field `field` if given.
pub fn rpc_call<C: Call>(
    question: u32,
    on: u32,
    field: Option<u16>,
    method: u16,
    params: &C,
) -> Vec<u8> {
    rpc_message(|message| {
        let mut call = message.init_call();
        call.set_question_id(question);
        call.set_interface_id(C::INTERFACE);
        call.set_method_id(method);
        let mut target = call.reborrow().init_target().init_promised_answer();
        target.set_question_id(on);
        if let Some(field) = field {
            target.init_transform(1).get(0).set_get_pointer_field(field);
        }
        params.write(call.init_params().init_content().init_as());
    })
}

pub fn rpc_opening() -> Vec<u8> {
    rpc_message(|message| message.init_bootstrap().set_question_id(0))
}

pub fn rpc_closing() -> Vec<u8> {
    let finish = rpc_message(|message| message.init_finish().set_question_id(1));
    [finish, rpc_message(|message| message.init_release().set_reference_count(1))].concat()
}

pub fn login() -> Vec<u8> {
    use capnp::traits::HasTypeId;
    rpc_message(|message| {
        let mut call = message.init_call();
        call.set_question_id(1);
        call.set_interface_id(gfs_schema::master_capnp::master::Client::TYPE_ID);
        call.reborrow().init_target().init_promised_answer().set_question_id(0);
        call.init_params();
    })
}

pub fn bulk_opening(handle: ChunkHandle) -> Vec<u8> {
    [&b"GFSBULK1"[..], [handle.0 as u32, 100].map(u32::to_le_bytes).as_flattened()].concat()
}

pub fn bulk_frame(header: &[u8]) -> Vec<u8> {
    [[header.len() as u32, crc32c::crc32c(header)].map(u32::to_le_bytes).as_flattened(), header]
        .concat()
}
