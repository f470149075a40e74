//! One TCP-like connection. Bytes arrive in order or not yet; only a reset or a power cut loses any.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use bytes::{Buf, Bytes};
use gfs_host::Buffer;

use crate::world::Universe;
use crate::{Machine, Process};

/// A retransmission finds out this much later, at most, that a partition has ended.
const RETRANSMIT_NS_MAX: usize = 200_000_000;

enum Segment {
    Data(Bytes),
    Finish,
    Reset,
}

#[derive(Default)]
struct End {
    closed: bool,
    /// The peer has sent everything.
    finished: bool,
    reset: bool,
    /// With their times of arrival.
    outgoing: VecDeque<(u64, Segment)>,
    /// The first of `outgoing` waits for the network to heal. Otherwise it is on the agenda.
    stalled: bool,
    /// Sent by this end and not yet received.
    window_used: usize,
    arrived: VecDeque<Bytes>,
    receiver: Option<Waker>,
    sender: Option<Waker>,
}

impl End {
    fn wake(&mut self) {
        self.receiver.take().into_iter().chain(self.sender.take()).for_each(Waker::wake);
    }
}

/// Its sides are 0 and 1.
pub(super) struct Connection {
    id: u64,
    processes: [Process; 2],
    ends: [RefCell<End>; 2],
}

impl Connection {
    pub fn open(processes: [Process; 2]) -> Rc<Self> {
        let id = processes[0].universe().new_id();
        let connection = Rc::new(Self { id, processes, ends: Default::default() });
        connection.universe().fabric.connections.borrow_mut().insert(id, connection.clone());
        connection
    }

    pub fn process(&self, side: usize) -> &Process {
        &self.processes[side]
    }

    pub fn machine(&self, side: usize) -> &Machine {
        self.processes[side].machine()
    }

    fn universe(&self) -> &Rc<Universe> {
        self.processes[0].universe()
    }

    /// Sends from the front of `data`, as far as the window allows.
    pub fn poll_send(
        self: &Rc<Self>,
        side: usize,
        data: &mut Bytes,
        context: &Context<'_>,
    ) -> Poll<io::Result<()>> {
        let universe = self.universe();
        let options = universe.fabric.options.borrow();
        while !data.is_empty() {
            let mut end = self.ends[side].borrow_mut();
            if end.closed || end.reset {
                return Poll::Ready(Err(io::Error::from_raw_os_error(libc::EPIPE)));
            }
            let mut count = options.window_bytes.saturating_sub(end.window_used).min(data.len());
            if count == 0 {
                end.sender = Some(context.waker().clone());
                return Poll::Pending;
            }
            if universe.one_in(options.fragment_one_in) {
                count = 1 + universe.below(count);
            }
            end.window_used += count;
            drop(end);
            universe.trace_bytes(&data[..count]);
            self.transmit(side, Segment::Data(data.split_to(count)));
        }
        Poll::Ready(Ok(()))
    }

    pub fn poll_receive(
        &self,
        side: usize,
        buffer: &mut Buffer,
        limit: usize,
        context: &Context<'_>,
    ) -> Poll<io::Result<()>> {
        let mut end = self.ends[side].borrow_mut();
        let mut count = 0;
        while let Some(piece) = end.arrived.front_mut().filter(|_| count < limit) {
            let taken = piece.len().min(limit - count);
            buffer.extend_from_slice(&piece[..taken]);
            piece.advance(taken);
            count += taken;
            if piece.is_empty() {
                end.arrived.pop_front();
            }
        }
        if count > 0 {
            let mut peer = self.ends[1 - side].borrow_mut();
            peer.window_used -= count;
            peer.sender.take().into_iter().for_each(Waker::wake);
        } else if !end.closed && !end.finished {
            if end.reset {
                return Poll::Ready(Err(io::Error::from_raw_os_error(libc::ECONNRESET)));
            }
            end.receiver = Some(context.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(Ok(()))
    }

    /// Closes one side in an orderly way.
    pub fn close(self: &Rc<Self>, side: usize) {
        let unread = !self.ends[side].borrow().arrived.is_empty();
        if self.mark_closed(side) {
            self.transmit(side, Segment::Finish);
            if unread {
                self.transmit(side, Segment::Reset);
            }
        }
    }

    /// Closes the side of a process that died.
    pub fn abandon(self: &Rc<Self>, side: usize) {
        let powered = self.machine(side).is_powered();
        if powered && self.universe().one_in(2) {
            return self.close(side);
        }
        if self.mark_closed(side) {
            // The first segment is on the wire already, and on the agenda.
            self.ends[side].borrow_mut().outgoing.truncate(1);
            if powered {
                self.transmit(side, Segment::Reset);
            }
        }
    }

    /// As a firewall would, in the middle.
    pub fn reset(&self) {
        for end in &self.ends {
            let mut end = end.borrow_mut();
            end.reset = true;
            end.wake();
        }
    }

    /// Whether it was open.
    fn mark_closed(&self, side: usize) -> bool {
        let mut end = self.ends[side].borrow_mut();
        end.arrived.clear();
        end.wake();
        if self.ends[1 - side].borrow().closed {
            self.universe().fabric.connections.borrow_mut().remove(&self.id);
        }
        !std::mem::replace(&mut end.closed, true)
    }

    pub fn retry(self: &Rc<Self>) {
        for side in 0..2 {
            if std::mem::take(&mut self.ends[side].borrow_mut().stalled) {
                self.deliver_after(side, self.universe().below(RETRANSMIT_NS_MAX) as u64);
            }
        }
    }

    fn transmit(self: &Rc<Self>, side: usize, segment: Segment) {
        let universe = self.universe();
        let latency_ns = universe.fabric.latency_ns(self.machine(side), self.machine(1 - side));
        let mut end = self.ends[side].borrow_mut();
        end.outgoing.push_back((universe.agenda.now_ns() + latency_ns, segment));
        if end.outgoing.len() == 1 {
            self.deliver_after(side, latency_ns);
        }
    }

    fn deliver_after(self: &Rc<Self>, side: usize, delay_ns: u64) {
        let this = self.clone();
        self.universe().agenda.call_after(delay_ns, move || this.deliver(side));
    }

    fn deliver(self: &Rc<Self>, side: usize) {
        let universe = self.universe();
        let mut end = self.ends[side].borrow_mut();
        if !universe.fabric.passes(self.machine(side), self.machine(1 - side)) {
            end.stalled = true;
            return;
        }
        let now_ns = universe.agenda.now_ns();
        let mut peer = self.ends[1 - side].borrow_mut();
        let mut refused = false;
        while let Some((_, segment)) = end.outgoing.pop_front_if(|next| next.0 <= now_ns) {
            match segment {
                _ if peer.reset => {}
                Segment::Data(_) if peer.closed => refused = true,
                Segment::Data(data) => peer.arrived.push_back(data),
                Segment::Finish => peer.finished = true,
                Segment::Reset => {
                    peer.reset = true;
                    peer.wake();
                }
            }
        }
        peer.receiver.take().into_iter().for_each(Waker::wake);
        if let Some((arrival_ns, _)) = end.outgoing.front() {
            self.deliver_after(side, arrival_ns - now_ns);
        }
        drop((end, peer));
        if refused {
            self.transmit(1 - side, Segment::Reset);
        }
    }
}
