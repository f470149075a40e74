//! A server's HTTP port: `/healthz`, `/metrics` and a master's status page. It changes nothing.

mod chart;
mod files;
mod history;
mod http;
mod metrics;
mod overview;
mod page;

use std::io;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use gfs_control::{Console, Visitor};
use gfs_host::net::{Listener, Stream};
use gfs_wire::requests::RequestLog;
use gfs_wire::security::{Peer, Role};
use gfs_wire::{Gate, Pass, Security};
use history::History;
use http::{Request, Response};

/// Few, since they come out of the descriptors that a server keeps for its own calls.
const CONNECTIONS_MAX: usize = 256;
const DESCRIPTORS_PER_CONNECTION: usize = 16;
const EXCHANGE_LIMIT: Duration = Duration::from_secs(20);
const FORBIDDEN: &str = "403 Forbidden";

pub enum Server {
    Master(Console),
    Chunkserver(gfs_chunkserver::Console),
}

impl Server {
    pub fn role(&self) -> &'static str {
        match self {
            Self::Master(_) => Role::Master.name(),
            Self::Chunkserver(_) => Role::Chunkserver.name(),
        }
    }

    pub fn requests(&self) -> &Arc<RequestLog> {
        match self {
            Self::Master(master) => master.requests(),
            Self::Chunkserver(chunkserver) => chunkserver.requests(),
        }
    }

    fn problem(&self) -> Option<&'static str> {
        match self {
            Self::Master(master) => master.problem(),
            Self::Chunkserver(chunkserver) => chunkserver.problem(),
        }
    }
}

struct Site {
    server: Server,
    security: Security,
    /// Whether the operator has opened the page to anyone.
    is_public: bool,
    history: Rc<History>,
    /// Browsers share cookies between the ports of a host.
    cookie_name: String,
}

pub fn serve(listener: Box<dyn Listener>, server: Server, security: Security, is_public: bool) {
    let (address, history) = (listener.address(), Rc::<History>::default());
    let port = address.rsplit_once(':').map_or("", |it| it.1);
    if let Server::Master(master) = &server {
        let scheme = if security.identity().is_some() { "https" } else { "http" };
        let known_as =
            master.address().rsplit_once(':').filter(|_| gfs_wire::is_wildcard(&address));
        master.publish_page(
            known_as.map_or(format!("{scheme}://{address}"), |it| {
                format!("{scheme}://{}:{port}", it.0)
            }),
        );
        gfs_host::spawn(history.clone().keep(master.clone()));
    }
    let site =
        Rc::new(Site { server, security, is_public, history, cookie_name: format!("gfs-{port}") });
    let gate = Gate::new(
        (gfs_host::facts().descriptors / DESCRIPTORS_PER_CONNECTION).clamp(1, CONNECTIONS_MAX),
        1,
    );
    gfs_host::spawn(gate.accept_for_ever(listener, move |stream, pass| {
        let site = site.clone();
        gfs_host::spawn(async move {
            pass.until_evicted(gfs_host::timeout(EXCHANGE_LIMIT, site.exchange(stream, &pass)))
                .await;
        });
    }));
}

/// A web page elsewhere can point a name of its own at loopback, and would then be let in.
fn names_this_machine(host: &str) -> bool {
    let name = host.rsplit_once(':').filter(|it| !it.1.ends_with(']')).map_or(host, |it| it.0);
    ["", "localhost"].contains(&name) || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}

impl Site {
    async fn exchange(&self, stream: Box<dyn Stream>, pass: &Pass) -> io::Result<()> {
        let (stream, peer) = self.security.accept_anyone(stream).await?;
        let Some(request) = Request::read(&*stream).await? else {
            return Response::text("400 Bad Request", "this is an HTTP port of gfs")
                .send(&*stream, true)
                .await;
        };
        pass.touch();
        self.answer(&request, &peer).await.send(&*stream, request.method != "HEAD").await
    }

    async fn answer(&self, request: &Request, peer: &Peer) -> Response {
        if !["GET", "HEAD"].contains(&&*request.method) {
            let headers = "Allow: GET, HEAD\r\n".into();
            return Response {
                headers,
                ..Response::text("405 Method Not Allowed", "everything here is read-only")
            };
        }
        if self.security.identity().is_none()
            && !self.is_public
            && !names_this_machine(request.header("host"))
        {
            return Response::text(
                FORBIDDEN,
                "without credentials, call this server by its address",
            );
        }
        match (&*request.path, &self.server) {
            ("/healthz", server) => match server.problem() {
                None => Response::text(Response::OK, "ok"),
                Some(problem) => Response::text("503 Service Unavailable", problem),
            },
            ("/metrics", server) => {
                match self.security.permits(peer, &[Role::Monitor, Role::Admin]) {
                    Ok(()) => metrics::scrape(server).await,
                    Err(refusal) => Response::text(FORBIDDEN, &refusal.message),
                }
            }
            ("/login", Server::Master(master)) => self.log_in(master, request),
            ("/" | "/files", Server::Master(master)) => {
                match master.visitor(peer, request.cookie(&self.cookie_name)) {
                    Some(visitor) => self.show(master, &visitor, request).await,
                    None => page::locked(),
                }
            }
            _ => Response::text("404 Not Found", "there is no such page; try /healthz or /metrics"),
        }
    }

    fn log_in(&self, master: &Console, request: &Request) -> Response {
        let Some(cookie) = master.redeem(&String::from_utf8_lossy(&request.parameter("ticket")))
        else {
            return page::locked();
        };
        let name = &self.cookie_name;
        let headers = format!(
            "Location: /\r\nSet-Cookie: {name}={cookie}; Secure; HttpOnly; SameSite=Lax\r\n"
        );
        Response { headers, ..Response::text("303 See Other", "logged in") }
    }

    async fn show(&self, master: &Console, visitor: &Visitor, request: &Request) -> Response {
        match &*request.path {
            "/" => overview::show(master, visitor, &self.history).await,
            _ => {
                files::show(master, visitor, request.parameter("path"), request.parameter("after"))
                    .await
            }
        }
    }
}
