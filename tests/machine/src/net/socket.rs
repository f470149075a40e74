//! The seam's sockets: addresses, listening and connecting.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::rc::Rc;
use std::task::{Poll, Waker};

use bytes::Bytes;
use futures::future::poll_fn;
use gfs_host::net::{Detached, Listener, Network, Stream};
use gfs_host::{Buffer, LocalBoxFuture};
use send_wrapper::SendWrapper;

use super::connection::Connection;
use crate::agenda::Timer;
use crate::process::Descriptor;
use crate::{Machine, Process};

/// Linux's defaults, roughly.
const CONNECT_ATTEMPTS: usize = 127;
const CONNECT_RETRY_NS: u64 = 1_000_000_000;

/// Connections that were made and not yet accepted.
pub(super) struct Backlog {
    pub process: Process,
    waiting: RefCell<VecDeque<Rc<Connection>>>,
    acceptor: Cell<Option<Waker>>,
}

fn resolve<'a>(here: &Machine, address: &'a str) -> io::Result<(Machine, &'a str, u16)> {
    let invalid = || io::Error::new(io::ErrorKind::InvalidInput, "invalid socket address");
    let (host, port) = address.rsplit_once(':').ok_or_else(invalid)?;
    let port = port.parse().map_err(|_| invalid())?;
    if matches!(host, "localhost" | "127.0.0.1" | "0.0.0.0" | "[::1]" | "[::]") {
        return Ok((here.clone(), host, port));
    }
    let machine = here.0.universe.machines.borrow().get(host).cloned();
    Ok((machine.ok_or_else(|| io::Error::other(format!("unknown host {host}")))?, host, port))
}

impl Network for Process {
    fn listen(&self, address: &str) -> io::Result<Box<dyn Listener>> {
        let fabric = &self.universe().fabric;
        let (machine, host, port) = resolve(self.machine(), address)?;
        if machine.0.id != self.machine().0.id {
            return Err(io::Error::from_raw_os_error(libc::EADDRNOTAVAIL));
        }
        let port = if port == 0 { fabric.fresh_port() } else { port };
        let key = (machine.0.id, port);
        if fabric.listeners.borrow().contains_key(&key) {
            return Err(io::Error::from_raw_os_error(libc::EADDRINUSE));
        }
        let descriptor = self.take_descriptor()?;
        let backlog = Rc::new(Backlog {
            process: self.clone(),
            waiting: RefCell::default(),
            acceptor: Cell::default(),
        });
        fabric.listeners.borrow_mut().insert(key, backlog.clone());
        Ok(Box::new(Door { descriptor, backlog, port, address: format!("{host}:{port}") }))
    }

    fn connect(&self, address: &str) -> LocalBoxFuture<'static, io::Result<Box<dyn Stream>>> {
        Box::pin(connect(self.clone(), address.to_owned()))
    }

    fn resolve(&self, address: &str) -> LocalBoxFuture<'static, io::Result<Vec<String>>> {
        let names = self.universe().fabric.names.borrow();
        let found = names.get(address).cloned().unwrap_or_else(|| vec![address.to_owned()]);
        Box::pin(std::future::ready(Ok(found)))
    }
}

async fn connect(process: Process, address: String) -> io::Result<Box<dyn Stream>> {
    let (here, universe) = (process.machine(), process.universe());
    let fabric = &universe.fabric;
    let (there, _, port) = resolve(here, &address)?;
    let descriptor = process.take_descriptor()?;
    for _ in 0..CONNECT_ATTEMPTS {
        Timer::after(universe, fabric.latency_ns(here, &there)).await;
        if !fabric.passes(here, &there) || !fabric.passes(&there, here) {
            Timer::after(universe, CONNECT_RETRY_NS).await;
            continue;
        }
        let backlog = fabric.listeners.borrow().get(&(there.0.id, port)).cloned();
        let backlog = backlog.ok_or_else(|| io::Error::from_raw_os_error(libc::ECONNREFUSED))?;
        let connection = Connection::open([process.clone(), backlog.process.clone()]);
        backlog.waiting.borrow_mut().push_back(connection.clone());
        backlog.acceptor.take().into_iter().for_each(Waker::wake);
        let socket = Socket { connection, side: 0, port: fabric.fresh_port(), descriptor };
        Timer::after(universe, fabric.latency_ns(&there, here)).await;
        return Ok(Box::new(socket));
    }
    Err(io::Error::from_raw_os_error(libc::ETIMEDOUT))
}

struct Door {
    descriptor: Descriptor,
    backlog: Rc<Backlog>,
    port: u16,
    address: String,
}

impl Listener for Door {
    fn address(&self) -> String {
        self.address.clone()
    }

    fn accept(&self) -> LocalBoxFuture<'_, io::Result<Box<dyn Stream>>> {
        Box::pin(poll_fn(|context| {
            let mut waiting = self.backlog.waiting.borrow_mut();
            if waiting.is_empty() {
                self.backlog.acceptor.set(Some(context.waker().clone()));
                return Poll::Pending;
            }
            let descriptor = self.descriptor.0.take_descriptor()?;
            let connection = waiting.pop_front().expect("it is not empty");
            let socket = Socket { connection, side: 1, port: self.port, descriptor };
            Poll::Ready(Ok(Box::new(socket) as Box<dyn Stream>))
        }))
    }
}

impl Drop for Door {
    fn drop(&mut self) {
        let listeners = &self.descriptor.0.universe().fabric.listeners;
        listeners.borrow_mut().retain(|_, backlog| !Rc::ptr_eq(backlog, &self.backlog));
        self.backlog.waiting.take().iter().for_each(|connection| connection.abandon(1));
    }
}

struct Socket {
    connection: Rc<Connection>,
    side: usize,
    port: u16,
    descriptor: Descriptor,
}

impl Stream for Socket {
    fn receive(&self, mut buffer: Buffer, limit: usize) -> LocalBoxFuture<'_, io::Result<Buffer>> {
        assert!(limit > 0 && limit <= buffer.room(), "receive needs room for `limit` bytes");
        Box::pin(async move {
            poll_fn(|context| self.connection.poll_receive(self.side, &mut buffer, limit, context))
                .await?;
            Ok(buffer)
        })
    }

    fn send(&self, parts: Vec<Bytes>) -> LocalBoxFuture<'_, io::Result<()>> {
        Box::pin(async move {
            // A copy, as the kernel makes, so that the sender's buffers are free when this ends.
            let mut data = Bytes::from(parts.concat());
            poll_fn(|context| self.connection.poll_send(self.side, &mut data, context)).await
        })
    }

    fn shutdown(&self) {
        self.connection.close(self.side);
    }

    fn local_address(&self) -> String {
        format!("{}:{}", self.descriptor.0.machine().name(), self.port)
    }

    fn peer_host(&self) -> String {
        self.connection.process(1 - self.side).machine().name().to_string()
    }

    fn detach(self: Box<Self>) -> Detached {
        // All simulated threads are one OS thread.
        let socket = SendWrapper::new(self);
        Box::new(move || Ok(socket.take() as Box<dyn Stream>))
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.shutdown();
    }
}
