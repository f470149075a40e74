//! TCP sockets.
//!
//! The runtime only says when a socket is ready, and the bytes move by calls that never block. So
//! the kernel holds none of our memory between polls, any future here may be dropped, and a dead
//! peer raises no SIGPIPE, which monoio's vectored write would.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use bytes::Bytes;
use rustix::event::epoll;
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, sockopt};

use super::runtime::Watched;
use super::transfer::{Remainder, fill};
use super::workers::NAMES;
use crate::net::{Detached, Listener, Network, Stream};
use crate::{Buffer, LocalBoxFuture};

const FLAGS: SocketFlags = SocketFlags::NONBLOCK.union(SocketFlags::CLOEXEC);
const BACKLOG: i32 = 4096;
/// Calls that a socket may make without waiting before the other tasks get a turn.
const CALLS_WITHOUT_WAIT_MAX: u32 = 16;
/// Keep-alive probes free the connections of a machine that vanished, after about two minutes.
const KEEPALIVE_IDLE: Duration = Duration::from_secs(30);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);
/// A listener that has no descriptor to accept with stays ready, so its caller would spin.
const ACCEPT_FAILURE_PAUSE: Duration = Duration::from_millis(10);

pub struct Tcp;

impl Network for Tcp {
    /// A name is looked up on this thread: listening happens once, before there is work to delay.
    fn listen(&self, address: &str) -> io::Result<Box<dyn Listener>> {
        let mut outcome = Err(no_address());
        for candidate in address.to_socket_addrs()? {
            outcome = RealListener::bind(candidate);
            // Moving on from a busy address would let two servers share one name and port.
            if !outcome.as_ref().is_err_and(|error| error.kind() != ErrorKind::AddrInUse) {
                break;
            }
        }
        Ok(Box::new(outcome?))
    }

    fn connect(&self, address: &str) -> LocalBoxFuture<'static, io::Result<Box<dyn Stream>>> {
        let address = address.to_owned();
        Box::pin(async move {
            let candidates = look_up(address).await?;
            let mut outcome = Err(no_address());
            for candidate in candidates {
                outcome = connect(candidate).await;
                if outcome.is_ok() {
                    break;
                }
            }
            outcome
        })
    }

    fn resolve(&self, address: &str) -> LocalBoxFuture<'static, io::Result<Vec<String>>> {
        let found = look_up(address.to_owned());
        Box::pin(async move { Ok(found.await?.iter().map(SocketAddr::to_string).collect()) })
    }
}

async fn look_up(address: String) -> io::Result<Vec<SocketAddr>> {
    match address.parse() {
        Ok(literal) => Ok(vec![literal]),
        Err(_) => NAMES.run(move || Ok(address.to_socket_addrs()?.collect())).await,
    }
}

fn no_address() -> io::Error {
    io::Error::new(ErrorKind::NotFound, "the name has no address")
}

fn new_socket(address: SocketAddr) -> io::Result<OwnedFd> {
    let family = if address.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
    let socket = net::socket_with(family, SocketType::STREAM, FLAGS, None)?;
    // Accepted sockets inherit all of these. SO_REUSEADDR lets a server come back while its port
    // is in TIME_WAIT; SO_REUSEPORT stays off, so that it cannot share the port.
    sockopt::set_socket_reuseaddr(&socket, true)?;
    sockopt::set_tcp_nodelay(&socket, true)?;
    sockopt::set_socket_keepalive(&socket, true)?;
    sockopt::set_tcp_keepidle(&socket, KEEPALIVE_IDLE)?;
    sockopt::set_tcp_keepintvl(&socket, KEEPALIVE_INTERVAL)?;
    avoid_bbr(&socket);
    Ok(socket)
}

/// BBR sizes its window for an idle network. A server that passes data on gets its acknowledgements
/// behind the data that it is receiving, and would then send at a fraction of its link's speed.
pub fn avoid_bbr(socket: impl AsFd) {
    if sockopt::tcp_congestion(&socket).is_ok_and(|name| name.starts_with("bbr")) {
        // An unprivileged process may be refused CUBIC, but never Reno.
        ["cubic", "reno"].iter().any(|name| sockopt::set_tcp_congestion(&socket, name).is_ok());
    }
}

fn local_address(socket: impl AsFd) -> io::Result<SocketAddr> {
    Ok(net::getsockname(socket)?.try_into()?)
}

async fn connect(address: SocketAddr) -> io::Result<Box<dyn Stream>> {
    let socket = new_socket(address)?;
    match net::connect(&socket, &address) {
        Ok(()) | Err(Errno::INPROGRESS) => {}
        Err(error) => return Err(error.into()),
    }
    let stream = RealStream::new(socket)?;
    stream.socket.writable().await?;
    sockopt::socket_error(&stream.socket)??;
    // A socket that happens to be given the port of a dead local server connects to itself.
    if stream.address == address {
        return Err(ErrorKind::ConnectionRefused.into());
    }
    Ok(Box::new(stream))
}

