//! What an address stands for.

use std::net::SocketAddr;
use std::time::Duration;

use futures::future::join_all;
use gfs_host::{net, timeout};

/// A name that takes longer is left as it is, and looked up again when it is called.
const LOOK_UP_LIMIT: Duration = Duration::from_secs(1);
const ADDRESSES_PER_NAME_MAX: usize = 32;

/// Whether it is good for listening only.
pub fn is_wildcard(address: &str) -> bool {
    address.starts_with("0:")
        || address.starts_with("*:")
        || address.parse::<SocketAddr>().is_ok_and(|it| it.ip().to_canonical().is_unspecified())
}

/// Replaces each name that has several addresses by those, since each may be another master.
pub async fn resolve(addresses: &[String]) -> Vec<String> {
    let each = addresses.iter().map(|address| async move {
        match timeout(LOOK_UP_LIMIT, net::resolve(address)).await {
            Ok(Ok(mut found)) if found.len() > 1 => {
                found.truncate(ADDRESSES_PER_NAME_MAX);
                found
            }
            _ => vec![address.clone()],
        }
    });
    join_all(each).await.concat()
}
