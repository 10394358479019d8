//! Wakes, restarts and retires session actors.
//!
//! Actors are unnamed and found through a map of our own, because ractor's names are global to the
//! process and the simulator runs many nodes in one.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dashmap::DashMap;
use ractor::{Actor, ActorCell, ActorProcessingErr, ActorRef, ActorRuntime, SupervisionEvent};
use tokio::sync::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::actor::{Evicted, Input, SessionActor};
use super::runner::Runner;
use super::slots::Binding;
use crate::id::SessionId;
use crate::machine::Context;
use crate::policy::{Limits, Policy};
use crate::storage::{Storage, Workspaces};
use crate::units::Clock;

/// An actor that has not been called for between one and two of these stops.
const IDLE_SWEEP: Duration = Duration::from_secs(5);
/// Beyond this many actors, each stops as soon as it has nothing to do.
const CROWD: usize = 4096;
/// The pause before restarting an actor that failed within the same span of its last restart.
const RESTART_PAUSE: Duration = Duration::from_secs(1);
/// Fixed, so that the map's order does not depend on the number of cores.
const SHARDS: usize = 64;

/// What sessions take from the node.
pub struct Setup {
    /// Where sessions are stored.
    pub storage: Arc<dyn Storage>,
    /// Their directories.
    pub workspaces: Arc<dyn Workspaces>,
    /// The wall clock.
    pub clock: Arc<dyn Clock>,
    /// The handlers, by name.
    pub handlers: BTreeMap<String, (Arc<dyn Runner>, Policy)>,
    /// The node's limits.
    pub limits: Limits,
}

/// All the sessions that one node owns. Cheap to clone.
#[derive(Clone)]
pub struct Sessions {
    pub(super) shared: Arc<Shared>,
}

/// What an actor shares with those who send to it.
#[derive(Default)]
pub(super) struct Seat {
    /// Held by the actor and whatever it has in flight, and handed on to its successor.
    pub turn: Arc<Mutex<()>>,
    /// Inputs sent and not yet taken. ractor's mailbox has no bound, so this is it.
    queued: AtomicUsize,
    called: AtomicBool,
}

struct Occupant {
    actor: ActorRef<Input>,
    seat: Arc<Seat>,
    restarted_at: Option<Instant>,
}

pub(super) struct Shared {
    pub storage: Arc<dyn Storage>,
    pub workspaces: Arc<dyn Workspaces>,
    pub limits: Limits,
    /// Attempts whose end is not stored yet. Closed when the node stops taking work.
    pub attempts: TaskTracker,
    /// Cancelled when the grace period of a shutdown is over.
    pub interrupt: CancellationToken,
    /// How many holds each held session has.
    pub held: parking_lot::Mutex<BTreeMap<SessionId, usize>>,
    clock: Arc<dyn Clock>,
    bindings: BTreeMap<String, Arc<Binding>>,
    /// Stands in for the policy of a handler that this node lacks.
    default_policy: Policy,
    awake: DashMap<SessionId, Occupant>,
    awake_count: AtomicUsize,
    supervisor: OnceLock<ActorCell>,
}

impl Sessions {
    /// Starts the supervisor. No session wakes until it is called or [resumed](Self::resume).
    pub async fn start(setup: Setup) -> Self {
        let bind = |(name, (runner, policy))| (name, Arc::new(Binding::new(runner, policy)));
        let shared = Arc::new(Shared {
            storage: setup.storage,
            workspaces: setup.workspaces,
            limits: setup.limits,
            attempts: TaskTracker::new(),
            interrupt: CancellationToken::new(),
            held: Default::default(),
            clock: setup.clock,
            bindings: setup.handlers.into_iter().map(bind).collect(),
            default_policy: Policy::default(),
            awake: DashMap::with_shard_amount(SHARDS),
            awake_count: AtomicUsize::new(0),
            supervisor: OnceLock::new(),
        });
        let (supervisor, _) = Actor::spawn(None, Supervisor(shared.clone()), ())
            .await
            .expect("an unnamed actor with no start-up work always starts");
        shared.supervisor.get_or_init(|| supervisor.get_cell());
        for binding in shared.bindings.values() {
            shared.spawn_until_interrupt(shared.clone().grant_slots(binding.clone()));
        }
        shared.spawn_until_interrupt(shared.clone().sweep_idle());
        Self { shared }
    }

    /// How many sessions have an actor.
    pub fn awake(&self) -> usize {
        self.shared.awake_count.load(Ordering::Relaxed)
    }

    /// Whether the session has an actor, which makes it likely to exist.
    pub fn is_awake(&self, id: &SessionId) -> bool {
        self.shared.awake.contains_key(id)
    }

    /// Has every failover session whose lease has lapsed stop its attempt now.
    pub fn recheck_leases(&self) {
        for occupant in &self.shared.awake {
            let _ = occupant.actor.cast(Input::Recheck);
        }
    }

    /// Stops taking messages and starting attempts.
    pub fn close(&self) {
        self.shared.attempts.close();
    }

    /// Whether [`close`](Self::close) has been called.
    pub fn is_closing(&self) -> bool {
        self.shared.is_closing()
    }

    /// Stops the running attempts. They are requeued, and do not count as failed.
    pub fn interrupt(&self) {
        self.shared.interrupt.cancel();
    }

    /// After [`close`](Self::close), resolves once the end of every attempt is stored.
    pub async fn quiet(&self) {
        self.shared.attempts.wait().await;
    }
}

