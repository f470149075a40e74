//! Takes connections from a listener, within a bound.

use std::sync::Arc;
use std::time::Duration;

use gfs_host::Backoff;
use gfs_host::net::{Listener, Stream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Hands each connection to `serve` with one of `slots`. While there is none, callers wait in the
/// kernel's queue.
pub async fn accept_for_ever(
    listener: Box<dyn Listener>,
    slots: Arc<Semaphore>,
    mut serve: impl FnMut(Box<dyn Stream>, OwnedSemaphorePermit),
) {
    let fresh = Backoff::new(Duration::from_millis(5), Duration::from_secs(1));
    let mut backoff = fresh.clone();
    while let Ok(slot) = slots.clone().acquire_owned().await {
        match listener.accept().await {
            Ok(stream) => {
                backoff = fresh.clone();
                serve(stream, slot);
            }
            Err(error) => {
                tracing::warn!(event = "accept_failed", %error, "cannot accept a connection");
                backoff.pause().await;
            }
        }
    }
}
