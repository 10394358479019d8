//! `/metrics`

use axum::response::Response;

use super::State;

pub async fn scrape(api: State) -> Response {
    let (router, report) = (&api.router, api.router.report().await);
    let (service, metrics) = (&router.service, &router.peers.metrics);
    for status in ["up", "draining", "down"] {
        let count = report.sees.values().filter(|seen| *seen == status).count();
        metrics
            .members
            .with_label_values(&[status])
            .set(count as f64);
    }
    service.custody.shipper.update_metrics();
    let (backlog, free) = service.store.pressure();
    let is_leader = router.directory.roles().get(router.name()) == Some(&"leader");
    metrics.registry.render(&[
        (
            "queue_depth",
            "Unfinished messages, the running ones included",
            report.pending as f64,
        ),
        (
            "queue_oldest_wait_seconds",
            "How long the oldest message that is not running has waited",
            report.oldest_wait_seconds,
        ),
        (
            "sessions",
            "Sessions that this node owns",
            report.sessions as f64,
        ),
        ("jobs", "Jobs that this node owns", report.jobs as f64),
        (
            "sessions_awake",
            "Sessions and jobs that have an actor",
            service.sessions.awake() as f64,
        ),
        (
            "sessions_short_of_copies",
            "Sessions and jobs with fewer copies than they should have",
            report.short_of_copies as f64,
        ),
        (
            "lease_held",
            "Whether this node may run its failover sessions",
            u8::from(service.custody.shipper.tenure().is_some()).into(),
        ),
        (
            "directory_leader",
            "Whether this node leads the directory",
            u8::from(is_leader).into(),
        ),
        (
            "store_backlog_bytes",
            "What waits for the store's writer",
            backlog as f64,
        ),
        (
            "disk_free_bytes",
            "Free space on the store's disk",
            free as f64,
        ),
        (
            "http_connections",
            "Open HTTP connections",
            api.connections.count() as f64,
        ),
    ])
}