/// Keeps a socket that is always ready from holding its thread.
#[derive(Default)]
struct CallsWithoutWait(Cell<u32>);

impl CallsWithoutWait {
    async fn count(&self) {
        if self.0.replace(self.0.get() + 1) >= CALLS_WITHOUT_WAIT_MAX {
            self.reset();
            crate::yield_now().await;
        }
    }

    fn reset(&self) {
        self.0.set(0);
    }
}

struct RealListener {
    socket: TcpListener,
    address: SocketAddr,
    /// An epoll set of the socket alone. A ring keeps what it watches open for a moment after its
    /// process is killed, so watching the socket itself would deny the port to a quick restart.
    arrivals: Watched,
    calls: CallsWithoutWait,
}

impl RealListener {
    fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = new_socket(address)?;
        net::bind(&socket, &address)?;
        net::listen(&socket, BACKLOG)?;
        let arrivals = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        epoll::add(&arrivals, &socket, epoll::EventData::new_u64(0), epoll::EventFlags::IN)?;
        Ok(Self {
            address: local_address(&socket)?,
            socket: socket.into(),
            arrivals: Watched::new(arrivals)?,
            calls: CallsWithoutWait::default(),
        })
    }
}

impl Listener for RealListener {
    fn address(&self) -> String {
        self.address.to_string()
    }

    fn accept(&self) -> LocalBoxFuture<'_, io::Result<Box<dyn Stream>>> {
        Box::pin(async move {
            loop {
                self.calls.count().await;
                match net::accept_with(&self.socket, FLAGS) {
                    Ok(socket) => return attach(socket),
                    Err(Errno::AGAIN) => {
                        self.calls.reset();
                        self.arrivals.readable().await?;
                    }
                    Err(Errno::INTR | Errno::CONNABORTED | Errno::PROTO) => {}
                    Err(error) => {
                        crate::sleep(ACCEPT_FAILURE_PAUSE).await;
                        return Err(error.into());
                    }
                }
            }
        })
    }
}

struct RealStream {
    socket: Watched,
    address: SocketAddr,
    /// The last receive emptied the socket, so trying again before waiting would waste a call.
    drained: Cell<bool>,
    calls: CallsWithoutWait,
}

fn attach(socket: OwnedFd) -> io::Result<Box<dyn Stream>> {
    Ok(Box::new(RealStream::new(socket)?))
}

impl RealStream {
    fn new(socket: OwnedFd) -> io::Result<Self> {
        Ok(Self {
            address: local_address(&socket)?,
            socket: Watched::new(socket)?,
            drained: Cell::new(false),
            calls: CallsWithoutWait::default(),
        })
    }
}

impl Stream for RealStream {
    fn receive(&self, mut buffer: Buffer, limit: usize) -> LocalBoxFuture<'_, io::Result<Buffer>> {
        Box::pin(async move {
            loop {
                if self.drained.get() {
                    self.calls.reset();
                    self.socket.readable().await?;
                } else {
                    self.calls.count().await;
                }
                let received = fill(&mut buffer, limit, |room| {
                    Ok(net::recv(&self.socket, room, RecvFlags::empty())?.0.0)
                });
                self.drained.set(received != Ok(limit));
                match received {
                    Ok(_) => return Ok(buffer),
                    Err(Errno::AGAIN | Errno::INTR) => {}
                    Err(error) => return Err(error.into()),
                }
            }
        })
    }

    fn send(&self, parts: Vec<Bytes>) -> LocalBoxFuture<'_, io::Result<()>> {
        let mut rest = Remainder::new(parts);
        Box::pin(async move {
            while !rest.is_empty() {
                self.calls.count().await;
                let (slices, flags) = (rest.next_slices(), SendFlags::NOSIGNAL);
                match net::sendmsg(&self.socket, &slices, &mut Default::default(), flags) {
                    Ok(count) => rest.advance(count),
                    Err(Errno::AGAIN | Errno::INTR) => {
                        self.calls.reset();
                        self.socket.writable().await?;
                    }
                    Err(error) => return Err(error.into()),
                }
            }
            Ok(())
        })
    }

    fn shutdown(&self) {
        match net::shutdown(&self.socket, net::Shutdown::Both) {
            // The second means that the connection has ended already.
            Ok(()) | Err(Errno::NOTCONN) => {}
            Err(error) => tracing::debug!(%error, "cannot shut down a socket"),
        }
    }

    fn local_address(&self) -> String {
        self.address.to_string()
    }

    fn peer_host(&self) -> String {
        let address = net::getpeername(&self.socket).ok().flatten();
        let address = address.and_then(|address| SocketAddr::try_from(address).ok());
        address.map(|address| address.ip().to_canonical().to_string()).unwrap_or_default()
    }

    fn detach(self: Box<Self>) -> Detached {
        // The runtime may keep its descriptor until a wait that was given up has been cancelled.
        let socket = self.socket.as_fd().try_clone_to_owned();
        Box::new(|| attach(socket?))
    }
}
