//! History length, idle expiry, and disk space.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::support::*;

#[tokio::test]
async fn history_is_cut_to_its_length_and_the_state_stays() {
    let node = Node::alone(&[SHELL[0], SHELL[1], "--keep-messages=2"]).await;
    let (session, keyed) = (node.session().await, node.with("idempotency-key", "k"));
    let first = format!("{AWAIT_GO}; printf kept > $ONELANE_STATE_FILE");
    keyed.submit(&session, &first).await;
    for _ in 0..4 {
        node.submit(&session, "echo $ONELANE_SEQ").await;
    }
    node.go(&session);
    until_true("it is cut", async || {
        column(&node.history(&session).await, "seq") == json!([4, 5])
    })
    .await;
    node.get(&format!("{session}/messages/1"))
        .await
        .problem(410, "gone");
    keyed
        .post(&format!("{session}/messages"), &first)
        .await
        .problem(410, "gone");
    assert_eq!(
        node.events(&format!("{session}/events"))
            .await
            .next_of("output")
            .await["text"],
        "4\n"
    );
    let next = node.run(&session, "cat $ONELANE_STATE_FILE").await;
    assert_eq!((&next["seq"], &next["result"]), (&json!(6), &json!("kept")));
}

#[tokio::test]
async fn an_idle_session_expires_and_a_working_one_does_not() {
    let node = Node::alone(&[SHELL[0], SHELL[1], "--idle-expiry=3s"]).await;
    let working = node.session().await;
    node.submit(&working, AWAIT_GO).await;
    let idle = node.session().await;
    node.put(&format!("{idle}/files/f"), "").await.expect(201);
    until_true("its workspace goes", async || {
        !node.workspace(&idle).exists()
    })
    .await;
    node.get(&idle).await.problem(404, "not_found");
    node.get(&working).await.expect(200);
}

fn disk_use(path: &Path) -> u64 {
    let inside = std::fs::read_dir(path).into_iter().flatten().flatten();
    let own = path
        .metadata()
        .map_or(0, |metadata| metadata.blocks() * 512);
    own + inside.map(|entry| disk_use(&entry.path())).sum::<u64>()
}

#[tokio::test]
async fn deleted_and_pruned_history_give_their_disk_space_back() {
    for pruned in [false, true] {
        let mut node = Node::alone(&[]).await;
        let (session, mut body) = (node.session().await, vec![0; 4 << 20]);
        for _ in 0..30 {
            rand::fill(&mut body[..]);
            node.submit(&session, &body).await;
        }
        node.run(&session, "last").await;
        assert!(disk_use(&node.data) > 240 << 20);
        if pruned {
            node.args.push("--keep-messages=1".into());
            node.crash().await;
            node.run(&session, "last").await;
        } else {
            node.delete(&session).await.expect(204);
        }
        // What stays is the engine's journal.
        until_true("the space is back", async || {
            disk_use(&node.data) < 70 << 20
        })
        .await;
    }
}
