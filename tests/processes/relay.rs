//! What callers see through a relay, online and offline.

use std::os::unix::fs::PermissionsExt;

use axum::http::StatusCode;

use crate::support::*;

const MESSAGES: &str = "/sessions/n/messages";

#[tokio::test]
async fn online_everything_passes_through_the_upstream_that_answers() {
    let node = Node::alone(&SHELL).await;
    let silent = Line::to(&node, Mode::Hangs).await;
    let relay = Relay::new(&[&Relay::nowhere(), &silent.url, &node.url])
        .started()
        .await;
    relay
        .reaches("/relay/status", "upstream", json!("reachable"))
        .await;
    assert_eq!(
        relay.run("/sessions/n", "sleep 4; echo slow").await["result"],
        "slow\n"
    );
    let file = vec![7; 5_000_000];
    relay
        .put("/sessions/n/files/a%20b", &file)
        .await
        .expect(201);
    assert!(relay.get("/sessions/n/files/a%20b").await.body == file);
    assert_eq!(
        relay
            .with("range", "bytes=0-9")
            .get("/sessions/n/files/a%20b")
            .await
            .expect(206)
            .body
            .len(),
        10
    );

    let message = relay
        .submit("/sessions/n", format!("echo live; {AWAIT_GO}"))
        .await;
    let mut events = relay.events("/sessions/n/events?seq=2").await;
    assert_eq!(events.next_of("output").await["text"], "live\n");
    relay
        .post(&format!("{MESSAGES}?on_busy=reject"), "")
        .await
        .problem(409, "busy");
    node.go(&message);
    events.next_of("completed").await;
    relay.get("/sessions/none").await.problem(404, "not_found");
    relay
        .with("origin", "http://example.com")
        .get("/sessions")
        .await
        .problem(403, "forbidden");
    assert_eq!(relay.envelopes().await, json!([]));
}

#[tokio::test]
async fn a_message_or_result_at_the_limit_passes_and_one_over_is_refused() {
    let node = Node::alone(&[
        "--max-message=2MiB",
        "--max-result=2MiB",
        "--exec",
        r#"head -c "$(($(wc -c) + ONELANE_SEQ - 1))" /dev/zero"#,
    ])
    .await;
    let (relay, limit) = (Relay::new(&[&node.url]).started().await, 2 << 20);
    relay
        .post(MESSAGES, vec![b'x'; limit + 1])
        .await
        .problem(413, "too_large");
    assert_eq!(
        relay.run("/sessions/n", vec![b'x'; limit]).await["result_size"],
        limit
    );
    assert_eq!(
        relay.get(&format!("{MESSAGES}/1/result")).await.body.len(),
        limit
    );
    assert_eq!(
        relay.run("/sessions/n", vec![b'x'; limit]).await["error_code"],
        "too_large"
    );
    assert_eq!(
        relay.run("/sessions/n", vec![b'x'; limit - 3]).await["result_size"],
        limit - 1
    );
}

