//! Answers a request that is bound to be refused, so that it takes no lock and delays nobody.

use gfs_schema::common::User;
use gfs_schema::log::Action;
use gfs_schema::master::RequestId;
use gfs_schema::{ErrorCode, FileId, Result};

use crate::office::Office;

/// Fails if the user's rights forbid the action. If an earlier attempt was allowed, this gives its node.
pub async fn screen(
    office: &Office,
    user: Option<&User>,
    request: RequestId,
    action: impl Fn() -> Action,
) -> Result<Option<FileId>> {
    let denial = || {
        let refusal = office.state().vet(user?, &action()).err();
        refusal.filter(|it| it.code == ErrorCode::Denied)
    };
    if denial().is_none() {
        return Ok(None);
    }
    office.log().confirm().await?;
    let Some(denial) = denial() else { return Ok(None) };
    office.state().replied(request).unwrap_or(Err(denial)).map(|done| Some(done.node))
}
