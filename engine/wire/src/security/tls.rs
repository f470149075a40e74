//! A stream inside TLS.

use std::cell::RefCell;
use std::io::{self, BufRead, ErrorKind, IoSlice, Write};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use gfs_host::net::{Detached, Stream};
use gfs_host::{Buffer, LocalBoxFuture, timeout};
use rustls::Connection;

use super::refusal::{explain, refused};
use super::revoked::Revoked;
use super::{Identity, Peer};

/// What one receive takes from the socket. A wait for a small message holds a small buffer.
const RECEIVE_BYTES: (usize, usize) = (4 << 10, 128 << 10);
/// With the records' overhead this still fits a buffer of 128 KiB, which stays in the cache.
const SEAL_BYTES: usize = 112 << 10;
const OVERHEAD_BYTES: usize = 1 << 10;
/// How long a refused caller has to take its alert. Closing at once could destroy that by a reset.
const LINGER: Duration = Duration::from_secs(1);

pub struct TlsStream {
    inner: Box<dyn Stream>,
    state: RefCell<State>,
}

struct State {
    session: Connection,
    /// Received, and not yet given to the session.
    sealed: Bytes,
    peer: Peer,
    revoked: Arc<Revoked>,
}

struct Filling<'a>(&'a mut Buffer);

impl Write for Filling<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = bytes.len().min(self.0.room());
        self.0.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl State {
    /// Gives the session some of what has been received. False if there is nothing.
    fn digest(&mut self) -> io::Result<bool> {
        if self.sealed.is_empty() {
            return Ok(false);
        }
        let count = self.session.read_tls(&mut &self.sealed[..])?;
        // rustls takes no more bytes once the peer has said that it is closing, so the rest is
        // dropped.
        self.sealed = if count == 0 { Bytes::new() } else { self.sealed.slice(count..) };
        let is_handshaking = self.session.is_handshaking();
        self.session.process_new_packets().map_err(|error| explain(error, is_handshaking))?;
        Ok(true)
    }

    /// Fills `buffer` towards `end`. Tells whether it added any bytes, or the stream has ended.
    fn unseal(&mut self, buffer: &mut Buffer, end: usize) -> io::Result<bool> {
        self.check_peer()?;
        let start = buffer.len();
        while buffer.len() < end {
            let mut reader = self.session.reader();
            match reader.fill_buf() {
                Ok([]) => return Ok(true),
                Ok(bytes) => {
                    let count = bytes.len().min(end - buffer.len());
                    buffer.extend_from_slice(&bytes[..count]);
                    reader.consume(count);
                }
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                Err(_) => {
                    if !self.digest()? {
                        break;
                    }
                }
            }
        }
        Ok(buffer.len() > start)
    }

    fn check_peer(&self) -> io::Result<()> {
        match &self.peer {
            Some(peer) if self.revoked.contains(peer.id) => {
                Err(refused(&format!("the credential of {peer} has been revoked")))
            }
            _ => Ok(()),
        }
    }

    /// Some of what the session has to send, which is about `bytes`.
    fn take_records(&mut self, bytes: usize) -> io::Result<Option<Bytes>> {
        if !self.session.wants_write() {
            return Ok(None);
        }
        let mut buffer = Buffer::with_capacity(bytes + OVERHEAD_BYTES);
        while self.session.wants_write() && buffer.room() > 0 {
            self.session.write_tls(&mut Filling(&mut buffer))?;
        }
        Ok(Some(buffer.freeze()))
    }
}

