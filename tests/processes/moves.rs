//! Moving sessions, and draining nodes.

use std::time::Duration;

use futures_util::future::join_all;

use crate::support::*;

async fn relocate(via: &Api, session: &str, to: &str) -> Value {
    let moved = via
        .post(&format!("{session}/move"), json!({"to": to}).to_string())
        .await;
    moved.expect(200).json()
}

const BUILD: &str = r#"mkdir -p "d é/empty" ro && echo text > "d é/f" && echo 'echo ran' > run && chmod 751 run &&
    ln -s "d é/f" link && ln -s /nowhere//x dangling && head -c 9000000 /dev/urandom > ro/big && chmod 500 ro &&
    echo long > $(printf 'n%.0s' $(seq 200)) && touch -d '2001-02-03 04:05:06.789' run "d é" &&
    echo 7 > "$ONELANE_STATE_FILE""#;
const DESCRIBE: &str =
    r#"find . -printf '%p %y %m %T@ %l\n' | sort; cksum ro/big; ./run; cat "$ONELANE_STATE_FILE""#;

#[tokio::test]
async fn a_session_moves_with_everything_and_keeps_its_id() {
    let [a, b, c] = cluster(&[SHELL[0], SHELL[1], "--copies=1"]).await;
    let session = a
        .session_with(json!({"name": "n", "metadata": {"k": 1}}))
        .await;
    let keyed = c.with("idempotency-key", "k");
    assert_eq!(keyed.run(&session, BUILD).await["status"], "completed");
    let before = a.run(&session, DESCRIBE).await["result"].clone();
    let tag = a
        .get(&format!("{session}/metadata"))
        .await
        .header("etag")
        .to_owned();
    let mut events = c.events(&format!("{session}/events")).await;

    let moved = relocate(&c, "/sessions/n", "b").await;
    assert_eq!(
        (&moved["owner"], &moved["epoch"], &moved["workspace_lost"]),
        (&json!("b"), &json!(2), &json!(false))
    );
    assert_eq!(format!("/sessions/{}", text(&moved["id"])), session);
    assert!(!a.workspace(&session).exists());
    let after = a.run(&session, DESCRIBE).await;
    assert_eq!(
        (&after["result"], &after["owner"], &after["seq"]),
        (&before, &json!("b"), &json!(3))
    );
    assert_eq!(keyed.run(&session, BUILD).await["seq"], 1);
    c.with("if-match", &tag)
        .put(&format!("{session}/metadata"), "{}")
        .await
        .expect(200);
    let event = events.next_of("moved").await;
    assert_eq!(
        (&event["from"], &event["to"], &event["reason"]),
        (&json!("a"), &json!("b"), &json!("move"))
    );
    assert_eq!(events.next_of("completed").await["seq"], 3);

    assert_eq!(relocate(&a, &session, "b").await["epoch"], 2);
    assert!(c.command(&["sessions", "move", "n", "a"]).await.0);
    assert_eq!(b.run(&session, DESCRIBE).await["result"], before);
    assert_eq!(column(&c.all("/sessions").await, "owner"), json!(["a"]));
    a.post(&format!("{session}/move"), r#"{"to": "z"}"#)
        .await
        .problem(400, "unknown_node");
    a.delete(&session).await.expect(204);
}

#[tokio::test]
async fn a_move_waits_for_the_running_attempt_and_takes_the_queue_along() {
    let [a, b] = cluster(&SHELL).await;
    let session = a.session().await;
    let running = a
        .submit(&session, format!("{AWAIT_GO}; echo $ONELANE_NODE"))
        .await;
    let queued = a.submit(&session, "echo $ONELANE_NODE").await;
    let second_request = async {
        // Whichever of two requests comes second shows that the first has begun.
        let path = format!("{session}/move");
        let request = async || {
            let answer = b.post(&path, r#"{"to": "b"}"#).await;
            if answer.status == 409 {
                a.go(&session);
            }
            answer.status
        };
        tokio::join!(request(), request())
    };
    let (statuses, waited) = tokio::join!(second_request, a.finished(&queued));
    assert!(matches!(statuses, (200, 409) | (409, 200)), "{statuses:?}");
    assert_eq!(
        (&b.read(&running).await["result"], &waited["result"]),
        (&json!("a\n"), &json!("b\n"))
    );
}

#[tokio::test]
async fn deleting_a_session_ends_the_move_that_waits_for_its_attempt() {
    let [a, b] = cluster(&SHELL).await;
    let session = a.session().await;
    let running = a.submit(&session, AWAIT_GO).await;
    a.reaches(&running, "status", json!("processing")).await;
    let path = format!("{session}/move");
    let request = async || {
        let answer = b.post(&path, r#"{"to": "b"}"#).await;
        if answer.status == 409 {
            b.delete(&session).await.expect(204);
        }
        answer.status
    };
    let statuses = tokio::join!(request(), request());
    assert!(matches!(statuses, (404, 409) | (409, 404)), "{statuses:?}");
    b.post("/cluster/nodes/a/drain?wait=30s", "")
        .await
        .expect(200);
}

#[tokio::test]
async fn a_move_by_name_that_races_a_deletion_blames_no_node() {
    let [a, b] = cluster(&[]).await;
    for delay in 0..30 {
        let (name, path) = (format!("n{delay}"), format!("/sessions/n{delay}/move"));
        let session = a.session_with(json!({"name": name})).await;
        let delete = async {
            tokio::time::sleep(Duration::from_millis(2 * delay)).await;
            b.delete(&session).await
        };
        let (moved, _) = tokio::join!(a.post(&path, r#"{"to": "b"}"#), delete);
        assert!(matches!(moved.status, 200 | 404), "{}", moved.json());
    }
}

#[tokio::test]
async fn submits_during_moves_all_succeed_in_order() {
    let nodes: [Node; 3] = cluster(&COUNTER).await;
    let session = nodes[0].session().await;
    let moving = std::cell::Cell::new(true);
    let moves = async {
        for to in ["b", "c", "a", "c", "b", "a"] {
            assert_eq!(relocate(&nodes[1], &session, to).await["owner"], to);
        }
        moving.set(false);
    };
    let submit = async |node: &Node| {
        while moving.get() {
            let message = node.run(&session, "").await;
            assert_eq!(message["result"], message["seq"].to_string());
        }
    };
    tokio::join!(moves, join_all(nodes.iter().map(submit)));
}

#[tokio::test]
async fn killing_either_side_of_a_move_leaves_one_owner_with_everything() {
    let [mut a, mut b, c] = cluster(&[]).await;
    let session = a.session().await;
    c.put(&format!("{session}/files/f"), vec![7; 2_000_000])
        .await
        .expect(201);
    for round in 0..8 {
        let owner = c.insist(&session, &round.to_string()).await["owner"].clone();
        let (path, to) = (
            format!("{session}/move"),
            json!({"to": if owner == "a" { "b" } else { "a" }}),
        );
        let victim = if round % 2 == 0 { &mut a } else { &mut b };
        let crash = async {
            // Not a wait for anything: it only varies the step at which the crash comes.
            tokio::time::sleep(Duration::from_millis(round * 15)).await;
            victim.crash().await;
        };
        tokio::join!(c.post(&path, to.to_string()), crash);
        converged(&[&a, &b, &c]).await;
    }
    assert_eq!(c.insist(&session, "last").await["seq"], 9);
    assert!(a.get(&format!("{session}/files/f")).await.expect(200).body == vec![7; 2_000_000]);
    let owner = c.read(&session).await["owner"].clone();
    for node in [&a, &b] {
        assert_eq!(
            node.reaches(&session, "stale", json!(false)).await["owner"],
            owner
        );
    }
}

#[tokio::test]
async fn a_session_runs_in_one_place_while_nodes_join_and_drain() {
    let [mut a, b] = cluster(&SHELL).await;
    let log = b.scratch.path().join("runs");
    let script = |wait: &str| {
        format!(
            "echo begin $ONELANE_NODE >> {0}; {wait}; echo end >> {0}",
            log.display()
        )
    };
    let (session, idle) = (a.session().await, a.session().await);
    a.put(&format!("{idle}/files/f"), "kept").await.expect(201);
    let mut jobs = Vec::new();
    for _ in 0..4 {
        jobs.push(format!(
            "/jobs/{}",
            text(&a.post("/jobs?wait=60s", "echo job").await.json()["id"])
        ));
    }
    let deleted = jobs.drain(..2).collect::<Vec<_>>();
    for job in &deleted {
        a.delete(job).await.expect(204);
    }
    a.submit(&session, script(AWAIT_GO)).await;
    let queued = a.submit(&session, script("true")).await;
    until_true("it runs", async || !lines(&log).is_empty()).await;

    let c = Node::new("c", &SHELL).seeded(&b).started().await;
    c.formed(3, 3).await;
    b.delete("/cluster/nodes/a?force=true")
        .await
        .problem(409, "conflict");
    c.post("/cluster/nodes/a/drain", "").await.expect(202);
    b.reaches("/cluster/nodes/a/drain", "remaining", json!(1))
        .await;
    b.sees(&["draining", "up", "up"]).await;
    assert_ne!(a.run("/sessions/new", "true").await["owner"], "a");
    assert_eq!(lines(&log), ["begin a"]);
    a.go(&session);
    let (passed, output) = b.command(&["nodes", "drain", "a"]).await;
    assert!(passed && output.contains("is drained"), "{output}");
    let owner = text(&b.finished(&queued).await["owner"]);
    assert_eq!(
        lines(&log),
        ["begin a", "end", &format!("begin {owner}"), "end"]
    );

    assert!(b.command(&["nodes", "remove", "a"]).await.0);
    a.exit().await;
    converged(&[&b, &c]).await;
    assert_eq!(c.get(&format!("{idle}/files/f")).await.body, "kept");
    assert_eq!(c.read(&idle).await["workspace_lost"], false);
    for (job, gone) in jobs.iter().zip(deleted) {
        assert_eq!(c.read(job).await["result"], "job\n");
        c.get(&gone).await.problem(410, "gone");
    }
    c.insist("/sessions/after", "true").await;
}

#[tokio::test]
async fn a_drain_says_what_stops_it_and_can_be_cancelled() {
    let a = Node::alone(&SHELL).await;
    let session = a.session().await;
    a.post("/cluster/nodes/a/drain", "")
        .await
        .problem(409, "conflict");
    a.post("/cluster/nodes/z/drain", "")
        .await
        .problem(404, "not_found");
    let b = Node::new("b", &[]).seeded(&a).started().await;
    b.formed(2, 3).await;
    converged(&[&a, &b]).await;
    b.post(&format!("{session}/move"), r#"{"to": "b"}"#)
        .await
        .problem(400, "unknown_handler");
    b.post("/cluster/nodes/a/drain", "").await.expect(202);
    let obstacle = json!(r#"No other node that is up takes sessions of the handler "default"."#);
    b.reaches("/cluster/nodes/a/drain", "obstacle", obstacle)
        .await;
    assert!(b.command(&["nodes", "drain", "a", "--cancel"]).await.0);
    converged(&[&a, &b]).await;
    assert_eq!(a.run("/sessions/again", "true").await["owner"], "a");
}
