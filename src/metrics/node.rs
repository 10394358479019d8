//! What a node counts and times as it works. No label names a session.

use std::sync::Arc;

use async_trait::async_trait;
use axum::response::Response;
use onelane_actors::agenda::{Deed, Way};
use onelane_actors::dialogue::Answerer;
use onelane_actors::handler::{Attempt, HandlerError, Reply};
use onelane_actors::log::{Event, Share};
use onelane_actors::runtime::{Residents, Runner};
use onelane_actors::storage::Change;
use prometheus::{Gauge, GaugeVec, Histogram, IntCounter, IntCounterVec};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::registry::{Registry, seconds};

const TRIES: [&str; 3] = ["delivered", "failed", "dead"];

pub struct NodeMetrics {
    registry: Registry,
    pub http_answers: IntCounterVec,
    pub tokens_issued: IntCounter,
    accepted: IntCounter,
    started: IntCounter,
    requeued: IntCounter,
    unreachable: IntCounter,
    /// Completed, failed and cancelled.
    finished: [IntCounter; 3],
    arrivals: IntCounter,
    merged: IntCounter,
    asked: IntCounter,
    answered: IntCounter,
    fired: IntCounter,
    missed: IntCounter,
    /// By outcome.
    sends: IntCounterVec,
    callbacks: IntCounterVec,
    attempt_times: Histogram,
    pub checkpoint_times: Histogram,
    pub checkpoint_bytes: IntCounter,
    pub checkpoint_damage: IntCounter,
    pub running: Gauge,
    pub forwards: IntCounterVec,
    pub forward_times: Histogram,
    pub replication_times: Histogram,
    pub replication_lag: GaugeVec,
    pub replication_backlog: GaugeVec,
    pub members: GaugeVec,
}

impl NodeMetrics {
    pub fn new(sync_times: Histogram) -> Self {
        let registry = Registry::new("onelane");
        registry.register(Ok(sync_times));
        let counter =
            |name, help| registry.register(IntCounter::with_opts(registry.options(name, help)));
        let times = |name, help| registry.register(Ok(seconds(name, help)));
        let outcomes = ["completed", "failed", "cancelled"];
        let finished = registry.counters(
            "messages_finished_total",
            "Messages that got their outcome",
            "status",
            &outcomes,
        );
        Self {
            http_answers: registry.counters(
                "http_requests_total",
                "HTTP requests answered",
                "status",
                &["200"],
            ),
            tokens_issued: counter("tokens_issued_total", "Scoped tokens made"),
            accepted: counter("messages_accepted_total", "Messages and jobs accepted"),
            started: counter("attempts_started_total", "Attempts started"),
            requeued: counter(
                "attempts_requeued_total",
                "Attempts that ended with their message queued again",
            ),
            unreachable: counter(
                "handler_unreachable_total",
                "Tries that could not reach their handler",
            ),
            finished: outcomes.map(|outcome| finished.with_label_values(&[outcome])),
            arrivals: counter(
                "sessions_arrived_total",
                "Sessions that came by a move, a failover, a removal or a restore",
            ),
            merged: counter(
                "messages_merged_total",
                "Messages that were steered or collected into another",
            ),
            asked: counter(
                "questions_asked_total",
                "Questions that attempts have asked",
            ),
            answered: counter(
                "questions_answered_total",
                "Questions that clients have answered",
            ),
            fired: counter("timers_fired_total", "Messages that timers have added"),
            missed: counter("timers_missed_total", "Firings that gave no message"),
            sends: registry.counters(
                "send_tries_total",
                "Tries of sends and replies",
                "outcome",
                &TRIES,
            ),
            callbacks: registry.counters(
                "callback_tries_total",
                "Tries of callbacks",
                "outcome",
                &TRIES,
            ),
            attempt_times: times("onelane_attempt_duration_seconds", "How long attempts ran"),
            checkpoint_times: times(
                "onelane_checkpoint_duration_seconds",
                "How long it took to store and copy what attempts left",
            ),
            checkpoint_bytes: counter(
                "checkpoint_stored_bytes_total",
                "What the checkpoints of this node's sessions have added to its packs",
            ),
            checkpoint_damage: counter(
                "checkpoint_damage_total",
                "Packs found damaged, and sessions found to lack objects",
            ),
            running: registry.register(Gauge::with_opts(
                registry.options("attempts_running", "Attempts running now"),
            )),
            forwards: registry.counters(
                "forwarded_requests_total",
                "Requests sent on to a session's owner",
                "outcome",
                &["answered", "unavailable"],
            ),
            forward_times: times(
                "onelane_forward_duration_seconds",
                "How long forwarded writes took",
            ),
            replication_times: times(
                "onelane_replication_duration_seconds",
                "How long followers took to store a batch",
            ),
            replication_lag: registry.gauges(
                "replication_lag_seconds",
                "For how long a follower has lacked something",
                "follower",
            ),
            replication_backlog: registry.gauges(
                "replication_backlog_bytes",
                "What waits to be sent to a follower",
                "follower",
            ),
            members: registry.gauges("members", "Nodes as this one sees them", "status"),
            registry,
        }
    }

