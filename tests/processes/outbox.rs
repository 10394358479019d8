//! What becomes of a relay's envelopes, and what an operator can do about them.

use crate::support::*;

const MESSAGES: &str = "/sessions/n/messages";
const METADATA: &str = "/sessions/n/metadata";

async fn succeeds(relay: &Relay, args: &[&str]) -> String {
    let (passed, output) = relay.outbox(args).await;
    assert!(passed, "{output}");
    output
}

#[tokio::test]
async fn conflicts_and_dead_letters_are_kept_whole_and_can_be_retried() {
    let mut node = Node::alone(&[]).await;
    node.with("idempotency-key", "used")
        .run("/sessions/n", "first")
        .await;
    let old = node.get(METADATA).await.header("etag").to_owned();
    node.put(METADATA, r#"{"by": "another"}"#).await.expect(200);
    node.kill().await;
    let relay = Relay::new(&[&node.url]).started().await;
    let stale = relay.with("if-match", &old);
    stale
        .put(METADATA, r#"{"by": "me", "v": 1}"#)
        .await
        .receipt();
    let write = stale
        .put(METADATA, r#"{"by": "me", "v": 2}"#)
        .await
        .receipt();
    let reused = relay
        .with("idempotency-key", "used")
        .post(MESSAGES, "second")
        .await
        .receipt();
    assert_eq!(
        relay
            .with("idempotency-key", "used")
            .post(MESSAGES, "second")
            .await
            .receipt(),
        reused
    );
    let unknown = relay.queue("/jobs?handler=missing", "").await;
    let (unwanted, aside) = (
        relay.queue(MESSAGES, "unwanted").await,
        relay.queue(MESSAGES, "aside").await,
    );
    relay.queue(MESSAGES, "last").await;
    succeeds(&relay, &["cancel", &unwanted]).await;
    succeeds(&relay, &["dead", &aside]).await;
    assert!(
        succeeds(&relay, &["status", "--json"])
            .await
            .contains(r#""pending":4"#)
    );

    node.start().await;
    succeeds(&relay, &["replay"]).await;
    let status = relay.drained().await;
    assert_eq!(
        (&status["conflicts"], &status["dead"]),
        (&json!(2), &json!(2))
    );
    let items = relay.envelopes().await;
    assert_eq!(
        column(&items, "status"),
        json!([
            "cancelled",
            "conflict",
            "conflict",
            "dead",
            "cancelled",
            "dead",
            "acked"
        ])
    );
    assert_eq!(
        (&items[0]["superseded_by"], &items[1]["body"]),
        (&json!(write), &json!(r#"{"by": "me", "v": 2}"#))
    );
    let shown = succeeds(&relay, &["dead"]).await;
    assert!(
        shown.contains("precondition_failed")
            && shown.contains("unknown_handler")
            && !shown.contains("last"),
        "{shown}"
    );
    assert!(
        !relay
            .outbox(&["retry", &text(&items[6]["outbox_id"])])
            .await
            .0
    );

    succeeds(&relay, &["cancel", &unknown]).await;
    succeeds(&relay, &["retry", &write, "--if-match", "*"]).await;
    succeeds(&relay, &["retry", "--all"]).await;
    let status = relay.drained().await;
    assert_eq!(
        (&status["conflicts"], &status["dead"]),
        (&json!(0), &json!(0))
    );
    assert_eq!(node.read(METADATA).await["v"], 2);
    assert_eq!(
        column(&node.history("/sessions/n").await, "body"),
        json!(["first", "last", "second", "aside"])
    );
}

#[tokio::test]
async fn an_envelope_that_may_have_arrived_is_not_sent_once_its_key_is_forgotten() {
    let node = Node::alone(&["--idempotency-ttl=1s"]).await;
    let line = Line::to(&node, Mode::DropsAnswers).await;
    let relay = Relay::new(&[&line.url]).started().await;
    relay
        .reaches("/relay/status", "upstream", json!("reachable"))
        .await;
    let doubtful = format!("/relay/outbox/{}", relay.queue(MESSAGES, "doubtful").await);
    line.set(Mode::BadGateway);
    assert_eq!(
        node.reaches(&format!("{MESSAGES}/1"), "body", json!("doubtful"))
            .await["seq"],
        1
    );
    relay
        .reaches("/relay/status", "upstream", json!("unreachable"))
        .await;
    relay.queue(MESSAGES, "never sent").await;
    until_true("both are older than any key", async || {
        relay.read("/relay/status").await["oldest_pending_seconds"].as_f64() > Some(3.0)
    })
    .await;
    line.set(Mode::Open);
    relay.drained().await;
    assert_eq!(relay.read(&doubtful).await["error"]["code"], "key_expired");
    assert_eq!(
        column(&node.history("/sessions/n").await, "body"),
        json!(["doubtful", "never sent"])
    );
}

#[tokio::test]
async fn an_export_is_imported_once_however_it_was_saved_and_however_often() {
    let mut node = Node::alone(&[]).await;
    node.kill().await;
    let (source, target) = (
        Relay::new(&[&Relay::nowhere()]).started().await,
        Relay::new(&[&node.url]).started().await,
    );
    source.queue(MESSAGES, "é").await;
    source
        .with("onelane-attr-user", "zoë")
        .post(MESSAGES, [0xff, 0])
        .await
        .receipt();
    let file = source
        .scratch
        .path()
        .join("export.jsonl")
        .display()
        .to_string();
    succeeds(&source, &["export", &file]).await;
    let export = std::fs::read_to_string(&file).unwrap();

    for (bad, cause) in [
        (format!("{export}{{"), "line 3"),
        (
            export.replace("/messages", "/move"),
            "line 1: it is not a message",
        ),
        (
            export.replace(r#""outbox_id":""#, r#""outbox_id":"../"#),
            "outbox_id",
        ),
        (
            export.replace("onelane-attr-user", "onelane-attr-password"),
            "line 2: its header",
        ),
    ] {
        std::fs::write(&file, bad).unwrap();
        let (passed, output) = target.outbox(&["import", &file]).await;
        assert!(!passed && output.contains(cause), "{output}");
    }
    let utf16 = format!("\u{feff}{}", export.replace('\n', "\r\n"));
    std::fs::write(
        &file,
        Vec::from_iter(utf16.encode_utf16().flat_map(u16::to_le_bytes)),
    )
    .unwrap();
    for imported in [2, 0] {
        assert!(
            succeeds(&target, &["import", &file, "--json"])
                .await
                .contains(&format!(r#""imported":{imported}"#))
        );
    }
    node.start().await;
    target.drained().await;
    let third = Relay::new(&[&node.url]).started().await;
    succeeds(&third, &["import", &file]).await;
    third.drained().await;
    let history = node.history("/sessions/n").await;
    assert_eq!(
        (column(&history, "body"), &history[1]["attributes"]),
        (json!(["é", null]), &json!({"user": "zoë"}))
    );
}

#[tokio::test]
async fn the_outbox_is_bounded_and_makes_room_by_pruning_what_was_acknowledged() {
    let mut node = Node::alone(&[]).await;
    node.kill().await;
    let mut relay = Relay::new(&[&node.url]);
    relay.args.push("--max-outbox=12KiB".to_owned());
    assert!(relay.start().await);
    for round in ["a", "b"] {
        for _ in 0..3 {
            relay.queue(MESSAGES, round).await;
        }
        assert_eq!(
            relay
                .post(MESSAGES, "too many")
                .await
                .problem(507, "outbox_full")["accepted"],
            "no"
        );
        assert_eq!(
            column(&relay.envelopes().await, "body"),
            json!([round, round, round])
        );
        node.start().await;
        relay.drained().await;
        node.kill().await;
    }
}

#[tokio::test]
async fn a_damaged_outbox_is_reported_and_left_as_it_is() {
    let mut relay = Relay::new(&[&Relay::nowhere()]).started().await;
    let id = relay.queue(MESSAGES, "precious").await;
    let mut second = Relay::new(&[&Relay::nowhere()]);
    second.data.clone_from(&relay.data);
    assert!(!second.start().await && second.log().contains("in use by another relay"));
    relay.kill();
    let envelope = relay.data.join("envelopes").join(&id);
    for (path, from, to, cause) in [
        (&envelope, "precious", "previous", &*id),
        (&relay.data.join("relay.json"), "1", "2", "newer onelane"),
    ] {
        let whole = std::fs::read_to_string(path).unwrap();
        std::fs::write(path, whole.replace(from, to)).unwrap();
        assert!(
            !relay.start().await && relay.log().contains(cause),
            "{}",
            relay.log()
        );
        assert_eq!(
            std::fs::read_to_string(path).unwrap(),
            whole.replace(from, to)
        );
        std::fs::write(path, whole).unwrap();
    }
    assert!(relay.start().await);
    assert_eq!(
        column(&relay.envelopes().await, "body"),
        json!(["precious"])
    );
}

#[tokio::test]
async fn an_envelope_damaged_while_the_relay_runs_is_named_and_can_be_given_up() {
    let relay = Relay::new(&[&Relay::nowhere()]).started().await;
    let damaged = relay.queue(MESSAGES, "first").await;
    relay.queue(MESSAGES, "second").await;
    std::fs::write(relay.data.join("envelopes").join(&damaged), "rubbish\n").unwrap();
    assert_eq!(relay.envelopes().await[0]["error"]["code"], "damaged");
    assert!(succeeds(&relay, &["list"]).await.contains("damaged"));
    let (passed, refusal) = relay.outbox(&["export"]).await;
    assert!(
        !passed && refusal.contains(&format!("envelopes/{damaged}")),
        "{refusal}"
    );
    succeeds(&relay, &["cancel", &damaged]).await;
    assert!(succeeds(&relay, &["export"]).await.contains("second"));
}
