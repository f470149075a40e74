//! The credential, and whether the cluster's servers take it from this machine.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::Result;
use futures::future::join_all;
use gfs_client::Config;
use gfs_schema::master::StatusCall;
use gfs_schema::{Error, ErrorCode};
use gfs_wire::security::Role;
use gfs_wire::{Connection, MasterLink, Security};

use super::{Finding, Verdict};
use crate::escape::Escaped;
use crate::server::on_host;

pub fn examine(config: &Config) -> Result<Vec<Finding>> {
    let security = match config.security() {
        Ok(security) => security,
        Err(error) => {
            let fix = "let this user read it, or make another with `gfs admin issue`";
            return Ok(vec![Finding::problem("credential", error, fix)]);
        }
    };
    let mut findings =
        Vec::from_iter(config.credential.as_ref().map(|path| credential(path, &security)));
    findings.extend(on_host(async { Ok(reach(config, &security).await) })?);
    Ok(findings)
}

fn credential(path: &Path, security: &Security) -> Finding {
    let (name, own) = (Escaped::local(path), security.identity().expect("it was read"));
    let is_exposed = path.metadata().is_ok_and(|file| file.mode() & 0o077 != 0);
    let found = format_args!("{name} is {} of {own}, in the cluster {}", own.id, own.cluster);
    Finding::ok("credential", found).unless(
        is_exposed,
        Verdict::Problem,
        format_args!("others can read it: chmod 600 {name}"),
    )
}

fn judge(check: &'static str, address: &str, outcome: Result<(), Error>) -> Finding {
    match outcome {
        Ok(()) => Finding::ok(check, format_args!("{address} answers")),
        Err(error)
            if error.code == ErrorCode::Denied || error.message.contains("permission denied") =>
        {
            Finding::problem(
                check,
                error,
                "use a credential of that cluster, and check both clocks",
            )
        }
        // This is only a warning, because the peer may not have been started yet.
        Err(error) => Finding::ok(check, error).unless(
            true,
            Verdict::Warning,
            "start it, see that its name resolves, and open its port in the firewall",
        ),
    }
}

async fn reach(config: &Config, security: &Security) -> Vec<Finding> {
    let (patience, role) = (config.connect_timeout, security.identity().map(|own| own.role));
    let ask = async |address: &String| {
        let addresses = vec![address.clone()];
        let link = match role {
            Some(Role::Master) => MasterLink::peer(address.clone(), patience, security.clone()),
            None | Some(Role::Chunkserver) => {
                MasterLink::server(addresses, patience, security.clone())
            }
            _ => MasterLink::only_at(address.clone(), patience, security.clone()),
        };
        match link.group().await {
            Err(error) if error.code == ErrorCode::NotLeader => judge("master", address, Ok(())),
            outcome => judge("master", address, outcome.map(drop)),
        }
    };
    let mut findings = join_all(gfs_wire::resolve(&config.masters).await.iter().map(ask)).await;
    // Only a client is told who the chunkservers are.
    let link = MasterLink::shadow(config.masters.clone(), patience, security.clone());
    let servers =
        link.call(&StatusCall {}).await.map(|reply| reply.status.servers).unwrap_or_default();
    let greetings = servers.iter().map(async |server| {
        let opened = Connection::open(&server.address, 0, patience, security).await;
        judge("chunkserver", &server.address, opened.map(drop))
    });
    findings.extend(join_all(greetings).await);
    findings
}
