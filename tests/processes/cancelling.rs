//! Cancel, retry, `on_busy`, `queue_timeout` and `position`.

use crate::support::*;

#[tokio::test]
async fn a_message_is_cancelled_while_queued_running_or_waiting_to_retry() {
    let [a, b] = cluster(&[SHELL[0], SHELL[1], "--retry-backoff=1h"]).await;
    let session = a.session().await;
    let cancel = async |message: &str| b.post(&format!("{message}/cancel"), "").await;
    let note = "echo $ONELANE_SEQ >> seen";
    let slow_to_stop = format!(
        "trap 'sleep 0.5; touch stopped; exit 0' TERM; {note}; while :; do sleep 0.1; done"
    );
    let running = b.submit(&session, slow_to_stop).await;
    let queued = b.submit(&session, note).await;
    let retrying = b.submit(&session, format!("{note}; exit 75")).await;
    let last = b.submit(&session, note).await;
    let workspace = a.workspace(&session);
    until_true("the first runs", async || {
        !lines(workspace.join("seen")).is_empty()
    })
    .await;

    assert_eq!(
        cancel(&queued).await.expect(200).json()["status"],
        "cancelled"
    );
    assert_eq!(
        column(&b.history(&session).await, "position"),
        json!([0, null, 1, 2])
    );
    assert_eq!(b.read(&last).await["position"], 2);
    assert_eq!(
        cancel(&running).await.expect(200).json()["status"],
        "cancelled"
    );
    assert!(workspace.join("stopped").exists());
    until_true("it waits to retry", async || {
        b.read(&retrying).await["retry_at"].is_string()
    })
    .await;
    cancel(&retrying).await.expect(200);

    assert_eq!(b.finished(&last).await["status"], "completed");
    assert_eq!(lines(workspace.join("seen")), ["1", "3", "4"]);
    cancel(&queued).await.expect(200);
    cancel(&last).await.problem(409, "already_finished");
    let result = b.get(&format!("{queued}/result")).await.expect(200);
    assert_eq!(
        (result.header("onelane-status"), &result.json()["status"]),
        ("cancelled", &json!("cancelled"))
    );
}

#[tokio::test]
async fn failed_messages_are_listed_and_can_be_queued_again() {
    let [a, b] = cluster(&SHELL).await;
    let session = a.session().await;
    for script in ["cat go", "true", "cat go", "true", "false"] {
        b.with("onelane-attr-k", "v").run(&session, script).await;
    }
    let with_status = async |status| {
        column(
            &b.all(&format!("{session}/messages?limit=1&status={status}"))
                .await,
            "seq",
        )
    };
    assert_eq!(with_status("failed").await, json!([1, 3, 5]));
    assert_eq!(with_status("completed").await, json!([2, 4]));
    assert_eq!(with_status("pending").await, json!([]));

    a.go(&session);
    let keyed = b.with("idempotency-key", "again");
    for _ in 0..2 {
        let again = keyed
            .post(&format!("{session}/messages/3/retry?wait=60"), "")
            .await
            .expect(200)
            .json();
        assert_eq!(
            json!([again["seq"], again["retry_of"], again["status"]]),
            json!([6, 3, "completed"])
        );
        assert_eq!(again["attributes"], json!({"k": "v"}));
    }
    b.post(&format!("{session}/messages/2/retry"), "")
        .await
        .problem(409, "not_retryable");
}

#[tokio::test]
async fn a_busy_session_rejects_or_is_interrupted_as_asked() {
    let node = Node::alone(&SHELL).await;
    let session = node.session().await;
    let post = async |mode: &str, body| {
        node.post(&format!("{session}/messages?on_busy={mode}"), body)
            .await
    };
    post("reject", "sleep 1000").await.expect(202);
    post("reject", "").await.problem(409, "busy");
    post("queue", "sleep 1000").await.expect(202);
    post("interrupt&wait=60", "true").await.expect(200);
    let statuses = column(&node.history(&session).await, "status");
    assert_eq!(statuses, json!(["cancelled", "cancelled", "completed"]));
}

#[tokio::test]
async fn queue_timeout_fails_only_what_has_not_started() {
    let node = Node::alone(&[
        SHELL[0],
        SHELL[1],
        "--queue-timeout=500ms",
        "--concurrency=1",
    ])
    .await;
    let (session, other) = (node.session().await, node.session().await);
    let running = node.submit(&session, AWAIT_GO).await;
    for waits_in in [&session, &other] {
        let expired = node.run(waits_in, "").await;
        assert_eq!(
            (&expired["error_code"], &expired["attempts"]),
            (&json!("queue_timeout"), &json!(0))
        );
    }
    node.go(&session);
    assert_eq!(node.finished(&running).await["status"], "completed");
    assert_eq!(node.run(&other, "").await["status"], "completed");
}
