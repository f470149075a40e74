//! Answers a request that is bound to be refused, so that it takes no lock and delays nobody.

use gfs_schema::common::User;
use gfs_schema::log::Action;
use gfs_schema::master::RequestId;
use gfs_schema::{Error, ErrorCode, FileId, Result};

use crate::office::Office;
use crate::state::State;

/// Fails if `refusal` finds a reason in the state. If an earlier attempt was allowed, this gives its node.
pub async fn screen(
    office: &Office,
    request: RequestId,
    refusal: impl Fn(&State) -> Option<Error>,
) -> Result<Option<FileId>> {
    if refusal(&office.state()).is_none() {
        return Ok(None);
    }
    office.log().confirm().await?;
    let state = office.state();
    let Some(refusal) = refusal(&state) else { return Ok(None) };
    state.replied(request).unwrap_or(Err(refusal)).map(|done| Some(done.node))
}

/// Why the user's rights forbid the action, if they do.
pub fn denial(state: &State, user: Option<&User>, action: impl Fn() -> Action) -> Option<Error> {
    state.vet(user?, &action()).err().filter(|it| it.code == ErrorCode::Denied)
}
