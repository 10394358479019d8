//! Group commit: one writer gathers what all sessions have queued, and syncs it once.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use onelane_actors::storage::{OnStored, StorageError};
use prometheus::Histogram;
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::engine::{Batch, CommitError, Engine};
use super::moments::Moments;
use super::write::Write;
use crate::metrics;

/// A batch takes no more commits once it is this large.
const MAX_BATCH_BYTES: u64 = 16 << 20;
/// A batch waits until this much more than its own size is free, so that it rarely meets a full
/// disk half-way.
const HEADROOM: u64 = 1 << 20;
const ROOM_POLL: Duration = Duration::from_millis(200);

struct Commit {
    writes: Vec<Write>,
    size: u64,
    done: OnStored,
}

/// The sending side. The channel itself is unbounded, because an actor must never wait; new work
/// is refused while [`Queue::backlog`] is high.
pub(super) struct Queue {
    commits: mpsc::UnboundedSender<Commit>,
    state: Arc<State>,
}

struct State {
    backlog: AtomicU64,
    waiting_for_room: AtomicBool,
    failure: watch::Sender<Option<StorageError>>,
    sync_times: Histogram,
    stop: CancellationToken,
    stopped: CancellationToken,
}

impl Queue {
    pub fn start(engine: Arc<dyn Engine>, moments: Arc<Moments>) -> Self {
        let (commits, queued) = mpsc::unbounded_channel();
        let state = Arc::new(State {
            backlog: AtomicU64::new(0),
            waiting_for_room: AtomicBool::new(false),
            failure: watch::Sender::new(None),
            sync_times: metrics::seconds(
                "onelane_sync_duration_seconds",
                "How long the store took to write and sync a batch",
            ),
            stop: CancellationToken::new(),
            stopped: CancellationToken::new(),
        });
        let blocks = engine.blocks();
        let writer = Writer {
            engine,
            moments,
            state: state.clone(),
        };
        if blocks {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_time()
                .build()
                .expect("a runtime without I/O always builds");
            std::thread::Builder::new()
                .name("onelane-writer".to_owned())
                .spawn(move || runtime.block_on(writer.run(queued)))
                .expect("the writer's thread could not be started");
        } else {
            tokio::spawn(writer.run(queued));
        }
        Self { commits, state }
    }

    pub fn push(&self, writes: Vec<Write>, done: OnStored) {
        let size = writes.iter().map(Write::size).sum();
        self.state.backlog.fetch_add(size, Ordering::Relaxed);
        if let Err(refused) = self.commits.send(Commit { writes, size, done }) {
            (refused.0.done)(Err(closed()));
        }
    }

    /// The bytes queued and not yet synced.
    pub fn backlog(&self) -> u64 {
        self.state.backlog.load(Ordering::Relaxed)
    }

    pub fn sync_times(&self) -> Histogram {
        self.state.sync_times.clone()
    }

    pub fn is_waiting_for_room(&self) -> bool {
        self.state.waiting_for_room.load(Ordering::Relaxed)
    }

    /// Holds the reason once the writer has failed for good.
    pub fn failure(&self) -> watch::Receiver<Option<StorageError>> {
        self.state.failure.subscribe()
    }

    /// Stores what is queued, unless the disk is full, and stops the writer.
    pub async fn close(&self) {
        self.state.stop.cancel();
        self.state.stopped.cancelled().await;
    }
}

struct Writer {
    engine: Arc<dyn Engine>,
    moments: Arc<Moments>,
    state: Arc<State>,
}

impl Writer {
    async fn run(self, mut queued: mpsc::UnboundedReceiver<Commit>) {
        loop {
            let first = tokio::select! {
                biased;
                commit = queued.recv() => commit,
                () = self.state.stop.cancelled() => None,
            };
            let Some(first) = first else { break };
            let mut size = first.size;
            let mut group = vec![first];
            while size < MAX_BATCH_BYTES
                && let Ok(commit) = queued.try_recv()
            {
                size += commit.size;
                group.push(commit);
            }
            let outcome = self.store(&mut group, size).await;
            self.state.backlog.fetch_sub(size, Ordering::Relaxed);
            if let Err(error) = &outcome {
                self.fail(error);
            }
            for commit in group {
                (commit.done)(outcome.clone());
            }
        }
        let is_sound = self.state.failure.borrow().is_none();
        if is_sound && let Err(error) = self.engine.wind_down() {
            tracing::warn!(%error, "the next start will have more to read");
        }
    }

    async fn store(&self, group: &mut [Commit], size: u64) -> Result<(), StorageError> {
        if let Some(error) = &*self.state.failure.borrow() {
            return Err(error.clone());
        }
        let mut batch = self.merge(group)?;
        if batch.is_empty() {
            return Ok(());
        }
        let moment = self.moments.stamp(&*self.engine, &mut batch)?;
        loop {
            if self.engine.space().free >= size + HEADROOM {
                let began = Instant::now();
                match self.engine.commit(&batch).await {
                    Ok(()) => {
                        self.state.sync_times.observe(began.elapsed().as_secs_f64());
                        self.moments.reach(moment);
                        break;
                    }
                    Err(CommitError::Failed(error)) => return Err(error),
                    Err(CommitError::Full) => {}
                }
            }
            if !self.state.waiting_for_room.swap(true, Ordering::Relaxed) {
                tracing::warn!("the disk is full; writes wait until there is room");
            }
            let pause = tokio::time::sleep(ROOM_POLL);
            let paused = self.state.stop.run_until_cancelled(pause).await;
            paused.ok_or_else(closed)?;
        }
        if self.state.waiting_for_room.swap(false, Ordering::Relaxed) {
            tracing::info!("the disk has room again");
        }
        Ok(())
    }

    /// Later writes to a key replace earlier ones, so a busy session's head is written once.
    fn merge(&self, group: &mut [Commit]) -> Result<Batch, StorageError> {
        let mut batch = Batch::new();
        for write in group.iter_mut().flat_map(|commit| commit.writes.drain(..)) {
            match write {
                Write::Put(key, value) => _ = batch.insert(key, Some(value)),
                Write::Delete(key) => _ = batch.insert(key, None),
                Write::DeleteIf(key, expected) => {
                    let current = match batch.get(&key) {
                        Some(value) => value.clone(),
                        None => self.engine.view()?.get(&key)?,
                    };
                    if current == Some(expected) {
                        batch.insert(key, None);
                    }
                }
            }
        }
        Ok(batch)
    }

    fn fail(&self, error: &StorageError) {
        self.state.failure.send_if_modified(|failure| {
            let first = failure.is_none();
            failure.get_or_insert_with(|| error.clone());
            first
        });
    }
}

impl Drop for Writer {
    // Also reached if the engine panics.
    fn drop(&mut self) {
        self.fail(&closed());
        self.state.stopped.cancel();
    }
}

fn closed() -> StorageError {
    StorageError("the store's writer has stopped".to_owned())
}
