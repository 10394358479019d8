//! Data that released versions stored opens whole. `tests/formats/README.md` says what it holds.

use crate::support::*;

fn released(name: &str) -> String {
    format!("{}/tests/formats/1/{name}", env!("CARGO_MANIFEST_DIR"))
}

fn unpack(name: &str, into: &std::path::Path) {
    std::fs::create_dir(into).unwrap();
    let mut tar = std::process::Command::new("tar");
    assert!(
        tar.args(["-xzf", &released(name), "-C"])
            .arg(into)
            .status()
            .unwrap()
            .success()
    );
}

async fn is_whole(node: &Node) {
    node.go(&format!(
        "/sessions/{}",
        text(&node.read("/sessions/kept").await["id"])
    ));
    assert_eq!(
        node.insist("/sessions/kept", r#"cat "$ONELANE_STATE_FILE" note"#)
            .await["result"],
        "7\nuploaded"
    );
    let history = node.history("/sessions/kept").await;
    assert_eq!(
        column(&history, "status"),
        json!([
            "completed",
            "failed",
            "completed",
            "cancelled",
            "completed",
            "completed"
        ])
    );
    assert_eq!(
        (
            &history[0]["result"],
            &history[0]["attributes"],
            &history[1]["error_code"]
        ),
        (&json!("7\n"), &json!({"user": "é"}), &json!("handler"))
    );
    let session = node.read("/sessions/kept").await;
    assert_eq!(
        (&session["title"], &session["metadata"]),
        (&json!("renamed"), &json!({"v": 1}))
    );
    assert_eq!(
        column(
            &node
                .events("/sessions/kept/events?seq=1")
                .await
                .rest()
                .await,
            "event"
        ),
        json!(["accepted", "started", "output", "completed"])
    );
    assert_eq!(
        column(&node.all("/sessions").await, "name"),
        json!([null, "kept"])
    );
    node.get("/sessions/deleted")
        .await
        .problem(404, "not_found");
}

#[tokio::test]
async fn data_directories_and_a_backup_of_format_1_open() {
    for store in ["fjall", "sled"] {
        let node = Node::new("a", &[SHELL[0], SHELL[1], "--store", store]);
        unpack(&format!("{store}.tar.gz"), &node.data);
        is_whole(&node.started().await).await;
    }
    let node = Node::new("a", &SHELL);
    assert!(node.offline(&["restore", &released("backup.tar")]).await.0);
    let node = node.started().await;
    node.reaches("/sessions/kept", "stale", json!(false)).await;
    is_whole(&node).await;
}

#[tokio::test]
async fn an_outbox_and_an_export_of_format_1_open() {
    let (opened, imported) = (
        Relay::new(&[&Relay::nowhere()]),
        Relay::new(&[&Relay::nowhere()]).started().await,
    );
    unpack("outbox.tar.gz", &opened.data);
    assert!(
        imported
            .outbox(&["import", &released("export.jsonl")])
            .await
            .0
    );
    for relay in [opened.started().await, imported] {
        let envelopes = relay.envelopes().await;
        assert_eq!(
            column(&envelopes, "status"),
            json!(["queued", "queued", "dead"])
        );
        assert_eq!(
            column(&envelopes, "body"),
            json!(["hello", r#"{"v": 2}"#, null])
        );
    }
}
