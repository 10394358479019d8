//! Metrics, logs and traces.

use crate::support::*;

async fn metric(node: &Node, name: &str) -> f64 {
    let text = String::from_utf8(node.get("/metrics").await.expect(200).body.to_vec()).unwrap();
    assert!(
        !text.contains("session=") && !text.contains("private"),
        "{text}"
    );
    let value = text
        .lines()
        .find_map(|line| line.strip_prefix(&format!("onelane_{name} ")));
    value
        .unwrap_or_else(|| panic!("no {name} in {text}"))
        .parse()
        .unwrap()
}

async fn metric_reaches(node: &Node, name: &str, is_it: impl Fn(f64) -> bool) {
    until_true(name, async || is_it(metric(node, name).await)).await;
}

#[tokio::test]
async fn metrics_follow_the_work_the_queue_and_the_members() {
    let [a, b, mut c] = cluster(&SHELL).await;
    a.run("/sessions/private", "true").await;
    b.run("/sessions/private", "false").await;
    a.submit("/sessions/private", AWAIT_GO).await;
    let last = a.submit("/sessions/private", "true").await;
    metric_reaches(&a, "queue_depth", |depth| depth == 2.0).await;
    metric_reaches(&a, "queue_oldest_wait_seconds", |wait| wait > 0.0).await;
    metric_reaches(&a, "attempts_running", |count| count == 1.0).await;
    for (node, name, value) in [
        (&a, "messages_accepted_total", 4.0),
        (&a, r#"messages_finished_total{status="failed"}"#, 1.0),
        (&a, "attempt_duration_seconds_count", 2.0),
        (&b, "messages_accepted_total", 0.0),
        (&b, "forward_duration_seconds_count", 1.0),
    ] {
        assert_eq!(metric(node, name).await, value, "{name}");
    }
    assert!(metric(&a, "sync_duration_seconds_count").await >= 4.0);

    c.kill().await;
    a.go(&last);
    metric_reaches(&a, "queue_depth", |depth| depth == 0.0).await;
    metric_reaches(&a, r#"members{status="down"}"#, |count| count == 1.0).await;
    metric_reaches(&a, r#"replication_lag_seconds{follower="c"}"#, |lag| {
        lag > 0.0
    })
    .await;
    c.start().await;
    metric_reaches(&a, r#"replication_lag_seconds{follower="c"}"#, |lag| {
        lag == 0.0
    })
    .await;
}

#[tokio::test]
async fn every_line_of_a_json_log_is_json_and_none_has_a_body() {
    let mut node = Node::alone(&[SHELL[0], SHELL[1], "--log-format=json", "--log=debug"]).await;
    node.run("/sessions/n", "echo private; exit 1").await;
    node.terminate().await;
    let log = node.log();
    assert!(log.lines().count() > 1 && !log.contains("private"), "{log}");
    for line in log.lines() {
        let line: Value = serde_json::from_str(line).unwrap();
        assert!(
            line["timestamp"].is_string()
                && line["level"].is_string()
                && line["message"].is_string()
        );
    }
}

#[tokio::test]
async fn traceparent_reaches_a_command_and_a_webhook_through_another_node() {
    const TRACE: &str = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";
    let hook = Mock::start(|_, _| async { "" }).await;
    let config = format!(
        "[handlers.default]\nexec = 'printf %s \"$TRACEPARENT\"'\n[handlers.hook]\nurl = '{}'",
        hook.url
    );
    let a = Node::new("a", &[]).with_config(&config).started().await;
    let b = Node::new("b", &[]).seeded(&a).started().await;
    converged(&[&a, &b]).await;
    let (caller, session) = (b.with("traceparent", TRACE), a.session().await);
    assert_eq!(caller.run(&session, "").await["result"], TRACE);
    assert_eq!(
        b.with("traceparent", "nonsense").run(&session, "").await["result"],
        ""
    );
    caller
        .run(&a.session_with(json!({"handler": "hook"})).await, "")
        .await;
    assert_eq!(hook.seen()[0].headers()["traceparent"], TRACE);
}
