//! Bounds the memory that large bodies in flight can take.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::error::{Code, Error, Result};

/// Bodies up to this size are not counted, so large ones can never hold them up.
pub const SMALL_BODY: u64 = 64 << 10;
const UNIT: u64 = 1 << 10;
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Budget {
    units: Arc<Semaphore>,
    total: u32,
}

/// Memory set aside for one body, until this is dropped.
#[derive(Default)]
pub struct Reservation {
    _units: Option<OwnedSemaphorePermit>,
}

impl Budget {
    pub fn new(bytes: u64) -> Self {
        let total = u32::try_from(bytes.div_ceil(UNIT)).unwrap_or(u32::MAX);
        Self {
            units: Arc::new(Semaphore::new(total as usize)),
            total,
        }
    }

    /// Waits, in turn, for room. A body larger than the whole budget takes all of it.
    pub async fn reserve(&self, bytes: u64) -> Result<Reservation> {
        if bytes <= SMALL_BODY {
            return Ok(Reservation::default());
        }
        let units = bytes.div_ceil(UNIT).min(self.total.into()) as u32;
        let granted = self.units.clone().acquire_many_owned(units);
        match tokio::time::timeout(PATIENCE, granted).await {
            Ok(units) => Ok(Reservation { _units: units.ok() }),
            Err(_) => Err(Error::new(
                Code::Overloaded,
                "Other large bodies are using the memory set aside for them. Try again shortly, \
                 or raise max_body_memory.",
            )),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn large_bodies_wait_for_room_and_small_ones_never_do() {
        let budget = Budget::new(1 << 20);
        let whole = budget.reserve(5 << 20).await.unwrap();
        assert!(budget.reserve(SMALL_BODY).await.is_ok());
        let refused = budget.reserve(SMALL_BODY + 1).await.err().unwrap();
        assert_eq!(refused.code, Code::Overloaded);
        drop(whole);
        assert!(budget.reserve(SMALL_BODY + 1).await.is_ok());
    }
}
