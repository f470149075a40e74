//! Bounds on the memory that file data holds.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::Result;
use crate::remote::Remote;

const UNIT_BYTES: u64 = 64;
/// What a semaphore can count on every platform.
const UNITS_MAX: u64 = 1 << 28;

/// Bytes that are lent in the order in which they were asked for. A request for more than the
/// total takes the total.
#[derive(Clone, Debug)]
pub struct Budget {
    free: Arc<Semaphore>,
    total_units: u64,
}

/// Returns its bytes when it is dropped.
#[derive(Debug)]
pub struct Charge(OwnedSemaphorePermit);

impl Budget {
    pub fn new(total_bytes: u64) -> Self {
        let total_units = (total_bytes / UNIT_BYTES).clamp(1, UNITS_MAX);
        Self { free: Arc::new(Semaphore::new(total_units as usize)), total_units }
    }

    pub fn total_bytes(&self) -> u64 {
        self.total_units * UNIT_BYTES
    }

    fn units(&self, bytes: u64) -> u32 {
        bytes.div_ceil(UNIT_BYTES).min(self.total_units) as u32
    }

    pub fn try_charge(&self, bytes: u64) -> Option<Charge> {
        self.free.clone().try_acquire_many_owned(self.units(bytes)).ok().map(Charge)
    }

    /// Waits for `bytes` of the budget. Only the client's own thread may call this.
    pub async fn charge(&self, bytes: u64) -> Charge {
        let permit = self.free.clone().acquire_many_owned(self.units(bytes)).await;
        Charge(permit.expect("a budget is never closed"))
    }

    /// Waits for `bytes` of the budget on behalf of a caller's thread. The wait happens on the
    /// client's own, because inside a tokio task a semaphore may yield to the runtime, which would
    /// hang a blocking call.
    pub async fn charge_via(&self, remote: &Remote, bytes: u64) -> Result<Charge> {
        if let Some(charge) = self.try_charge(bytes) {
            return Ok(charge);
        }
        let budget = self.clone();
        remote.query(move |_| async move { Ok(budget.charge(bytes).await) }).await
    }
}

impl Charge {
    /// Takes over at most `bytes` of `other`, which is from the same budget.
    pub fn absorb(&mut self, mut other: Self, bytes: u64) {
        let part = other.0.split(bytes.div_ceil(UNIT_BYTES) as usize);
        self.0.merge(part.unwrap_or(other.0));
    }
}
