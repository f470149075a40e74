//! Loopback ports that stay free while their server is down.

use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::ops::Range;

use anyhow::{Result, bail};

/// Below the ports that Linux gives to outgoing connections, one of which would sooner or later
/// take the port of a server that is being restarted.
const CANDIDATES: Range<u16> = 10_000..32_000;
const TRIES: usize = 1000;

/// A TCP port that no other development cluster will pick while this lives.
#[derive(Debug)]
pub struct Port {
    pub number: u16,
    /// The UDP port of the same number is the claim. Nothing is sent to it.
    _claim: Option<UdpSocket>,
}

impl Port {
    /// The port that the user chose, or that was used last time. If it is taken, its server says so.
    pub fn fixed(number: u16) -> Self {
        Self { number, _claim: UdpSocket::bind((Ipv4Addr::LOCALHOST, number)).ok() }
    }

    pub fn free() -> Result<Self> {
        for _ in 0..TRIES {
            let port = Self::fixed(rand::random_range(CANDIDATES));
            if port._claim.is_some() && TcpListener::bind(port.address()).is_ok() {
                return Ok(port);
            }
        }
        bail!("found no free port in {CANDIDATES:?} on 127.0.0.1: choose one with --port")
    }

    pub fn address(&self) -> String {
        format!("{}:{}", Ipv4Addr::LOCALHOST, self.number)
    }
}
