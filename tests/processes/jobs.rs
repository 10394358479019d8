//! Jobs, and round-robin placement.

use crate::support::*;

async fn place(node: &Node, query: &str) -> String {
    text(
        &node
            .post(&format!("/jobs{query}"), "true")
            .await
            .expect(202)
            .json()["owner"],
    )
}

#[tokio::test]
async fn a_job_is_polled_read_and_deleted_through_any_node() {
    let [a, b] = cluster(&SHELL).await;
    let accepted = b
        .post("/jobs", format!("echo half >&2; {AWAIT_GO}; echo done"))
        .await
        .expect(202);
    let job = accepted.header("location");
    assert_eq!(job, format!("/jobs/{}", text(&accepted.json()["id"])));
    assert_eq!(
        b.reaches(job, "progress", json!("half")).await["status"],
        "processing"
    );
    b.get(&format!("{job}/result"))
        .await
        .problem(409, "not_finished");
    a.go(job);
    let events = b.events(&format!("{job}/events")).await.rest().await;
    assert_eq!(
        column(&events, "event"),
        json!(["accepted", "started", "progress", "output", "completed"])
    );
    assert_eq!(b.get(&format!("{job}/result")).await.body, "done\n");
    assert_eq!(b.all("/sessions").await, json!([]));
    b.delete(job).await.expect(204);
    b.get(job).await.problem(410, "gone");
    assert!(!a.workspace(job).exists());
}

#[tokio::test]
async fn placement_takes_turns_among_nodes_with_the_handler_and_survives_a_restart() {
    let both = "[handlers.default]\nexec = 'true'\n[handlers.gpu]\nexec = 'true'";
    let a = Node::new("a", &[]).with_config(both).started().await;
    let mut b = Node::new("b", &SHELL).seeded(&a).started().await;
    let c = Node::new("c", &[])
        .with_config(both)
        .seeded(&a)
        .started()
        .await;
    let gateway = Node::new("d", &[]).seeded(&a).started().await;
    converged(&[&a, &b, &c, &gateway]).await;
    let mut owners = String::new();
    for query in [
        "",
        "",
        "?handler=gpu",
        "",
        "?handler=gpu",
        "",
        "?handler=gpu",
    ] {
        owners += &place(&b, query).await;
    }
    assert_eq!(owners, "abaccaa");
    b.crash().await;
    b.sees(&["up"; 4]).await;
    assert_eq!([place(&b, "").await, place(&b, "").await], ["b", "c"]);
    let spread = b.session_with(json!({"placement": "spread"})).await;
    assert_eq!(b.read(&spread).await["owner"], "a");
    assert_eq!(place(&gateway, "").await, "a");
    b.post("/jobs?handler=tpu", "")
        .await
        .problem(400, "unknown_handler");
}

#[tokio::test]
async fn a_node_that_does_not_answer_is_skipped_at_once_and_listings_are_partial() {
    let [a, b, c] = cluster(&SHELL).await;
    let mut ids = Vec::new();
    for script in ["true", "true", "false", "true"] {
        ids.insert(
            0,
            a.post("/jobs?wait=60", script).await.expect(200).json()["id"].clone(),
        );
    }
    assert_eq!(
        column(&c.all("/cluster/jobs?limit=3").await, "id"),
        json!(ids)
    );
    assert_eq!(
        column(&a.all("/admin/jobs").await, "id"),
        json!([ids[0], ids[3]])
    );
    assert_eq!(
        column(&a.all("/cluster/jobs?status=failed").await, "id"),
        json!([ids[1]])
    );
    let since = text(&a.read(&format!("/jobs/{}", text(&ids[0]))).await["created_at"]);
    assert_eq!(
        column(&a.all(&format!("/admin/jobs?since={since}")).await, "id"),
        json!([ids[0]])
    );

    b.freeze();
    assert_eq!(place(&a, "").await, "c");
    let partial = a.read("/cluster/jobs").await;
    assert_eq!(
        column(&partial["items"], "owner"),
        json!(["c", "a", "c", "b", "a"])
    );
    assert_eq!(
        column(&partial["items"], "stale"),
        json!([false, false, false, true, false])
    );
    assert_eq!(
        column(&partial["nodes"], "reachable"),
        json!([true, false, true])
    );
    assert_eq!(column(&partial["nodes"], "job_count"), json!([2, null, 2]));
}

#[tokio::test]
async fn a_finished_job_expires_even_across_a_restart_and_leaves_a_tombstone() {
    let mut node = Node::alone(&[SHELL[0], SHELL[1], "--job-ttl=1s"]).await;
    let unfinished = node
        .post("/jobs", AWAIT_GO)
        .await
        .header("location")
        .to_owned();
    let job = node
        .post("/jobs?wait=60", "touch file")
        .await
        .header("location")
        .to_owned();
    node.crash().await;
    until_true("its workspace goes", async || {
        !node.workspace(&job).exists()
    })
    .await;
    node.get(&format!("{job}/result"))
        .await
        .problem(410, "gone");
    node.get(&unfinished).await.expect(200);
    assert_eq!(node.read("/admin/jobs").await["nodes"][0]["job_count"], 1);
}
