//! The ceiling's client side. It moves whole, aligned units only.

use std::io::{self, Read};
use std::net::TcpStream;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::replica::Replica;
use super::{AT_END, Checksums, WINDOW, checksum, receive, send, server, verify};
use crate::contender::{Client, Sink};
use crate::pattern::{UNIT, UNIT_BYTES};

/// The units of one read that are fetched at once.
const READERS: usize = 4;

pub struct BareClient {
    first: Arc<Replica>,
    chain: TcpStream,
    unacknowledged: usize,
    readers: Vec<TcpStream>,
    unit: Vec<u8>,
}

impl BareClient {
    pub fn connect(replicas: &[Arc<Replica>]) -> Result<Self> {
        let readers = replicas.iter().cycle().take(READERS).cloned().map(server::reads);
        Ok(Self {
            chain: server::chain(replicas)?.context("a file has no copy")?,
            first: replicas[0].clone(),
            unacknowledged: 0,
            readers: readers.collect::<io::Result<_>>()?,
            unit: vec![0; UNIT_BYTES],
        })
    }

    fn acknowledgement(&mut self) -> Result<u64> {
        self.unacknowledged -= 1;
        Ok(u64::from_le_bytes(receive(&self.chain)?))
    }
}

impl Client for BareClient {
    fn read(&mut self, offset: u64, length: usize, sink: &mut Sink<'_>) -> Result<()> {
        ensure!(length.is_multiple_of(UNIT_BYTES), "the ceiling reads whole units");
        // So that no unit always comes from the same copy.
        self.readers.rotate_left(1);
        let units = self.readers.iter().cycle().take(length / UNIT_BYTES);
        for (index, reader) in (0..).zip(units.clone()) {
            send(reader, [&(offset + index * UNIT).to_le_bytes()])?;
        }
        for mut reader in units {
            let checksums: Checksums = receive(reader)?;
            reader.read_exact(&mut self.unit)?;
            verify(&self.unit, &checksums)?;
            sink(&self.unit)?;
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
        self.flush()?;
        self.write(AT_END, record)?;
        self.acknowledgement()
    }

    fn size(&mut self) -> Result<u64> {
        Ok(self.first.size()?)
    }
}
