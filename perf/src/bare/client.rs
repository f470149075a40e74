//! The ceiling's client side.

use std::io::{self, Read};
use std::net::TcpStream;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::replica::Replica;
use super::{
    AT_END, BLOCK_BYTES, Checksums, PIECE_BYTES, WINDOW, checksum, receive, send, server, small,
    verify,
};
use crate::contender::{Client, Sink};
use crate::pattern::{UNIT, UNIT_BYTES};

/// The units of one read that are fetched at once.
const READERS: usize = 4;

pub struct BareClient {
    first: Arc<Replica>,
    chain: TcpStream,
    unacknowledged: usize,
    readers: Vec<TcpStream>,
    small: TcpStream,
    piece: Vec<u8>,
}

impl BareClient {
    pub fn connect(replicas: &[Arc<Replica>]) -> Result<Self> {
        let readers = replicas.iter().cycle().take(READERS).cloned().map(server::reads);
        Ok(Self {
            chain: server::chain(replicas)?.context("a file has no copy")?,
            first: replicas[0].clone(),
            unacknowledged: 0,
            readers: readers.collect::<io::Result<_>>()?,
            small: small::connect(&replicas[0], &replicas[1..])?,
            piece: vec![0; PIECE_BYTES],
        })
    }

    fn acknowledgement(&mut self) -> Result<u64> {
        self.unacknowledged -= 1;
        Ok(u64::from_le_bytes(receive(&self.chain)?))
    }
}

impl Client for BareClient {
    fn read(&mut self, offset: u64, length: usize, sink: &mut Sink<'_>) -> Result<()> {
        // Small records are only read to check them.
        if let Some(records) = self.first.records(offset as usize, length) {
            return sink(&records);
        }
        let (skipped, step) =
            (offset as usize % BLOCK_BYTES, length.clamp(BLOCK_BYTES, UNIT_BYTES));
        let is_whole = skipped == 0 && length.is_multiple_of(step);
        ensure!(is_whole || skipped + length <= BLOCK_BYTES, "the ceiling reads no such range");
        // The copies take turns, so that no unit always comes from the same one.
        self.readers.rotate_left(1);
        let parts = self.readers.iter().cycle().take(length.div_ceil(step));
        for (index, reader) in (0..).zip(parts.clone()) {
            let start = offset - skipped as u64 + index * UNIT;
            send(reader, [&start.to_le_bytes(), &(step as u64).to_le_bytes()])?;
        }
        for mut reader in parts {
            let checksums: Checksums = receive(reader)?;
            // A piece stays in the cache from the copy to the last check.
            let piece = &mut self.piece[..step.min(PIECE_BYTES)];
            for checksums in
                checksums[..4 * step / BLOCK_BYTES].chunks(4 * PIECE_BYTES / BLOCK_BYTES)
            {
                reader.read_exact(piece)?;
                verify(piece, checksums)?;
                sink(&piece[skipped..piece.len().min(skipped + length)])?;
            }
        }
        Ok(())
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        ensure!(data.len() == UNIT_BYTES, "the ceiling writes whole units");
        if self.unacknowledged == WINDOW {
            self.acknowledgement()?;
        }
        self.unacknowledged += 1;
        Ok(send(&self.chain, [&offset.to_le_bytes(), &checksum(data), data])?)
    }

    fn flush(&mut self) -> Result<()> {
        (0..self.unacknowledged).try_for_each(|_| self.acknowledgement().map(drop))
    }

    fn append(&mut self, record: &[u8]) -> Result<u64> {
        if record.len() <= BLOCK_BYTES {
            return Ok(small::append(&self.small, record)?);
        }
        self.flush()?;
        self.write(AT_END, record)?;
        self.acknowledgement()
    }

    fn size(&mut self) -> Result<u64> {
        Ok(self.first.size()?)
    }
}
