//! The ceiling's server side: threads that last as long as their client's connection.
//!
//! A write is an offset, checksums and a unit, and is answered by its offset. A read is an offset
//! and a length, and is answered by checksums and those blocks.

use std::io::{self, ErrorKind, Read};
use std::net::{Shutdown, TcpStream};
use std::sync::{Arc, mpsc};

use super::replica::Replica;
use super::{
    AT_END, BLOCK_BYTES, Checksums, PIECE_BYTES, WINDOW, receive, send, socket_pair, verify, zeroed,
};
use crate::pattern::UNIT_BYTES;

/// The client sees a failure only as a closed socket, so the cause is printed here.
pub fn spawn(serve: impl FnOnce() -> io::Result<()> + Send + 'static) {
    std::thread::spawn(|| match serve() {
        Err(error) if error.kind() != ErrorKind::UnexpectedEof => {
            eprintln!("gfs-bench: a server of the ceiling failed: {error}");
        }
        _ => {}
    });
}

/// Returns the client's end of a connection that serves reads.
pub fn reads(replica: Arc<Replica>) -> io::Result<TcpStream> {
    let (client, socket) = socket_pair()?;
    spawn(move || {
        let mut unit = zeroed(UNIT_BYTES);
        loop {
            let request = u128::from_le_bytes(receive(&socket)?);
            let blocks = &mut unit[..(request >> 64) as usize];
            let checksums = replica.read(request as u64, blocks)?;
            send(&socket, [&checksums, blocks])?;
        }
    });
    Ok(client)
}

/// Returns the client's end of a chain through `replicas`, or `None` if there are none.
pub fn chain(replicas: &[Arc<Replica>]) -> io::Result<Option<TcpStream>> {
    let Some((replica, rest)) = replicas.split_first() else { return Ok(None) };
    let (client, previous) = socket_pair()?;
    let link = Arc::new(Link { replica: replica.clone(), previous, next: chain(rest)? });
    let (written, to_commit) = mpsc::sync_channel(WINDOW);
    let committer = link.clone();
    spawn(move || link.store(written));
    spawn(move || {
        // The other thread may be waiting on the socket, and would keep it open.
        let close = |_: &io::Error| drop(committer.previous.shutdown(Shutdown::Both));
        committer.acknowledge(to_commit).inspect_err(close)
    });
    Ok(Some(client))
}

/// One replica's place in a chain. It stores the next writes while the last are being synced.
struct Link {
    replica: Arc<Replica>,
    previous: TcpStream,
    next: Option<TcpStream>,
}

struct Written {
    offset: u64,
    number: u64,
}

impl Link {
    fn store(&self, written: mpsc::SyncSender<Written>) -> io::Result<()> {
        let mut unit = zeroed(UNIT_BYTES);
        loop {
            let offset = match u64::from_le_bytes(receive(&self.previous)?) {
                AT_END => self.replica.reserve_unit(),
                offset => offset,
            };
            let checksums: Checksums = receive(&self.previous)?;
            let mut header = [&offset.to_le_bytes()[..], &checksums].concat();
            let of_pieces = checksums.chunks(4 * PIECE_BYTES / BLOCK_BYTES);
            for (piece, checksums) in unit.chunks_mut(PIECE_BYTES).zip(of_pieces) {
                (&self.previous).read_exact(piece)?;
                verify(piece, checksums)?;
                if let Some(next) = &self.next {
                    send(next, [&std::mem::take(&mut header), piece])?;
                }
            }
            let number = self.replica.write(offset, &unit, checksums)?;
            written.send(Written { offset, number }).map_err(io::Error::other)?;
        }
    }

    fn acknowledge(&self, to_commit: mpsc::Receiver<Written>) -> io::Result<()> {
        for Written { offset, number } in to_commit {
            self.replica.commit(number)?;
            if let Some(next) = &self.next {
                receive::<8>(next)?;
            }
            send(&self.previous, [&offset.to_le_bytes()])?;
        }
        Ok(())
    }
}
