//! The ceiling for small appends. The first replica passes a record to the others at once, and each
//! makes it durable with one write and one sync of its log.
//!
//! A request is a length, a checksum and a record, and is answered by its offset.

use std::io::{self, Read};
use std::net::TcpStream;
use std::sync::Arc;

use super::replica::Replica;
use super::server::spawn;
use super::{receive, send, socket_pair, verify};

/// Returns the client's end of a connection to `first`.
pub fn connect(first: &Arc<Replica>, others: &[Arc<Replica>]) -> io::Result<TcpStream> {
    let ((client, socket), replica) = (socket_pair()?, first.clone());
    let others = others.iter().map(|other| connect(other, &[])).collect::<io::Result<Vec<_>>>()?;
    spawn(move || {
        let mut record = Vec::new();
        loop {
            let header: [u8; 8] = receive(&socket)?;
            record.resize(u64::from_le_bytes(header) as u32 as usize, 0);
            (&socket).read_exact(&mut record)?;
            verify(&record, &header[4..])?;
            others.iter().try_for_each(|other| send(other, [&header, &record]))?;
            let (offset, number) = replica.log_record(&record);
            replica.commit(number)?;
            others.iter().try_for_each(|other| receive::<8>(other).map(drop))?;
            send(&socket, [&offset.to_le_bytes()])?;
        }
    });
    Ok(client)
}

/// `record` is at most a block.
pub fn append(connection: &TcpStream, record: &[u8]) -> io::Result<u64> {
    let [length, checksum] = [record.len() as u32, crc32c::crc32c(record)].map(u32::to_le_bytes);
    send(connection, [&length, &checksum, record])?;
    receive(connection).map(u64::from_le_bytes)
}
