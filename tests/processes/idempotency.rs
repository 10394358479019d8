//! Idempotency keys and CloudEvents.

use futures_util::future::join_all;

use crate::support::*;

#[tokio::test]
async fn one_key_sent_fifty_times_at_once_and_after_a_restart_is_one_message() {
    let mut nodes: [Node; 3] = cluster(&["--exec", "echo ran >> seen"]).await;
    let session = nodes[0].session().await;
    let path = format!("{session}/messages?wait=60");
    for originals in [1, 0] {
        let senders = Vec::from_iter(
            (0..50).map(|n| nodes[n % 3].with("idempotency-key", ["k", "\"k\""][n % 2])),
        );
        let answers = join_all(senders.iter().map(|api| api.post(&path, "once"))).await;
        assert!(
            answers
                .iter()
                .all(|answer| answer.status == 200 && answer.json()["seq"] == 1)
        );
        let fresh = answers
            .iter()
            .filter(|answer| answer.header("idempotent-replayed") != "true");
        assert_eq!(fresh.count(), originals);
        nodes[0].crash().await;
        for node in &nodes {
            node.reaches(&session, "pending", json!(0)).await;
        }
    }
    assert_eq!(lines(nodes[0].workspace(&session).join("seen")), ["ran"]);

    let keyed = nodes[1].with("idempotency-key", "k");
    keyed
        .post(&path, "twice")
        .await
        .problem(409, "idempotency_key_reused");
    keyed
        .with("onelane-attr-a", "b")
        .post(&path, "once")
        .await
        .expect(409);
    assert_eq!(
        keyed.run(&nodes[2].session().await, "twice").await["seq"],
        1
    );
    nodes[2].delete(&session).await.expect(204);
    keyed.post(&path, "once").await.problem(410, "gone");
}

#[tokio::test]
async fn a_key_expires() {
    let node = Node::alone(&["--idempotency-ttl=1s"]).await;
    let (session, keyed) = (node.session().await, node.with("idempotency-key", "k"));
    let first = keyed.run(&session, "").await;
    let second = until("the key is free", async || {
        Some(keyed.run(&session, "").await).filter(|m| m["seq"] == 2)
    })
    .await;
    let time = |message: &Value| {
        text(&message["created_at"])
            .parse::<jiff::Timestamp>()
            .unwrap()
    };
    assert!(time(&second).as_millisecond() - time(&first).as_millisecond() >= 1000);
}

#[tokio::test]
async fn a_cloud_event_is_one_message_in_either_mode() {
    let node = Node::alone(&[]).await;
    let session = node.session().await;
    let structured = node.with(
        "content-type",
        "application/cloudevents+json; charset=utf-8",
    );
    let event = json!({"specversion": "1.0", "id": "1", "source": "/é", "type": "t", "count": 5, "data": {"a": 1}});
    let message = structured.run(&session, event.to_string()).await;
    assert_eq!(
        (&message["body"], &message["body_content_type"]),
        (&json!(r#"{"a":1}"#), &json!("application/json"))
    );
    let attributes =
        json!({"specversion": "1.0", "id": "1", "source": "/é", "type": "t", "count": "5"});
    assert_eq!(message["attributes"], attributes);

    let binary = node
        .with("ce-specversion", "1.0")
        .with("ce-id", "1")
        .with("ce-type", "t");
    assert_eq!(
        binary
            .with("ce-source", "/%C3%A9")
            .run(&session, r#"{"a": 1}"#)
            .await["seq"],
        1
    );
    assert_eq!(
        binary.with("ce-source", "/other").run(&session, "").await["seq"],
        2
    );
    let bytes =
        json!({"specversion": "1.0", "id": "2", "source": "/", "type": "t", "data_base64": "/w=="});
    assert_eq!(
        structured.run(&session, bytes.to_string()).await["body_base64"],
        "/w=="
    );

    let path = format!("{session}/messages");
    let problem = binary.post(&path, "").await.problem(400, "bad_request");
    assert!(text(&problem["detail"]).contains("source"));
    let batch = node.with("content-type", "application/cloudevents-batch+json");
    batch
        .post(&path, "[]")
        .await
        .problem(415, "unsupported_media_type");
}
