//! Byte streams between processes.

use std::io;

use bytes::Bytes;

use crate::{Buffer, LocalBoxFuture};

/// Addresses are `host:port`, where the host is a name, an IPv4 address or a bracketed IPv6 one.
pub trait Network {
    /// Fails if another socket listens on `address`.
    fn listen(&self, address: &str) -> io::Result<Box<dyn Listener>>;
    fn connect(&self, address: &str) -> LocalBoxFuture<'static, io::Result<Box<dyn Stream>>>;
    /// The addresses that `address` stands for.
    fn resolve(&self, address: &str) -> LocalBoxFuture<'static, io::Result<Vec<String>>>;
}

pub trait Listener {
    /// The bound address, with the port filled in if it was 0.
    fn address(&self) -> String;
    fn accept(&self) -> LocalBoxFuture<'_, io::Result<Box<dyn Stream>>>;
}

/// One `receive` and one `send` may be under way at a time. Dropping either before it ends leaves
/// that direction at an unknown position. Dropping the stream closes it.
pub trait Stream {
    /// Waits for bytes and adds at most `limit` of them to `buffer`, which must have that much
    /// room. It adds none only at the end of the stream.
    fn receive(&self, buffer: Buffer, limit: usize) -> LocalBoxFuture<'_, io::Result<Buffer>>;
    /// Sends all of `parts`, in order.
    fn send(&self, parts: Vec<Bytes>) -> LocalBoxFuture<'_, io::Result<()>>;
    /// Ends both directions: a waiting `receive` sees the end, and `send` fails. What has been
    /// sent is still delivered.
    fn shutdown(&self);
    /// This end's address.
    fn local_address(&self) -> String;
    /// The other end's host, or empty if it has gone.
    fn peer_host(&self) -> String;
    /// Frees an idle stream from this thread.
    fn detach(self: Box<Self>) -> Detached;
}

/// A stream between threads. Calling it attaches the stream to the calling thread.
pub type Detached = Box<dyn FnOnce() -> io::Result<Box<dyn Stream>> + Send>;

pub fn listen(address: &str) -> io::Result<Box<dyn Listener>> {
    crate::current().network().listen(address)
}

pub fn connect(address: &str) -> LocalBoxFuture<'static, io::Result<Box<dyn Stream>>> {
    crate::current().network().connect(address)
}

pub fn resolve(address: &str) -> LocalBoxFuture<'static, io::Result<Vec<String>>> {
    crate::current().network().resolve(address)
}
