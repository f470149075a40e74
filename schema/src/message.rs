//! What ties a plain type to its Cap'n Proto form.

use capnp::capability::FromTypelessPipeline;
use capnp::message::{Builder, HeapAllocator, ReaderOptions};
use capnp::struct_list;
use capnp::traits::{Owned, OwnedStruct, Pipelined};

type ReaderOf<'a, M> = <<M as Message>::Schema as Owned>::Reader<'a>;
type BuilderOf<'a, M> = <<M as Message>::Schema as Owned>::Builder<'a>;

pub trait Message: Sized + 'static {
    type Schema: Owned + Pipelined<Pipeline: FromTypelessPipeline> + Unpin + 'static;

    fn read(reader: ReaderOf<'_, Self>) -> capnp::Result<Self>;
    fn write(&self, builder: BuilderOf<'_, Self>);

    /// The standard serialisation.
    fn encode(&self) -> Vec<u8> {
        let mut message = Builder::new(HeapAllocator::new().first_segment_words(64));
        self.write(message.init_root());
        capnp::serialize::write_message_to_words(&message)
    }

    /// Reads what [`Self::encode`] wrote. The work and the memory are in proportion to `bytes`,
    /// whatever sizes it declares.
    fn decode(mut bytes: &[u8]) -> capnp::Result<Self> {
        let options = ReaderOptions {
            traversal_limit_in_words: Some(bytes.len() / 4 + 16),
            nesting_limit: 16,
        };
        let message = capnp::serialize::read_message_from_flat_slice(&mut bytes, options)?;
        Self::read(message.get_root()?)
    }
}

/// Cap'n Proto would also take a list of bytes, and each byte would then become a whole struct.
pub(crate) fn of_structs<T: OwnedStruct>(
    list: struct_list::Reader<'_, T>,
) -> capnp::Result<struct_list::Reader<'_, T>> {
    if !list.is_empty() && capnp::raw::get_list_step_size_in_bits(list) < 64 {
        return Err(capnp::Error::failed("a list of structs has smaller elements".into()));
    }
    Ok(list)
}

/// The parameters of a capnp-rpc method.
pub trait Call: Message {
    /// Its results, less the error.
    type Reply: Message;
    const INTERFACE: u64;
    const METHOD: u16;
    /// Whether the schema marks the method with `$shadow`, so that any master may answer it.
    const MAY_GO_TO_SHADOW: bool;

    fn read_reply(reader: ReaderOf<'_, Self::Reply>) -> capnp::Result<crate::Result<Self::Reply>>;
    fn write_reply(reply: &crate::Result<Self::Reply>, builder: BuilderOf<'_, Self::Reply>);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::log::{Action, AddChunk, Command};
    use crate::master::{Change, RequestId};
    use crate::{ChunkHandle, DiskId};

    #[test]
    fn plain_types_survive_the_round_trip() {
        let rename =
            Change::Rename { from: "/a".into(), to: b"/\xff".as_slice().into(), replace: true };
        let add = AddChunk {
            handle: ChunkHandle(7),
            members: vec![DiskId(1), DiskId::MAX],
            ..Default::default()
        };
        for (request, action) in
            [(None, Action::AddChunk(add)), (Some(RequestId::default()), Action::Change(rename))]
        {
            let command = Command {
                request,
                wall_ns: 1,
                clock_ms: 2,
                keep_ms: 3,
                action,
                era: 4,
                user: None,
            };
            assert_eq!(Command::decode(&command.encode()).unwrap(), command);
        }
    }

    #[test]
    fn an_error_of_a_later_release_keeps_its_message() {
        let mut bytes = crate::ErrorCode::Busy.because("new").encode();
        // The code and the retry lie behind the segment table and the root pointer.
        bytes[16..20].fill(0x7f);
        assert_eq!(crate::Error::decode(&bytes).unwrap(), crate::ErrorCode::Other.because("new"));
    }

    #[test]
    fn a_message_that_declares_more_than_it_holds_is_refused() {
        let mut bytes = Command::default().encode();
        bytes[4..8].copy_from_slice(&u32::MAX.to_le_bytes());
        assert!(Command::decode(&bytes).is_err());
    }
}
