//! Server-sent events.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::support::*;

#[tokio::test]
async fn ten_thousand_chunks_arrive_whole_through_reconnects_to_other_nodes() {
    let nodes: [Node; 3] = cluster(&SHELL).await;
    let session = nodes[0].session().await;
    // Every write ends in the middle of a character, and some pauses let a batch end there too.
    let script = r#"for n in $(seq 10000); do
        printf '%s\342\202' $n; [ $((n % 200)) = 0 ] && sleep 0.04; printf '\254'; done"#;
    nodes[1].submit(&session, script).await;
    let (mut joined, mut last_id, mut connections) = (String::new(), String::new(), 0);
    let mut random = StdRng::seed_from_u64(15);
    'stream: loop {
        connections += 1;
        let node = nodes[connections % 3].with("last-event-id", &last_id);
        let mut events = node.events(&format!("{session}/events?seq=1")).await;
        for _ in 0..random.random_range(1..4) {
            let event = events.next().await.unwrap();
            last_id = text(&event["id"]);
            match event["event"].as_str().unwrap() {
                "output" => joined += &text(&event["text"]),
                "completed" => break 'stream,
                _ => {}
            }
        }
    }
    assert!(joined == String::from_iter((1..=10_000).map(|n| format!("{n}€"))));
    assert!(
        nodes[2]
            .get(&format!("{session}/messages/1/result"))
            .await
            .body
            == joined
    );
    assert!(connections > 3);
    let finished = nodes[1].with("last-event-id", &last_id);
    finished
        .get(&format!("{session}/events?seq=1"))
        .await
        .expect(204);
}

#[tokio::test]
async fn a_stream_ends_with_its_owner_and_resumes_with_the_new_attempt() {
    let [mut a, b] = cluster(&[SHELL[0], SHELL[1], "--retry-backoff=0"]).await;
    let session = a.session().await;
    b.submit(&session, format!("printf try$ONELANE_ATTEMPT; {AWAIT_GO}"))
        .await;
    let path = format!("{session}/events?seq=1");
    let mut events = b.events(&path).await;
    let live = events.next_of("output").await;
    assert_eq!(live["text"], "try1");
    a.kill().await;
    assert_eq!(events.rest().await, json!([]));

    a.start().await;
    a.go(&session);
    b.reaches(&session, "owner", json!("a")).await;
    let rest = b
        .with("last-event-id", &text(&live["id"]))
        .events(&path)
        .await
        .rest()
        .await;
    assert_eq!(
        column(&rest, "event"),
        json!(["requeued", "started", "output", "completed"])
    );
    assert_eq!(column(&rest, "attempt"), json!([1, 2, 2, 2]));
}

#[tokio::test]
async fn the_stream_is_the_audit_trail_and_keeps_alive_when_idle() {
    let node = Node::alone(&SHELL).await;
    let session = node.session().await;
    node.run(&session, "printf '\\377'").await;
    node.run(&session, "echo why >&2; false").await;
    let mut events = node.events(&format!("{session}/events")).await;
    let mut trail = Vec::new();
    for _ in 0..8 {
        trail.push(events.next().await.unwrap());
    }
    let trail = Value::from(trail);
    let kinds = [
        "accepted",
        "started",
        "output",
        "completed",
        "accepted",
        "started",
        "progress",
        "failed",
    ];
    assert_eq!(column(&trail, "event"), json!(kinds));
    assert_eq!(column(&trail, "seq"), json!([1, 1, 1, 1, 2, 2, 2, 2]));
    assert_eq!(
        (&trail[2]["base64"], &trail[7]["error"]),
        (&json!("/w=="), &json!("why"))
    );
    assert_eq!(events.block().await.unwrap(), ": keep-alive\n\n");
    node.delete(&session).await.expect(204);
    assert_eq!(events.rest().await, json!([]));
}

#[tokio::test]
async fn a_reader_that_does_not_read_holds_nothing_up_and_misses_nothing() {
    let [a, b] = cluster(&SHELL).await;
    let session = a.session().await;
    b.submit(
        &session,
        format!("{AWAIT_GO}; head -c 20000000 /dev/zero | tr '\\0' x"),
    )
    .await;
    let stalled = b.events(&format!("{session}/events?seq=1")).await;
    a.go(&session);
    assert_eq!(b.run(&session, "echo next").await["result"], "next\n");
    let texts = column(&stalled.rest().await, "text");
    let lengths = texts
        .as_array()
        .unwrap()
        .iter()
        .filter_map(|text| Some(text.as_str()?.len()));
    assert_eq!(lengths.sum::<usize>(), 20_000_000);
}
