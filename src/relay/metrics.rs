//! The relay's Prometheus metrics.

use axum::response::Response;
use prometheus::{GaugeVec, IntCounterVec};

use super::Shared;
use super::envelope::Status;
use crate::metrics::Registry;

pub struct Metrics {
    registry: Registry,
    pub requests: IntCounterVec,
    pub replays: IntCounterVec,
    envelopes: GaugeVec,
}

impl Metrics {
    pub fn new() -> Self {
        let registry = Registry::new("onelane_relay");
        let outcomes = ["passed", "queued", "stale", "refused"];
        Self {
            requests: registry.counters(
                "requests_total",
                "Requests for the cluster",
                "outcome",
                &outcomes,
            ),
            replays: registry.counters(
                "replays_total",
                "Tries at sending an envelope",
                "outcome",
                &["acked", "retry", "conflict", "dead"],
            ),
            envelopes: registry.gauges("envelopes", "Envelopes in the outbox", "status"),
            registry,
        }
    }
}

impl Shared {
    pub(super) fn render_metrics(&self) -> Response {
        let (metrics, status) = (&self.metrics, self.status());
        let bytes = {
            let index = self.outbox.index.lock();
            for status in Status::ALL {
                metrics
                    .envelopes
                    .with_label_values(&[status.as_str()])
                    .set(index.count(status) as f64);
            }
            index.bytes
        };
        metrics.registry.render(&[
            (
                "pending",
                "Envelopes that are still to be sent",
                status.pending as f64,
            ),
            (
                "oldest_pending_seconds",
                "The age of the oldest of those",
                status.oldest_pending_seconds,
            ),
            (
                "outbox_bytes",
                "What the outbox takes on disk",
                bytes as f64,
            ),
            (
                "outbox_limit_bytes",
                "What it may take",
                self.outbox.capacity as f64,
            ),
            (
                "upstream_up",
                "Whether an upstream answers",
                u8::from(status.upstream != "unreachable").into(),
            ),
            (
                "paused",
                "Whether replay is paused by a refused token",
                u8::from(status.paused.is_some()).into(),
            ),
        ])
    }
}
