//! The 16 bytes with which each side opens a bulk connection.

use std::io;

use bytes::Bytes;
use gfs_host::Buffer;
use gfs_host::net::Stream;

const MAGIC: &[u8; 8] = b"GFSBULK1";
const HELLO_BYTES: usize = 16;

#[derive(Clone, Copy, Debug)]
pub struct Hello {
    /// A caller names the shard that it wants, and a server answers with the number of its shards.
    pub shard: u32,
    pub pulse_ms: u32,
}

impl Hello {
    pub(super) fn encode(self) -> Bytes {
        [&MAGIC[..], &self.shard.to_le_bytes(), &self.pulse_ms.to_le_bytes()].concat().into()
    }
}

pub enum Opening {
    Bulk(Hello),
    /// The first bytes of something else, such as capnp-rpc.
    Other(Vec<u8>),
}

/// Receives no more than it takes to tell which protocol the other side speaks.
pub async fn opening(stream: &dyn Stream) -> io::Result<Opening> {
    let mut buffer = Buffer::with_capacity(HELLO_BYTES);
    while buffer.len() < HELLO_BYTES {
        let before = buffer.len();
        buffer = stream.receive(buffer, HELLO_BYTES - before).await?;
        if buffer.len() == before {
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed"));
        }
        if !MAGIC.starts_with(&buffer[..buffer.len().min(MAGIC.len())]) {
            return Ok(Opening::Other(buffer.to_vec()));
        }
    }
    let number = |at: usize| u32::from_le_bytes([0, 1, 2, 3].map(|index| buffer[at + index]));
    Ok(Opening::Bulk(Hello { shard: number(8), pulse_ms: number(12) }))
}
