//! An engine in memory, which the simulator wraps in a disk that is slow, fills and fails.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};

use async_trait::async_trait;
use bytes::Bytes;
use onelane_actors::storage::StorageError;
use parking_lot::{RwLock, RwLockReadGuard};

use super::engine::{Batch, CommitError, Engine, Order, Space, View, Visitor, ordered};

type Contents = BTreeMap<Vec<u8>, Bytes>;

/// Holds what has been synced. A commit that never completes leaves no trace.
#[derive(Default)]
pub struct MemoryEngine(RwLock<Contents>);

impl MemoryEngine {
    /// Forgets everything.
    pub fn clear(&self) {
        self.0.write().clear();
    }

    /// The one batch that would fill an empty engine with the same.
    pub fn everything(&self) -> Batch {
        let contents = self.0.read();
        contents
            .iter()
            .map(|(key, value)| (key.clone(), Some(value.clone())))
            .collect()
    }

    /// Applies `batch` at once.
    pub fn apply(&self, batch: &Batch) {
        let mut contents = self.0.write();
        for (key, value) in batch {
            match value {
                Some(value) => contents.insert(key.clone(), value.clone()),
                None => contents.remove(key),
            };
        }
    }
}

#[async_trait]
impl Engine for MemoryEngine {
    fn view(&self) -> Result<Box<dyn View + '_>, StorageError> {
        Ok(Box::new(self.0.read_recursive()))
    }

    async fn commit(&self, batch: &Batch) -> Result<(), CommitError> {
        self.apply(batch);
        Ok(())
    }

    fn space(&self) -> Space {
        Space {
            free: u64::MAX,
            total: u64::MAX,
        }
    }

    fn blocks(&self) -> bool {
        false
    }
}

impl View for RwLockReadGuard<'_, Contents> {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StorageError> {
        Ok(Contents::get(self, key).cloned())
    }

    fn scan(
        &self,
        range: Range<&[u8]>,
        order: Order,
        visit: Visitor<'_>,
    ) -> Result<(), StorageError> {
        let bounds = (Bound::Included(range.start), Bound::Excluded(range.end));
        let mut items = ordered(self.range::<[u8], _>(bounds), order);
        let _ = items.try_for_each(|(key, value)| visit(key, value));
        Ok(())
    }
}
