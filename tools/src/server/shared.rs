//! What masters and chunkservers have in common: how they listen, log and say that they are up.

use std::io::{ErrorKind, Write};
use std::net::{TcpListener, ToSocketAddrs};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use gfs_host::Logged;
use gfs_host::net::{self, Listener};
use gfs_wire::Security;
use tracing_subscriber::filter::Targets;

use super::request_files;
use crate::config::{ClusterFlags, parse_address};
use crate::logging::{self, Format, parse_filter};
use crate::units::parse_size;
use crate::web::{self, Server};

/// The kernel closes the sockets in a killed process's ring a moment after the process has gone.
const PORT_WAIT: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Shared {
    /// Listen beyond loopback with no credential, so that whoever reaches the port may do anything
    #[arg(long)]
    insecure: bool,
    /// Where to serve /healthz, /metrics and a master's status page
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    http: Option<String>,
    /// A folder for the log of requests [default: only the latest are kept, in memory]
    #[arg(long, value_name = "DIR")]
    request_log: Option<PathBuf>,
    /// The most that this folder holds; 0 turns the log off, in memory too
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = parse_size)]
    request_log_size: u64,
    /// What to log: a level, or a list such as info,gfs_control=debug
    #[arg(long, value_name = "FILTER", default_value = "info", value_parser = parse_filter)]
    log: Targets,
    /// The form of the log on standard error
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    log_format: Format,
}

/// `*` is every address of the machine, in IPv6 too if it has that.
fn bindable(address: &str) -> String {
    let is_dual = || {
        let only = std::fs::read_to_string("/proc/sys/net/ipv6/bindv6only");
        only.is_ok_and(|only| only.trim() == "0") && TcpListener::bind("[::]:0").is_ok()
    };
    match address.strip_prefix("*:") {
        Some(port) if is_dual() => format!("[::]:{port}"),
        Some(port) => format!("0.0.0.0:{port}"),
        None => address.into(),
    }
}

impl Shared {
    pub fn logs_requests(&self) -> bool {
        self.request_log_size > 0
    }

    /// Starts the log, reads the credential, and returns it with the address to bind.
    pub fn prepare(&self, cluster: &ClusterFlags, listen: &str) -> Result<(Security, String)> {
        logging::start(self.log.clone(), self.log_format);
        let security = cluster.config()?.security()?;
        for address in [listen].into_iter().chain(self.http.as_deref()).map(bindable) {
            let mut found =
                address.to_socket_addrs().with_context(|| format!("cannot listen on {address}"))?;
            let is_private = found.all(|it| it.ip().to_canonical().is_loopback());
            ensure!(
                is_private || self.insecure || security.identity().is_some(),
                "{address}: without a credential, whoever reaches this address could read and delete \
                 everything. Make credentials with `gfs init`, or accept that with --insecure"
            );
            let deadline = Instant::now() + PORT_WAIT;
            while TcpListener::bind(&address)
                .is_err_and(|error| error.kind() == ErrorKind::AddrInUse)
                && Instant::now() < deadline
            {
                std::thread::sleep(Duration::from_millis(10));
            }
        }
        Ok((security, bindable(listen)))
    }

    pub fn listen_for_http(&self) -> Result<Option<Box<dyn Listener>>> {
        let listen = |address| {
            net::listen(&bindable(address)).with_context(|| format!("cannot listen on {address}"))
        };
        self.http.as_deref().map(listen).transpose()
    }

    /// Starts what runs beside a server that has started, and tells whoever waits for that.
    pub fn finish_start(
        &self,
        server: Server,
        address: &str,
        http: Option<Box<dyn Listener>>,
        security: Security,
    ) -> Result<()> {
        if let Some(dir) = self.request_log.as_ref().filter(|_| self.logs_requests()) {
            request_files::keep_writing(
                server.requests().clone(),
                dir.clone(),
                self.request_log_size,
            )?;
        }
        // The only line of a server's standard output.
        let line = format!("listening: {} at {address}", server.role());
        if let Some(listener) = http {
            web::serve(listener, server, security, self.insecure);
        }
        writeln!(std::io::stdout(), "{line}").or_debug("cannot write to standard output");
        notify_systemd().or_warn("cannot tell systemd that the server is ready");
        Ok(())
    }
}

fn notify_systemd() -> std::io::Result<()> {
    let Ok(socket) = std::env::var("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match socket.strip_prefix('@') {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(socket)?,
    };
    UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address).map(drop)
}
