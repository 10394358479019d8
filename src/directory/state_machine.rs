//! openraft's state machine: applies committed commands to the tables, and syncs them.
//!
//! The tables are always on disk, so they are their own snapshot. One that openraft builds is only
//! a mark in the log, and the contents are read when a peer needs them.

use std::sync::Arc;

use onelane_actors::storage::StorageError;
use openraft::storage::RaftStateMachine;
use openraft::{
    BasicNode, Entry, EntryPayload, LogId, RaftSnapshotBuilder, Snapshot, SnapshotMeta,
    StoredMembership,
};
use serde::{Deserialize, Serialize};
use tokio::sync::OwnedMutexGuard;

use super::apply::{Applied, Draft};
use super::command::Outcome;
use super::log_store::{RaftResult, fatal};
use super::tables::Contents;
use super::{Directory, Types};
use crate::store::{Reader, Store, Write, keys};

pub(super) const PROGRESS_RECORD: &str = "directory progress";

/// How far the tables reflect the log.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Progress {
    pub last: Option<LogId<u64>>,
    pub membership: StoredMembership<u64, BasicNode>,
}

impl Progress {
    pub fn read(reader: &Reader<'_>) -> Result<Self, StorageError> {
        Ok(reader.node_record(PROGRESS_RECORD)?.unwrap_or_default())
    }

    pub fn write(&self) -> Write {
        Write::put(keys::node(PROGRESS_RECORD), self)
    }

    pub fn into_meta(self) -> SnapshotMeta<u64, BasicNode> {
        SnapshotMeta {
            snapshot_id: self.last.map(|last| last.to_string()).unwrap_or_default(),
            last_log_id: self.last,
            last_membership: self.membership,
        }
    }

    /// Applies `entry` to `draft`.
    pub fn advance(
        &mut self,
        draft: &mut Draft<'_>,
        entry: Entry<Types>,
    ) -> Result<Vec<Outcome>, StorageError> {
        self.last = Some(entry.log_id);
        match entry.payload {
            EntryPayload::Normal(commands) => {
                let apply = |command| draft.apply(command, entry.log_id.index);
                return commands.into_iter().map(apply).collect();
            }
            EntryPayload::Membership(membership) => {
                self.membership = StoredMembership::new(self.last, membership);
            }
            EntryPayload::Blank => {}
        }
        Ok(Vec::new())
    }
}

pub(super) struct StateMachine {
    pub directory: Arc<Directory>,
    /// openraft's worker outlives its shutdown by a moment. A successor waits for this.
    pub _turn: OwnedMutexGuard<()>,
}

impl StateMachine {
    async fn change<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut Draft<'_>, &mut Progress) -> Result<T, StorageError> + Send + 'static,
    ) -> RaftResult<T> {
        let (directory, me) = (&self.directory, self.directory.peers.name.clone());
        let drafted = directory.store.read_long(move |reader| {
            let (mut draft, mut progress) = (Draft::new(reader)?, Progress::read(reader)?);
            let answer = change(&mut draft, &mut progress)?;
            Ok((answer, draft.finish(&me)?, progress))
        });
        let fail = |error| fatal(directory.failure.lock().insert(error).clone());
        let (answer, applied, progress) = drafted.await.map_err(fail)?;
        directory
            .store_applied(applied, &progress)
            .await
            .map_err(fail)?;
        Ok(answer)
    }
}

impl Directory {
    pub(super) async fn store_applied(
        &self,
        mut applied: Applied,
        progress: &Progress,
    ) -> Result<(), StorageError> {
        applied.writes.push(progress.write());
        self.store.write(applied.writes).await?;
        self.recent.forget();
        let roster = Arc::new(applied.roster);
        self.peers
            .roster
            .send_if_modified(|old| *std::mem::replace(old, roster.clone()) != *roster);
        self.applied
            .send_replace(progress.last.map(|last| last.index));
        if !applied.arrivals.is_empty() {
            self.arrivals.lock().extend(applied.arrivals);
            self.arrived.notify_one();
        }
        Ok(())
    }
}

pub(super) struct Marker(Store);

impl RaftSnapshotBuilder<Types> for Marker {
    async fn build_snapshot(&mut self) -> RaftResult<Snapshot<Types>> {
        let progress = self.0.read(Progress::read).map_err(fatal)?;
        Ok(Snapshot {
            meta: progress.into_meta(),
            snapshot: Box::default(),
        })
    }
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotBuilder = Marker;

    async fn applied_state(
        &mut self,
    ) -> RaftResult<(Option<LogId<u64>>, StoredMembership<u64, BasicNode>)> {
        let progress = self.directory.store.read(Progress::read).map_err(fatal)?;
        Ok((progress.last, progress.membership))
    }

    async fn apply<I>(&mut self, entries: I) -> RaftResult<Vec<Vec<Outcome>>>
    where
        I: IntoIterator<Item = Entry<Types>> + Send,
    {
        let entries = Vec::from_iter(entries);
        self.change(|draft, progress| {
            entries
                .into_iter()
                .map(|entry| progress.advance(draft, entry))
                .collect()
        })
        .await
    }

    async fn get_snapshot_builder(&mut self) -> Marker {
        Marker(self.directory.store.clone())
    }

    async fn begin_receiving_snapshot(&mut self) -> RaftResult<Box<Contents>> {
        Ok(Box::default())
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMeta<u64, BasicNode>,
        contents: Box<Contents>,
    ) -> RaftResult<()> {
        let (last, membership) = (meta.last_log_id, meta.last_membership.clone());
        self.change(move |draft, progress| {
            *progress = Progress { last, membership };
            draft.replace(*contents)
        })
        .await
    }

    async fn get_current_snapshot(&mut self) -> RaftResult<Option<Snapshot<Types>>> {
        let snapshot = self.get_snapshot_builder().await.build_snapshot().await?;
        Ok(snapshot.meta.last_log_id.is_some().then_some(snapshot))
    }
}
