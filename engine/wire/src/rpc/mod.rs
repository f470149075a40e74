//! Standard two-party capnp-rpc over the seam, with the bounds that the library leaves out.

mod filter;
mod transport;

use capnp::capability::{Client, Params, Results};
use futures::channel::oneshot;
use gfs_schema::{Call, Error, ErrorCode, Message, Result};
pub use transport::{Bounds, Transport};

/// Serves one call with plain types. `work` runs as a task of its own, so that a caller who cancels
/// or leaves never stops it halfway.
pub async fn answer<C: Call, F: Future<Output = Result<C::Reply>> + 'static>(
    params: Params<C::Schema>,
    mut results: Results<<C::Reply as Message>::Schema>,
    work: impl FnOnce(C) -> F,
) -> capnp::Result<()> {
    let reply = match params.get().and_then(C::read) {
        Ok(call) => {
            let (sender, reply) = oneshot::channel();
            // The future is boxed, because the task would otherwise have room for it twice and copy
            // it.
            let work = Box::pin(work(call));
            gfs_host::spawn(async move {
                gfs_host::reply(sender, work.await);
                // The message is kept until now, because it holds the memory budget for its data.
                drop(params);
            });
            reply.await.map_err(|_| capnp::Error::disconnected("the server is stopping".into()))?
        }
        Err(error) => Err(malformed(&error)),
    };
    C::write_reply(&reply, results.get());
    Ok(())
}

/// As [`answer`], for `work` that changes nothing and so may be stopped anywhere. It needs no task.
pub async fn answer_query<C: Call, F: Future<Output = Result<C::Reply>>>(
    params: Params<C::Schema>,
    mut results: Results<<C::Reply as Message>::Schema>,
    work: impl FnOnce(C) -> F,
) -> capnp::Result<()> {
    let reply = match params.get().and_then(C::read) {
        Ok(call) => work(call).await,
        Err(error) => Err(malformed(&error)),
    };
    C::write_reply(&reply, results.get());
    Ok(())
}

fn malformed(error: &capnp::Error) -> Error {
    ErrorCode::Invalid.because(format!("malformed call: {error}"))
}

/// Sends one call with plain types. The outer error is the connection's.
pub fn call<C: Call>(
    target: &Client,
    call: &C,
) -> impl Future<Output = capnp::Result<Result<C::Reply>>> + use<C> {
    let mut request =
        target.new_call::<C::Schema, <C::Reply as Message>::Schema>(C::INTERFACE, C::METHOD, None);
    call.write(request.get());
    let response = request.send().promise;
    async move { C::read_reply(response.await?.get()?) }
}