impl TlsStream {
    pub async fn open(
        inner: Box<dyn Stream>,
        mut session: Connection,
        revoked: Arc<Revoked>,
    ) -> io::Result<(Box<dyn Stream>, Peer)> {
        session.set_buffer_limit(None);
        let state = RefCell::new(State { session, sealed: Bytes::new(), peer: None, revoked });
        let mut stream = Self { inner, state };
        if let Err(error) = stream.shake_hands().await {
            if !matches!(timeout(LINGER, stream.send_alert_and_drain()).await, Ok(Ok(()))) {
                tracing::debug!(%error, "the peer may not learn why its handshake failed");
            }
            return Err(error);
        }
        let state = stream.state.get_mut();
        let certificate = state.session.peer_certificates().and_then(<[_]>::first);
        let peer = certificate.and_then(Identity::of).map(Arc::new);
        state.peer = peer.clone();
        state.check_peer()?;
        Ok((Box::new(stream), peer))
    }

    async fn shake_hands(&self) -> io::Result<()> {
        loop {
            self.flush(0).await?;
            if !self.state.borrow().session.is_handshaking() {
                return Ok(());
            }
            let has_digested = self.state.borrow_mut().digest()?;
            if !has_digested && !self.fetch(0).await? {
                let why = "the connection was closed during the TLS handshake";
                return Err(io::Error::new(ErrorKind::UnexpectedEof, why));
            }
        }
    }

    async fn send_alert_and_drain(&self) -> io::Result<()> {
        self.flush(0).await?;
        let is_server = matches!(self.state.borrow().session, Connection::Server(_));
        while is_server && self.fetch(0).await? {}
        Ok(())
    }

    /// Receives about `bytes`. False at the end of the stream.
    async fn fetch(&self, bytes: usize) -> io::Result<bool> {
        let bytes = bytes.clamp(RECEIVE_BYTES.0, RECEIVE_BYTES.1).next_power_of_two();
        let sealed = self.inner.receive(Buffer::with_capacity(bytes), bytes).await?.freeze();
        let has_more = !sealed.is_empty();
        self.state.borrow_mut().sealed = sealed;
        Ok(has_more)
    }

    async fn flush(&self, bytes: usize) -> io::Result<()> {
        loop {
            let records = self.state.borrow_mut().take_records(bytes)?;
            let Some(records) = records else { return Ok(()) };
            self.inner.send(vec![records]).await?;
        }
    }
}

impl Stream for TlsStream {
    /// Each protocol above notices a message that is cut short, so an end needs no notice.
    fn receive(&self, mut buffer: Buffer, limit: usize) -> LocalBoxFuture<'_, io::Result<Buffer>> {
        let end = buffer.len() + limit;
        Box::pin(async move {
            loop {
                let is_done = self.state.borrow_mut().unseal(&mut buffer, end)?;
                if is_done || !self.fetch(limit).await? {
                    return Ok(buffer);
                }
            }
        })
    }

    fn send(&self, parts: Vec<Bytes>) -> LocalBoxFuture<'_, io::Result<()>> {
        Box::pin(async move {
            let mut rest = parts.iter().map(|part| &part[..]);
            let mut part: &[u8] = &[];
            loop {
                let (mut slices, mut bytes) = (Vec::new(), 0);
                while bytes < SEAL_BYTES
                    && let Some(next) =
                        Some(part).filter(|it| !it.is_empty()).or_else(|| rest.next())
                {
                    let (front, back) = next.split_at(next.len().min(SEAL_BYTES - bytes));
                    slices.push(IoSlice::new(front));
                    (part, bytes) = (back, bytes + front.len());
                }
                if bytes == 0 {
                    return Ok(());
                }
                if self.state.borrow_mut().session.writer().write_vectored(&slices)? < bytes {
                    return Err(ErrorKind::BrokenPipe.into());
                }
                self.flush(bytes).await?;
            }
        })
    }

    fn shutdown(&self) {
        self.inner.shutdown();
    }

    fn local_address(&self) -> String {
        self.inner.local_address()
    }

    fn peer_host(&self) -> String {
        self.inner.peer_host()
    }

    fn detach(self: Box<Self>) -> Detached {
        let (inner, state) = (self.inner.detach(), self.state);
        Box::new(|| Ok(Box::new(Self { inner: inner()?, state }) as Box<dyn Stream>))
    }
}
