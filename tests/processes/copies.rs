//! What other nodes hold of a session, and serve while its owner is down.

use crate::support::*;

#[tokio::test]
async fn with_the_owner_down_every_node_serves_what_was_acknowledged_marked_stale() {
    let [a, b, mut c, d] = cluster(&SHELL).await;
    let session = c
        .session_with(json!({"name": "n", "metadata": {"k": 1}}))
        .await;
    assert_eq!(
        a.reaches(&session, "copies", json!(3)).await["stale"],
        false
    );
    c.run(&session, r#"echo one; echo state > "$ONELANE_STATE_FILE""#)
        .await;
    c.run(&session, "head -c 5000000 /dev/zero").await;
    let job = until("a job goes to c", async || {
        Some(c.post("/jobs?wait=60s", "echo job").await.json()).filter(|job| job["owner"] == "c")
    })
    .await;
    let job = format!("/jobs/{}", text(&job["id"]));
    let (running, queued) = (
        c.submit(&session, AWAIT_GO).await,
        c.submit(&session, "echo last").await,
    );
    c.kill().await;

    // `b` is not one of its followers.
    for node in [&a, &b, &d] {
        node.sees(&["up", "up", "down", "up"]).await;
        let page = node.read("/sessions/n/messages").await;
        assert_eq!(page["stale"], true);
        assert_eq!(
            column(&page["items"], "status"),
            json!(["completed", "completed", "processing", "pending"])
        );
        let listed = node.read("/sessions").await["items"].take();
        assert_eq!(
            (column(&listed, "name"), column(&listed, "stale")),
            (json!(["n"]), json!([true]))
        );
        let jobs = node.all("/cluster/jobs").await;
        assert_eq!(
            (&jobs[0]["result"], &jobs[0]["stale"]),
            (&json!("job\n"), &json!(true))
        );
    }
    let result = b
        .get(&format!("{session}/messages/2/result"))
        .await
        .expect(200);
    assert_eq!(
        (result.body.len(), result.header("onelane-stale")),
        (5_000_000, "true")
    );
    assert_eq!(b.get(&format!("{session}/state")).await.body, "state\n");
    assert_eq!(
        b.read(&format!("{session}/metadata")).await,
        json!({"k": 1})
    );
    assert_eq!(b.get(&format!("{job}/result")).await.body, "job\n");
    assert_eq!(
        column(
            &b.events(&format!("{job}/events")).await.rest().await,
            "event"
        ),
        json!(["accepted", "started", "output", "completed"])
    );
    for unknowable in [
        format!("{session}/messages/5"),
        format!("{running}/result"),
        format!("{session}/files"),
    ] {
        a.get(&unknowable).await.problem(503, "owner_unavailable");
    }
    a.post(&format!("{session}/messages"), "")
        .await
        .problem(503, "owner_unavailable");

    c.go(&session);
    c.start().await;
    assert_eq!(
        a.reaches(&queued, "status", json!("completed")).await["stale"],
        false
    );
}

#[tokio::test]
async fn the_survivor_of_two_goes_on_and_the_other_catches_up() {
    let [mut a, mut b] = cluster(&[]).await;
    let session = a.session().await;
    a.run(&session, "before").await;
    b.kill().await;
    let large = "x".repeat(3_000_000);
    for body in ["during", &large, &large, "last"] {
        a.run(&session, body).await;
    }
    let history = a.history(&session).await;
    assert_eq!(a.read(&session).await["copies"], 1);
    b.start().await;
    a.reaches(&session, "copies", json!(2)).await;
    a.kill().await;
    let copy = b.history(&session).await;
    for field in ["seq", "result", "result_size", "finished_at"] {
        assert_eq!(column(&copy, field), column(&history, field));
    }
    assert!(b.get(&format!("{session}/messages/3/body")).await.body == large);
    b.run(&b.session().await, "its own").await;
}

#[tokio::test]
async fn sessions_made_in_a_smaller_cluster_gain_copies() {
    let mut a = Node::alone(&["--keep-messages=2"]).await;
    for number in 1..=5 {
        a.run("/sessions/early", number.to_string()).await;
    }
    until_true("it is pruned", async || {
        a.get("/sessions/early/messages/3").await.status == 410
    })
    .await;
    let b = Node::new("b", &["--store=sled"]).seeded(&a).started().await;
    let c = Node::new("c", &[]).seeded(&a).started().await;
    a.formed(3, 3).await;
    a.reaches("/sessions/early", "copies", json!(3)).await;
    a.kill().await;
    for node in [&b, &c] {
        assert_eq!(
            column(&node.history("/sessions/early").await, "result"),
            json!(["4", "5"])
        );
    }
}

#[tokio::test]
async fn a_session_deleted_while_a_follower_was_away_does_not_come_back() {
    let [a, mut b, mut c] = cluster(&[]).await;
    let session = c.session().await;
    c.run(&session, "secret").await;
    c.reaches(&session, "copies", json!(3)).await;
    b.kill().await;
    c.delete(&session).await.expect(204);
    // The follower returns while the owner is down, so that its copy is still whole.
    c.kill().await;
    b.start().await;
    b.sees(&["up", "up", "down"]).await;
    b.get(&session).await.problem(404, "not_found");
    assert_eq!(b.all("/sessions").await, json!([]));

    assert!(
        a.command(&["nodes", "remove", "c", "--force", "--patience=60s"])
            .await
            .0
    );
    for node in [&a, &b] {
        node.get(&format!("{session}/messages"))
            .await
            .problem(404, "not_found");
        assert_eq!(node.all("/sessions").await, json!([]));
    }
}