#[tokio::test]
async fn whatever_the_outage_each_write_arrives_once_and_in_order() {
    let node = Node::alone(&[]).await;
    for mode in [Mode::Hangs, Mode::BadGateway, Mode::DropsAnswers] {
        let session = node.session().await;
        let (messages, metadata) = (format!("{session}/messages"), format!("{session}/metadata"));
        let tag = node.get(&metadata).await.header("etag").to_owned();
        let line = Line::to(&node, mode).await;
        let mut relay = Relay::new(&[&line.url]).started().await;
        relay
            .with("if-match", &tag)
            .put(&metadata, r#"{"v": 1}"#)
            .await
            .receipt();
        for body in ["1", "2", "3"] {
            relay.queue(&format!("{messages}?wait=60s"), body).await;
        }
        relay.queue("/jobs", &format!("{mode:?}")).await;
        if mode == Mode::DropsAnswers {
            node.reaches(&metadata, "v", json!(1)).await;
        }
        assert!(relay.start().await);
        line.set(Mode::Open);
        relay.post(&messages, "4").await.expect(202);

        let status = relay.drained().await;
        assert_eq!(
            (&status["conflicts"], &status["dead"]),
            (&json!(0), &json!(0)),
            "{mode:?}"
        );
        assert_eq!(
            column(&node.history(&session).await, "body"),
            json!(["1", "2", "3", "4"])
        );
        assert_eq!(node.read(&metadata).await, json!({"v": 1}));
        until_true("it says so", async || {
            relay.log().contains("the backlog has cleared")
        })
        .await;
    }
    assert_eq!(
        column(&node.all("/cluster/jobs").await, "body"),
        json!(["DropsAnswers", "BadGateway", "Hangs"])
    );
}

#[tokio::test]
async fn a_stuck_session_holds_up_no_other_and_nothing_overtakes_under_its_other_address() {
    let [a, mut b] = cluster(&[]).await;
    let by_id = format!(
        "/sessions/{}/messages",
        text(&b.run("/sessions/n", "0").await["session"])
    );
    let relay = Relay::new(&[&a.url]).started().await;
    b.kill().await;
    for (path, body) in [
        (MESSAGES, "1"),
        (&by_id, "2"),
        (&by_id, "3"),
        (MESSAGES, "4"),
    ] {
        relay.queue(path, body).await;
    }
    relay
        .delete("/sessions/n")
        .await
        .problem(503, "not_queueable");
    relay
        .post("/sessions/other/messages", "free")
        .await
        .expect(202);
    until_true("the other session has run", async || {
        a.get("/sessions/other/messages/1").await.status == 200
    })
    .await;
    b.start().await;
    relay.drained().await;
    assert_eq!(
        column(&a.history("/sessions/n").await, "body"),
        json!(["0", "1", "2", "3", "4"])
    );
}

#[tokio::test]
async fn offline_what_cannot_be_kept_is_refused_and_no_secret_reaches_the_disk() {
    let mut node = Node::alone(&[]).await;
    let relay = Relay::new(&[&node.url]).started().await;
    relay
        .run("/sessions/n", r#"{"api_key": "online is fine"}"#)
        .await;
    assert_eq!(relay.read("/sessions").await["items"][0]["stale"], false);
    node.kill().await;

    let listing = relay.read("/sessions").await;
    assert_eq!(
        (&listing["stale"], &listing["items"][0]["stale"]),
        (&json!(true), &json!(true))
    );
    relay
        .get("/sessions/n")
        .await
        .problem(503, "upstream_unreachable");
    let (large, attribute) = (
        "x".repeat((1 << 20) + 1),
        relay.with("onelane-attr-api-key", "hunter2"),
    );
    for (answer, reason) in [
        (
            relay
                .post(MESSAGES, r#"{"a": [{"Password": "hunter2"}]}"#)
                .await,
            "a[0].Password",
        ),
        (attribute.post(MESSAGES, "").await, "onelane-attr-api-key"),
        (
            relay
                .post(&format!("{MESSAGES}?on_busy=interrupt"), "")
                .await,
            "on_busy",
        ),
        (relay.post("/jobs", &large).await, "1 MiB"),
        (relay.put("/sessions/n/metadata", "{}").await, "If-Match"),
        (relay.post("/sessions", "").await, "only messages"),
    ] {
        let problem = answer.problem(503, "not_queueable");
        assert!(
            text(&problem["detail"]).contains(reason) && problem["accepted"] == "no",
            "{problem}"
        );
    }
    let caller = relay
        .with("authorization", "Bearer hunter2")
        .with("cookie", "id=hunter2")
        .with("x-other", "hunter2");
    caller
        .post(&format!("{MESSAGES}?token=hunter2"), r#"{"max_tokens": 5}"#)
        .await
        .receipt();
    relay.queue("/jobs", &large[1..]).await;
    assert!(
        relay.stored().contains("max_tokens")
            && !(relay.stored() + &relay.log()).contains("hunter2")
    );
    let file = std::fs::read_dir(relay.data.join("envelopes"))
        .unwrap()
        .next()
        .unwrap()
        .unwrap();
    let modes = [relay.data.clone(), file.path()]
        .map(|path| path.metadata().unwrap().permissions().mode() & 0o777);
    assert_eq!(modes, [0o700, 0o600]);
    let metrics = String::from_utf8(relay.get("/metrics").await.body.into()).unwrap();
    assert!(
        metrics.contains("\nonelane_relay_pending 2\n")
            && metrics.contains(r#"requests_total{outcome="queued"} 2"#),
        "{metrics}"
    );
}

#[tokio::test]
async fn a_refused_token_pauses_replay_until_the_relay_has_the_right_one() {
    let mut node = Node::new("a", &[])
        .with_env("ONELANE_TOKEN", "right")
        .started()
        .await;
    let mut relay = Relay::new(&[&node.url]);
    relay.token = Some("wrong");
    assert!(relay.start().await);
    relay
        .get("/relay/status")
        .await
        .problem(401, "unauthorized");
    node.kill().await;
    let caller = relay.with("authorization", "Bearer wrong");
    caller.post(MESSAGES, "kept").await.receipt();
    node.start().await;
    let status = caller
        .reaches("/relay/status", "upstream", json!("unauthorized"))
        .await;
    assert!(status["pending"] == 1 && text(&status["paused"]).contains("ONELANE_TOKEN"));
    assert!(relay.log().contains("replay is paused"));

    relay.token = Some("right");
    assert!(relay.start().await);
    relay
        .with("authorization", "Bearer right")
        .reaches(&format!("{MESSAGES}/1"), "result", json!("kept"))
        .await;
}

#[tokio::test]
async fn a_success_that_is_not_a_nodes_acknowledges_nothing() {
    let portal = Mock::start(async |_, _| (StatusCode::OK, r#"{"please": "sign in"}"#)).await;
    let relay = Relay::new(&[&portal.url]).started().await;
    let envelope = format!("/relay/outbox/{}", relay.queue(MESSAGES, "").await);
    until_true("it has been tried again", async || {
        relay.read(&envelope).await["attempts"].as_u64() > Some(3)
    })
    .await;
    let keys = Vec::from_iter(
        portal
            .seen()
            .iter()
            .filter_map(|request| request.headers().get("idempotency-key").cloned()),
    );
    assert!(keys.len() >= 3 && keys.iter().all(|key| *key == keys[0]));
}

#[tokio::test]
async fn the_commands_and_the_client_tell_a_receipt_from_an_acceptance() {
    use onelane::client::{Client, Error, Outgoing};
    let relay = Relay::new(&[&Relay::nowhere()]).started().await;
    for args in [
        &["send", "n", "hi"][..],
        &["run", "hi"],
        &["run", "hi", "--no-wait", "--json"],
    ] {
        let output = onelane()
            .args(args)
            .args(["--url", &relay.url])
            .output()
            .unwrap();
        assert_eq!(output.status.code(), Some(3));
        assert!(String::from_utf8_lossy(&output.stderr).contains("queued by the relay"));
        assert_eq!(
            String::from_utf8_lossy(&output.stdout).contains("outbox_id"),
            args.contains(&"--json")
        );
    }
    let sent = Client::new([&relay.url])
        .unwrap()
        .send("n", &Outgoing::text("hi"))
        .await;
    let Err(Error::Queued(receipt)) = sent else {
        panic!("{sent:?}")
    };
    assert_eq!(
        relay.envelopes().await[3]["idempotency_key"],
        receipt.idempotency_key
    );
}

#[tokio::test]
async fn what_answers_in_a_nodes_place_settles_nothing() {
    let mut node = Node::alone(&[]).await;
    for (status, body) in [
        (StatusCode::OK, r#"{"ok": true}"#),
        (StatusCode::NOT_FOUND, "404 page not found"),
    ] {
        let session = node.session().await;
        node.kill().await;
        let stranger = Mock::start(move |_, _| async move { (status, body) }).await;
        let relay = Relay::new(&[&stranger.url, &node.url]).started().await;
        for body in ["1", "2"] {
            relay.queue(&format!("{session}/messages"), body).await;
        }
        node.start().await;
        relay.drained().await;
        assert_eq!(
            column(&node.history(&session).await, "body"),
            json!(["1", "2"])
        );
    }
}

#[tokio::test]
async fn behind_a_silent_upstream_the_last_metadata_write_wins() {
    let node = Node::alone(&[]).await;
    let metadata = format!("{}/metadata", node.session().await);
    let tag = node.get(&metadata).await.header("etag").to_owned();
    let line = Line::to(&node, Mode::Hangs).await;
    let relay = Relay::new(&[&line.url]).started().await;
    for version in 0..3 {
        relay
            .with("if-match", &tag)
            .put(&metadata, json!({"v": version}).to_string())
            .await
            .receipt();
    }
    line.set(Mode::Open);
    assert_eq!(relay.drained().await["conflicts"], 0);
    assert_eq!(node.read(&metadata).await, json!({"v": 2}));
}

#[tokio::test]
async fn a_stale_listing_is_shown_only_to_the_token_that_fetched_it() {
    let mut node = Node::new("a", &[])
        .with_env("ONELANE_TOKEN", "the-token-of-the-cluster")
        .started()
        .await;
    let relay = Relay::new(&[&node.url]).started().await;
    let caller = relay.with("authorization", "Bearer the-token-of-the-cluster");
    caller.read("/sessions").await;
    node.kill().await;
    assert_eq!(caller.read("/sessions").await["stale"], true);
    relay
        .get("/sessions")
        .await
        .problem(503, "upstream_unreachable");
}