impl Shared {
    pub fn binding(&self, handler: &str) -> Option<Arc<Binding>> {
        self.bindings.get(handler).cloned()
    }

    pub fn context<'a>(&'a self, binding: &'a Option<Arc<Binding>>) -> Context<'a> {
        Context {
            now: self.clock.now(),
            records: &*self.storage,
            policy: binding.as_ref().map_or(&self.default_policy, |b| &b.policy),
            limits: &self.limits,
        }
    }

    pub fn is_closing(&self) -> bool {
        self.attempts.is_closed()
    }

    pub fn is_held(&self, id: &SessionId) -> bool {
        self.held.lock().contains_key(id)
    }

    pub fn is_crowded(&self) -> bool {
        self.awake_count.load(Ordering::Relaxed) > CROWD
    }

    /// Delivers `input`, waking the session if need be. An actor that has just failed drops it.
    ///
    /// Returns false, and drops it too, if `max_queued` inputs wait already.
    pub fn send(self: &Arc<Self>, id: &SessionId, input: Input, max_queued: usize) -> bool {
        // The map's lock is held until the input is counted, so `vacate` cannot miss it.
        let occupant = self.awake.get(id).unwrap_or_else(|| {
            let entry = self.awake.entry(id.clone()).or_insert_with(|| {
                self.awake_count.fetch_add(1, Ordering::Relaxed);
                self.spawn(id, Arc::default(), Duration::ZERO)
            });
            entry.downgrade()
        });
        let seat = &occupant.seat;
        if seat.queued.load(Ordering::Acquire) >= max_queued {
            return false;
        }
        seat.queued.fetch_add(1, Ordering::AcqRel);
        seat.called.store(true, Ordering::Relaxed);
        let _ = occupant.actor.cast(input);
        true
    }

    /// Takes a session out of the map, unless an input is on its way to it.
    pub fn vacate(&self, id: &SessionId) -> bool {
        let unused = |_: &_, occupant: &Occupant| occupant.seat.queued.load(Ordering::Acquire) == 0;
        let vacated = self.awake.remove_if(id, unused).is_some();
        if vacated {
            self.awake_count.fetch_sub(1, Ordering::Relaxed);
        }
        vacated
    }

    fn spawn(self: &Arc<Self>, id: &SessionId, turn: Arc<Mutex<()>>, delay: Duration) -> Occupant {
        let seat = Arc::new(Seat {
            turn,
            ..Seat::default()
        });
        let actor = SessionActor {
            shared: self.clone(),
            id: id.clone(),
            seat: seat.clone(),
            start_delay: delay,
        };
        let supervisor = self.supervisor.get().expect("set at start").clone();
        let (actor, _) = ActorRuntime::spawn_linked_instant(None, actor, (), supervisor)
            .expect("only a taken name fails an instant spawn");
        Occupant {
            actor,
            seat,
            restarted_at: None,
        }
    }

    fn restart(self: &Arc<Self>, failed: &ActorCell, error: &ActorProcessingErr) {
        let is_failed = |occupant: &Occupant| occupant.actor.get_id() == failed.get_id();
        if let Some(Evicted(id)) = error.downcast_ref() {
            if let Some(mut occupant) = self.awake.get_mut(id).filter(|entry| is_failed(entry)) {
                *occupant = self.spawn(id, occupant.seat.turn.clone(), Duration::ZERO);
            }
            return;
        }
        let Some(mut occupant) = self.awake.iter_mut().find(|entry| is_failed(entry)) else {
            return;
        };
        let id = occupant.key().clone();
        tracing::error!(session = %id, %error, "the session's actor failed; restarting it");
        let delay = match occupant.restarted_at {
            Some(at) if at.elapsed() < RESTART_PAUSE => RESTART_PAUSE,
            _ => Duration::ZERO,
        };
        *occupant = Occupant {
            restarted_at: Some(Instant::now() + delay),
            ..self.spawn(&id, occupant.seat.turn.clone(), delay)
        };
    }

    fn spawn_until_interrupt(&self, work: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.interrupt.clone().run_until_cancelled_owned(work));
    }

    async fn grant_slots(self: Arc<Self>, binding: Arc<Binding>) {
        loop {
            let (id, slot) = binding.next_grant().await;
            self.send(&id, Input::Granted(slot), usize::MAX);
        }
    }

    async fn sweep_idle(self: Arc<Self>) {
        loop {
            tokio::time::sleep(IDLE_SWEEP).await;
            for occupant in &self.awake {
                if !occupant.seat.called.swap(false, Ordering::Relaxed) {
                    let _ = occupant.actor.cast(Input::Idle);
                }
            }
        }
    }
}

impl Seat {
    /// The actor has taken an input that came through [`Shared::send`].
    pub fn received(&self) {
        self.queued.fetch_sub(1, Ordering::AcqRel);
    }
}

struct Supervisor(Arc<Shared>);

impl Actor for Supervisor {
    type Msg = ();
    type State = ();
    type Arguments = ();

    async fn pre_start(&self, _: ActorRef<()>, (): ()) -> Result<(), ActorProcessingErr> {
        Ok(())
    }

    // The default stops the supervisor as soon as any child exits.
    async fn handle_supervisor_evt(
        &self,
        _: ActorRef<()>,
        event: SupervisionEvent,
        (): &mut (),
    ) -> Result<(), ActorProcessingErr> {
        if let SupervisionEvent::ActorFailed(actor, error) = event {
            self.0.restart(&actor, &error);
        }
        Ok(())
    }
}
