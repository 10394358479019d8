//! A disk that is slow, fills up, fails, and forgets what was not synced.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use onelane::internal::{Batch, CommitError, Engine, MemoryEngine, Space, View};
use onelane_actors::storage::StorageError;
use parking_lot::Mutex;

const SIZE: u64 = 100 << 30;
const USUAL_SYNC: u64 = 3;

#[derive(Default)]
pub struct Disk {
    synced: MemoryEngine,
    /// Written, and not known to be synced.
    in_doubt: Mutex<Option<Batch>>,
    /// The longest that a sync takes, if it is slow.
    pub slow_sync: AtomicU64,
    pub full: AtomicBool,
    pub failing: AtomicBool,
}

impl Disk {
    /// The process has gone. Its last write reached the platter, or did not.
    pub fn lose_power(&self) {
        if let Some(batch) = self.in_doubt.lock().take()
            && rand::random_bool(0.3)
        {
            self.synced.apply(&batch);
        }
    }

    pub fn wipe(&self) {
        self.synced.clear();
    }

    fn fail(&self, chance: f64) -> Result<(), StorageError> {
        if self.failing.load(Ordering::Relaxed) && rand::random_bool(chance) {
            return Err(StorageError("simulated I/O error".to_owned()));
        }
        Ok(())
    }
}

#[async_trait]
impl Engine for Disk {
    fn view(&self) -> Result<Box<dyn View + '_>, StorageError> {
        self.fail(0.03)?;
        self.synced.view()
    }

    async fn commit(&self, batch: &Batch) -> Result<(), CommitError> {
        *self.in_doubt.lock() = Some(batch.clone());
        let longest = USUAL_SYNC.max(self.slow_sync.load(Ordering::Relaxed));
        tokio::time::sleep(Duration::from_millis(rand::random_range(1..=longest))).await;
        self.fail(0.05).map_err(CommitError::Failed)?;
        *self.in_doubt.lock() = None;
        if self.full.load(Ordering::Relaxed) {
            return Err(CommitError::Full);
        }
        self.synced.apply(batch);
        Ok(())
    }

    fn space(&self) -> Space {
        let full = self.full.load(Ordering::Relaxed);
        Space {
            free: if full { 0 } else { SIZE / 2 },
            total: SIZE,
        }
    }

    fn blocks(&self) -> bool {
        false
    }
}
