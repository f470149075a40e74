//! The ceiling: the work that no replicated store can avoid, and nothing else.
//!
//! It has gfs's disk, loopback sockets, checksums, syncs and number of copies, on plain threads of
//! this process. It has no master, leases, ordering, chunks or recovery.

mod client;
mod replica;
mod server;
mod small;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io::{self, IoSlice, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use gfs_host::Buffer;
use rustix::net::{AddressFamily, SocketType};
use tempfile::TempDir;

use crate::contender::{COPIES, Client, Contender};
use crate::pattern::UNIT_BYTES;
use client::BareClient;
use replica::Replica;

const BLOCK_BYTES: usize = gfs_schema::limits::BLOCK_BYTES as usize;
const PIECE_BYTES: usize = gfs_schema::limits::PUSH_PIECE_BYTES as usize;
/// The writes that a client may have unacknowledged.
const WINDOW: usize = gfs_schema::limits::PRODUCER_WINDOW as usize;
/// The offset that asks the first replica to choose one.
const AT_END: u64 = u64::MAX;

/// Everything moves in whole units, and these are the CRC32Cs of one's blocks.
type Checksums = [u8; 4 * UNIT_BYTES / BLOCK_BYTES];

pub struct Bare {
    files: RefCell<BTreeMap<u64, Vec<Arc<Replica>>>>,
    folder: TempDir,
}

impl Bare {
    pub fn new(dir: &Path) -> Result<Self> {
        Ok(Self { files: RefCell::default(), folder: tempfile::tempdir_in(dir)? })
    }
}

impl Contender for Bare {
    fn open(&self, file: u64) -> Result<Box<dyn Client>> {
        let create = |copy| Replica::create(&self.folder.path().join(format!("{file}-{copy}")));
        let mut files = self.files.borrow_mut();
        let replicas = match files.entry(file) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                entry.insert((0..COPIES).map(create).collect::<io::Result<_>>()?)
            }
        };
        Ok(Box::new(BareClient::connect(replicas)?))
    }
}

fn checksum(unit: &[u8]) -> Checksums {
    let mut checksums = [0; size_of::<Checksums>()];
    for (block, checksum) in unit.chunks(BLOCK_BYTES).zip(checksums.chunks_mut(4)) {
        checksum.copy_from_slice(&crc32c::crc32c(block).to_le_bytes());
    }
    checksums
}

/// Checks whole blocks against the first of `checksums`.
fn verify(blocks: &[u8], checksums: &[u8]) -> io::Result<()> {
    let mut pairs = blocks.chunks(BLOCK_BYTES).zip(checksums.chunks(4));
    if pairs.all(|(block, checksum)| crc32c::crc32c(block).to_le_bytes() == checksum) {
        Ok(())
    } else {
        Err(io::Error::other("a checksum failed"))
    }
}

fn zeroed(length: usize) -> Buffer {
    let mut buffer = Buffer::with_capacity(length);
    buffer.resize(length);
    buffer
}

fn socket_pair() -> io::Result<(TcpStream, TcpStream)> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let near = rustix::net::socket(AddressFamily::INET, SocketType::STREAM, None)?;
    [listener.as_fd(), near.as_fd()].into_iter().for_each(gfs_host::real::avoid_bbr);
    rustix::net::connect(&near, &listener.local_addr()?)?;
    let (near, far) = (TcpStream::from(near), listener.accept()?.0);
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    Ok((near, far))
}

fn send<const N: usize>(mut socket: &TcpStream, parts: [&[u8]; N]) -> io::Result<()> {
    let mut rest = &mut parts.map(IoSlice::new)[..];
    while !rest.is_empty() {
        let count = socket.write_vectored(rest)?;
        IoSlice::advance_slices(&mut rest, count);
    }
    Ok(())
}

fn receive<const N: usize>(mut socket: &TcpStream) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    io::Read::read_exact(&mut socket, &mut bytes).map(|()| bytes)
}