    /// All of them, with `readings`: gauges by name, help and value.
    pub fn render(&self, readings: &[(&str, &str, f64)]) -> Response {
        self.registry.render(readings)
    }

    pub fn count(&self, changes: &[Change]) {
        for change in changes {
            let Change::Entry(_, entry) = change else {
                continue;
            };
            match entry.event {
                Event::Accepted { .. } => &self.accepted,
                Event::Started { .. } => &self.started,
                Event::Requeued { .. } => &self.requeued,
                Event::Completed { .. }
                | Event::Concluded {
                    share: Share::Completed { .. },
                    ..
                } => &self.finished[0],
                Event::Failed { .. }
                | Event::Concluded {
                    share: Share::Failed(_),
                    ..
                } => &self.finished[1],
                Event::Cancelled { .. } | Event::Concluded { .. } => &self.finished[2],
                Event::Merged { .. } => &self.merged,
                Event::Asked { .. } => &self.asked,
                Event::Answered {
                    by: Answerer::Client,
                    ..
                } => &self.answered,
                Event::Moved { .. } | Event::MovedWhole { .. } => &self.arrivals,
                Event::Agenda(ref minute) => {
                    self.count_deed(&minute.deed);
                    continue;
                }
                _ => continue,
            }
            .inc();
        }
    }

    fn count_deed(&self, deed: &Deed) {
        let (way, outcome) = match deed {
            Deed::TimerRang { has_fired, missed } => {
                self.fired.inc_by((*has_fired).into());
                return self.missed.inc_by(*missed);
            }
            Deed::Delivered(way) => (way, TRIES[0]),
            Deed::Postponed(way) => (way, TRIES[1]),
            Deed::GivenUp(dead) => (&dead.way, TRIES[2]),
            _ => return,
        };
        let tries = if *way == Way::Callbacks {
            &self.callbacks
        } else {
            &self.sends
        };
        tries.with_label_values(&[outcome]).inc();
    }

    pub fn timed(&self, runner: Arc<dyn Runner>) -> Arc<dyn Runner> {
        Arc::new(Timed {
            runner,
            times: self.attempt_times.clone(),
            running: self.running.clone(),
            unreachable: self.unreachable.clone(),
        })
    }
}

struct Timed {
    runner: Arc<dyn Runner>,
    times: Histogram,
    running: Gauge,
    unreachable: IntCounter,
}

/// Ends the measurement however the attempt does.
struct Timing<'a>(&'a Timed, Instant);

impl Drop for Timing<'_> {
    fn drop(&mut self) {
        self.0.running.dec();
        self.0.times.observe(self.1.elapsed().as_secs_f64());
    }
}

#[async_trait]
impl Runner for Timed {
    fn sees_path(&self) -> bool {
        self.runner.sees_path()
    }

    fn residents(&self) -> Option<&dyn Residents> {
        self.runner.residents()
    }

    async fn run(&self, attempt: Attempt, stop: &CancellationToken) -> Result<Reply, HandlerError> {
        self.running.inc();
        let _timing = Timing(self, Instant::now());
        let answer = self.runner.run(attempt, stop).await;
        if answer.as_ref().is_err_and(HandlerError::is_unreached) {
            self.unreachable.inc();
        }
        answer
    }
}
