//! The network of §6.1: servers on one switch and clients on another, 100 Mbit/s full duplex to each
//! host, and 1 Gbit/s between the switches.
//!
//! The namespaces have no names and no way out. Each lasts as long as a descriptor or a process holds
//! it, so they are gone however the run ends.

use std::fs::File;
use std::io::Write;
use std::os::fd::{AsFd, AsRawFd};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use gfs_host::Logged;
use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space, unshare_unsafe};

pub const MASTERS: usize = 3;
pub const CHUNKSERVERS: usize = 16;
pub const CLIENTS: usize = 16;
pub const LINK_MEGABYTES_PER_SECOND: f64 = 12.5;
pub const TRUNK_MEGABYTES_PER_SECOND: f64 = 125.0;

/// A bucket holds one of the kernel's largest packets, or ten on the trunk. A queue holds 50 ms.
const LINK: &str = "root tbf rate 100mbit burst 72kb latency 50ms";
const TRUNK: &str = "root tbf rate 1gbit burst 720kb latency 50ms";
const NEEDS: &str = "the paper's network needs root, and `ip` and `tc` from the package iproute2";

pub struct Namespace(File);

impl Namespace {
    #[allow(unsafe_code)]
    fn new() -> Result<Self> {
        let make = || {
            // SAFETY: only the network is unshared, not the table of descriptors.
            unsafe { unshare_unsafe(UnshareFlags::NEWNET) }?;
            File::open("/proc/thread-self/ns/net")
        };
        Ok(Self(std::thread::spawn(make).join().expect("it does not panic").context(NEEDS)?))
    }

    /// The threads and processes that `work` starts stay inside.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let inside = || {
            move_into_link_name_space(self.0.as_fd(), Some(LinkNameSpaceType::Network))?;
            work()
        };
        std::thread::scope(|scope| scope.spawn(inside).join().expect("it does not panic"))
    }

    fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    /// Gives `lines` to `ip` or to `tc`.
    fn configure(&self, program: &str, lines: &[String]) -> Result<()> {
        self.enter(|| {
            let mut command = Command::new(program);
            command.args(["-batch", "-"]).stdin(Stdio::piped()).stderr(Stdio::piped());
            let mut child = command.spawn().context(NEEDS)?;
            let script: String = lines.iter().flat_map(|line| [line, "\n"]).collect();
            // If it has ended early, its own words say why.
            let written = child.stdin.take().expect("it was piped").write_all(script.as_bytes());
            written.or_debug("cannot send the script");
            let output = child.wait_with_output()?;
            let words = String::from_utf8_lossy(&output.stderr);
            ensure!(output.status.success(), "`{program}` failed: {}", words.trim());
            Ok(())
        })
    }
}

pub fn check_privileges() -> Result<()> {
    let trial = Namespace::new()?;
    ["ip", "tc"].iter().try_for_each(|program| trial.configure(program, &[]))
}

pub struct Host {
    pub namespace: Namespace,
    switch: u8,
    number: u8,
}

impl Host {
    /// From the block that RFC 2544 sets aside for benchmarks.
    pub fn ip(&self) -> String {
        format!("198.18.{}.{}", self.switch, self.number)
    }

    fn mac(&self) -> String {
        format!("02:00:00:00:{:02x}:{:02x}", self.switch, self.number)
    }
}

pub struct Network {
    pub servers: Vec<Host>,
    pub clients: Vec<Host>,
    /// Beside the clients, for whoever watches the cluster.
    pub operator: Host,
    _switches: Namespace,
}

impl Network {
    pub fn new() -> Result<Self> {
        let host = |switch, number: usize| {
            anyhow::Ok(Host { namespace: Namespace::new()?, switch, number: number as u8 })
        };
        let on = |switch, count| (1..=count).map(|it| host(switch, it)).collect::<Result<Vec<_>>>();
        let (servers, clients) = (on(1, MASTERS + CHUNKSERVERS)?, on(2, CLIENTS)?);
        let (operator, switches) = (host(2, CLIENTS + 1)?, Namespace::new()?);
        let hosts: Vec<&Host> = servers.iter().chain(&clients).chain([&operator]).collect();

        let mut links = vec!["link add trunk1 type veth peer name trunk2".to_owned()];
        let mut queues = Vec::new();
        for switch in [1, 2] {
            links.push(format!("link add switch{switch} up type bridge"));
            links.push(format!("link set trunk{switch} master switch{switch} up"));
            queues.push(format!("qdisc add dev trunk{switch} {TRUNK}"));
        }
        for Host { namespace, switch, number } in &hosts {
            let (port, inside) = (format!("port{switch}-{number}"), namespace.path());
            links.push(format!("link add {port} type veth peer name eth0 netns {inside}"));
            links.push(format!("link set {port} master switch{switch} up"));
            queues.push(format!("qdisc add dev {port} {LINK}"));
        }
        switches.configure("ip", &links)?;
        switches.configure("tc", &queues)?;
        for host in &hosts {
            let mut lines = vec![
                "link set lo up".to_owned(),
                format!("link set eth0 address {} up", host.mac()),
                format!("address add {}/16 dev eth0", host.ip()),
            ];
            // All namespaces share the kernel's limit of 1,024 learned neighbours.
            lines.extend(hosts.iter().map(|other| {
                format!(
                    "neighbour add {} lladdr {} dev eth0 nud permanent",
                    other.ip(),
                    other.mac()
                )
            }));
            host.namespace.configure("ip", &lines)?;
            host.namespace.configure("tc", &[format!("qdisc add dev eth0 {LINK}")])?;
        }
        Ok(Self { servers, clients, operator, _switches: switches })
    }
}
