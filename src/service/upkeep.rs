//! What a node does for its sessions without being asked.

use std::time::Duration;

use futures_util::future::join_all;
use onelane_actors::id::SessionId;
use onelane_actors::storage::StorageError;

use super::Service;
use crate::store::{Collector, Reader};

const RESUMED_AT_ONCE: usize = 512;
const INTERVAL: Duration = Duration::from_secs(1);

impl Service {
    /// Wakes every session that had unfinished work when the node stopped.
    pub async fn resume_sessions(&self) {
        let mut after: Option<SessionId> = None;
        loop {
            let from = after.clone();
            let read = move |reader: &Reader<'_>| reader.unsettled(from.as_ref(), RESUMED_AT_ONCE);
            match self.store.read_long(read).await {
                Ok(ids) if ids.is_empty() => return,
                Ok(mut ids) => {
                    // A session that cannot be loaded stays awake and keeps trying.
                    join_all(ids.iter().map(|id| self.sessions.resume(id))).await;
                    after = ids.pop();
                }
                Err(error) => {
                    tracing::error!(%error, "cannot list the sessions to resume; trying again");
                    tokio::time::sleep(INTERVAL).await;
                }
            }
        }
    }

    /// Rings retention alarms and collects garbage, for ever.
    pub async fn keep_tidy(&self) {
        // Separate loops, so that a long compaction does not make expiry late.
        let alarms = async {
            let mut collector = Collector::new(self.store.clone());
            loop {
                tokio::time::sleep(INTERVAL).await;
                report(self.ring_alarms(&mut collector).await);
            }
        };
        let garbage = async {
            let mut collector = Collector::new(self.store.clone());
            loop {
                tokio::time::sleep(INTERVAL).await;
                let expired = self.clock.now().minus(self.limits.session.idempotency_ttl);
                report(collector.collect(expired).await);
            }
        };
        tokio::join!(alarms, garbage);
    }

    async fn ring_alarms(&self, collector: &mut Collector) -> Result<(), StorageError> {
        collector.begin_round();
        loop {
            let due = collector.due_alarms(self.clock.now()).await?;
            if due.is_empty() {
                return Ok(());
            }
            join_all(due.iter().map(|id| self.sessions.apply_retention(id))).await;
        }
    }
}

fn report(outcome: Result<(), StorageError>) {
    if let Err(error) = outcome {
        tracing::warn!(%error, "could not drop expired data; trying again");
    }
}
