//! Giving up a request whose caller has had a signal.

use std::future::pending;
use std::pin::pin;
use std::time::Duration;

use fuser::Errno;
use fuser::asynchronous::{RequestContext, Result};
use futures::future::{Either, select};

/// The kernel restarts none of these calls, and programs do not expect `stat` or `open` to fail because a
/// timer rang or a child ended. So only a call that hangs is given up.
const GRACE: Duration = Duration::from_secs(1);

pub async fn unless_it_hangs<T>(
    context: &RequestContext,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    let interrupted = async {
        let _ = context.interruptible(pending::<()>()).await;
        tokio::time::sleep(GRACE).await;
    };
    match select(pin!(work), pin!(interrupted)).await {
        Either::Left((outcome, _)) => outcome,
        Either::Right(_) => Err(Errno::EINTR),
    }
}
