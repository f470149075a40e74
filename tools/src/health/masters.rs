//! The part of `gfs admin` that changes who the masters are, and their table in `gfs status`.

use anyhow::{Context, Result, bail};
use gfs_client::blocking::Client;
use gfs_client::cluster::{MasterStatus, MemberId, Order, Role};
use serde_json::{Value, json};

use crate::config::parse_address;
use crate::output::Output;

#[derive(clap::Subcommand)]
pub enum Masters {
    /// Add a running master, made by `gfs format master --join`; or note that one has moved
    AddMaster {
        #[arg(value_name = "ADDR", value_parser = parse_address)]
        address: String,
        /// It follows the log and serves shadow reads, but never votes or leads
        #[arg(long)]
        non_voting: bool,
    },
    /// Take a master out of the group for good
    RemoveMaster {
        /// Its address or id, as in `gfs status`
        #[arg(value_name = "MASTER")]
        name: String,
    },
    /// Add a running master, made by `gfs format master --join`, and then remove another
    ReplaceMaster {
        /// The old one's address or id, as in `gfs status`
        #[arg(value_name = "MASTER")]
        name: String,
        /// The new one's address [default: the old one's]
        #[arg(value_name = "ADDR", value_parser = parse_address)]
        address: Option<String>,
    },
    /// Make another master the leader
    HandOver {
        /// Its address or id [default: the follower that lags least]
        #[arg(value_name = "MASTER")]
        name: Option<String>,
    },
}

impl Masters {
    pub fn run(self, client: &Client, out: &mut Output) -> Result<()> {
        let masters = client.status()?.masters;
        client.administer(match self {
            Self::AddMaster { address, non_voting } => {
                Order::AddMaster { address, voter: !non_voting }
            }
            Self::RemoveMaster { name } => Order::RemoveMaster(find(&masters, &name)?.id),
            Self::ReplaceMaster { name, address } => {
                let old = find(&masters, &name)?;
                Order::ReplaceMaster {
                    old: old.id,
                    address: address.unwrap_or(old.address.clone()),
                }
            }
            Self::HandOver { name: Some(name) } => Order::HandOver(find(&masters, &name)?.id),
            Self::HandOver { name: None } => Order::HandOver(successor(&masters)?),
        })?;
        let masters = client.status()?.masters;
        if out.wants_json() {
            return out.json(&json!({ "masters": to_json(&masters) }));
        }
        show(&masters, out)
    }
}

fn find<'a>(masters: &'a [MasterStatus], name: &str) -> Result<&'a MasterStatus> {
    let mut named = masters.iter().filter(|it| it.address == name || it.id.to_string() == name);
    match (named.next(), named.next()) {
        (Some(only), None) => Ok(only),
        (None, _) => bail!("{name}: no such master. See `gfs status`"),
        _ => bail!("{name}: two masters have this address. Give the id from `gfs status`"),
    }
}

fn successor(masters: &[MasterStatus]) -> Result<MemberId> {
    let able = masters.iter().filter(|it| it.role == Role::Follower && it.reachable);
    let best = able.min_by_key(|it| it.lag).map(|it| it.id);
    best.context("no other master that votes can be reached. See `gfs status`")
}

pub fn role_name(role: Role) -> &'static str {
    match role {
        Role::Leader => "leader",
        Role::Follower => "follower",
        Role::NonVoting => "non-voting",
    }
}

pub fn show(masters: &[MasterStatus], out: &mut Output) -> Result<()> {
    let mut rows = vec![["MASTER", "ID", "ROLE", "LAG", "STATE"].map(String::from)];
    for MasterStatus { id, address, role, reachable, lag, problem, .. } in masters {
        let state = super::status::remarked(if *reachable { "up" } else { "not heard" }, problem);
        let lag = if *reachable { lag.to_string() } else { "-".into() };
        rows.push([address.clone(), id.to_string(), role_name(*role).into(), lag, state]);
    }
    out.table(&rows)
}

pub fn to_json(masters: &[MasterStatus]) -> Value {
    let one = |master: &MasterStatus| {
        json!({
            "id": master.id.to_string(),
            "addr": master.address,
            "role": role_name(master.role),
            "reachable": master.reachable,
            "supported_level": (master.supported_level > 0).then_some(master.supported_level),
            "lag_entries": master.reachable.then_some(master.lag),
            "problem": (!master.problem.is_empty()).then_some(&master.problem),
        })
    };
    masters.iter().map(one).collect()
}
