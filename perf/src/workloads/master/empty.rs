//! The baseline: a process that answers a capnp-rpc call with no parameters and no results.

use std::process::ExitCode;
use std::rc::Rc;

use anyhow::Result;
use gfs_schema::limits::HEADER_BYTES_MAX;
use gfs_schema::master_capnp::master;
use gfs_wire::rpc::{Bounds, Transport};

/// The first argument that makes this program that server. The second is its address.
pub const AS_SERVER: &str = "empty-rpc-server";

struct Empty;

impl master::Server for Empty {
    async fn login_server(
        self: Rc<Self>,
        _: master::LoginServerParams,
        _: master::LoginServerResults,
    ) -> capnp::Result<()> {
        Ok(())
    }
}

pub fn bounds() -> Bounds {
    Bounds { message_bytes: HEADER_BYTES_MAX, budget: None }
}

pub async fn call(server: &master::Client) -> Result<()> {
    Ok(server.login_server_request().send().promise.await.map(drop)?)
}

async fn serve(address: &str) -> std::io::Result<()> {
    let listener = gfs_host::net::listen(address)?;
    println!("listening");
    loop {
        let transport = Transport::accepted(listener.accept().await?, &[], bounds(), None);
        let server: master::Client = capnp_rpc::new_client(Empty);
        gfs_host::spawn(async move { transport.serve(server.client).await });
    }
}

pub fn main() -> ExitCode {
    let address = std::env::args().nth(2).unwrap_or_default();
    if let Err(error) = gfs_host::real::run(serve(&address)).flatten() {
        eprintln!("{address}: {error}");
    }
    ExitCode::FAILURE
}
