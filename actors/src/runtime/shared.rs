//! What all the sessions of a node have in common.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::runner::Runner;
use super::slots::Binding;
use crate::agenda::Reminder;
use crate::durability::Durability;
use crate::id::SessionId;
use crate::machine::Context;
use crate::policy::{Limits, Policy};
use crate::storage::{Storage, Workspaces};
use crate::units::Clock;

/// A new cluster takes a moment to reach level 2.
const UPGRADE_POLLS: (usize, Duration) = (100, Duration::from_millis(20));

/// All sessions log their output on the same beats, so that it shares syncs and frames.
const BEAT: Duration = Duration::from_millis(10);

/// What sessions take from the node.
pub struct Setup {
    /// Where sessions are stored.
    pub storage: Arc<dyn Storage>,
    /// Their directories.
    pub workspaces: Arc<dyn Workspaces>,
    /// What makes those durable, for the handlers that are set to have that.
    pub durability: Option<Arc<dyn Durability>>,
    /// The wall clock.
    pub clock: Arc<dyn Clock>,
    /// The handlers, by name.
    pub handlers: BTreeMap<String, (Arc<dyn Runner>, Policy)>,
    /// The node's limits.
    pub limits: Limits,
    /// Is told of each new entry of the agenda's index once that is stored, if it has room.
    pub reminders: mpsc::Sender<Reminder>,
}

pub(super) struct Shared {
    pub storage: Arc<dyn Storage>,
    pub workspaces: Arc<dyn Workspaces>,
    pub durability: Option<Arc<dyn Durability>>,
    pub limits: Limits,
    pub reminders: mpsc::Sender<Reminder>,
    /// Attempts whose end is not stored yet. Closed when the node stops taking work.
    pub attempts: TaskTracker,
    /// Whether failover sessions take messages all the same, for their next owners.
    pub hands_over: AtomicBool,
    /// Cancelled when the grace period of a shutdown is over.
    pub interrupt: CancellationToken,
    /// How many holds each held session has.
    pub held: parking_lot::Mutex<BTreeMap<SessionId, usize>>,
    clock: Arc<dyn Clock>,
    first_beat: Instant,
    bindings: BTreeMap<String, Arc<Binding>>,
    /// Stands in for the policy of a handler that this node lacks.
    default_policy: Policy,
}

impl Shared {
    pub fn new(setup: Setup) -> Self {
        let bind = |(name, (runner, policy))| (name, Arc::new(Binding::new(runner, policy)));
        Self {
            storage: setup.storage,
            workspaces: setup.workspaces,
            durability: setup.durability,
            limits: setup.limits,
            reminders: setup.reminders,
            attempts: TaskTracker::new(),
            hands_over: AtomicBool::new(false),
            interrupt: CancellationToken::new(),
            held: Default::default(),
            clock: setup.clock,
            first_beat: Instant::now(),
            bindings: setup.handlers.into_iter().map(bind).collect(),
            default_policy: Policy::default(),
        }
    }

    pub fn bindings(&self) -> impl Iterator<Item = &Arc<Binding>> {
        self.bindings.values()
    }

    pub fn binding(&self, handler: &str) -> Option<Arc<Binding>> {
        self.bindings.get(handler).cloned()
    }

    /// Ends any process that a handler keeps for the session.
    pub async fn dismiss(&self, id: &SessionId) {
        for binding in self.bindings() {
            binding.dismiss(id).await;
        }
    }

    pub fn context<'a>(&'a self, binding: &'a Option<Arc<Binding>>) -> Context<'a> {
        Context {
            now: self.clock.now(),
            records: &*self.storage,
            policy: binding.as_ref().map_or(&self.default_policy, |b| &b.policy),
            limits: &self.limits,
        }
    }

    /// Whether every node can read the events of level 2, now or in a moment.
    pub async fn await_upgrade(&self) -> bool {
        for _ in 0..UPGRADE_POLLS.0 {
            if self.storage.is_upgraded() {
                return true;
            }
            tokio::time::sleep(UPGRADE_POLLS.1).await;
        }
        false
    }

    /// The first beat that is at least `wait` away.
    pub fn beat_after(&self, wait: Duration) -> Instant {
        let (since, beat) = (self.first_beat.elapsed() + wait, BEAT.as_micros() as u64);
        self.first_beat + Duration::from_micros((since.as_micros() as u64).next_multiple_of(beat))
    }

    pub fn is_closing(&self) -> bool {
        self.attempts.is_closed()
    }

    pub fn is_held(&self, id: &SessionId) -> bool {
        self.held.lock().contains_key(id)
    }
}
