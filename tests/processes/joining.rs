//! How clusters are founded, and who may join one.

use crate::support::*;

#[tokio::test]
async fn nodes_with_one_seed_list_found_a_cluster_once_all_have_answered() {
    let mut nodes = ["a", "b", "c"].map(|name| Node::new(name, &[]));
    let seeds = Vec::from_iter(
        nodes
            .iter()
            .rev()
            .map(|node| format!("--seed={}", node.peer())),
    );
    nodes
        .iter_mut()
        .for_each(|node| node.args.extend(seeds.clone()));
    let [a, b, c] = &mut nodes;
    c.start().await;
    b.start().await;
    converged(&[b, c]).await;
    c.post("/sessions/n/messages", "")
        .await
        .problem(503, "directory_unavailable");
    a.start().await;
    a.formed(3, 3).await;
    assert_eq!(
        [a, b, c].map(|node| node.log().contains("founded a cluster")),
        [false, false, true]
    );
}

#[tokio::test]
async fn a_node_that_ran_alone_joins_with_its_names_and_reports_one_that_is_taken() {
    let [a, b] = cluster(&[]).await;
    let theirs = b.run("/sessions/shared", "theirs").await["session"].clone();
    let mut c = Node::new("c", &[]).started().await;
    c.run("/sessions/own", "one").await;
    c.put("/sessions/own", r#"{"title": "kept"}"#)
        .await
        .expect(200);
    let mine = format!(
        "/sessions/{}",
        text(&c.run("/sessions/shared", "mine").await["session"])
    );
    let job = c
        .with("idempotency-key", "k")
        .post("/jobs", "")
        .await
        .json()["id"]
        .clone();
    c.terminate().await;

    let c = c.seeded(&a).started().await;
    c.formed(3, 3).await;
    assert_eq!(a.run("/sessions/own", "two").await["seq"], 2);
    assert_eq!(
        b.reaches("/sessions/own", "copies", json!(3)).await["title"],
        "kept"
    );
    assert_eq!(
        a.with("idempotency-key", "k")
            .post("/jobs", "")
            .await
            .json()["id"],
        job
    );
    assert_eq!(c.read("/sessions/shared").await["id"], theirs);
    assert_eq!(a.read(&mine).await["name_taken"], true);
    assert_eq!(column(&a.history(&mine).await, "body"), json!(["mine"]));
    assert!(c.log().contains(r#"the name "shared" is taken"#));
}

#[tokio::test]
async fn two_founded_clusters_do_not_merge() {
    let [a, b] = cluster(&[]).await;
    let x = Node::new("x", &[]).started().await;
    let mut y = Node::new("y", &[]).seeded(&x).started().await;
    y.formed(2, 3).await;
    a.run("/sessions/n", "first").await;
    y.terminate().await;
    let y = y.seeded(&a).started().await;
    for node in [&a, &y] {
        until_true("it is reported", async || {
            node.log().contains("belongs to another cluster")
        })
        .await;
    }
    converged(&[&a, &b]).await;
    converged(&[&x, &y]).await;
    assert_eq!(y.run("/sessions/n", "second").await["seq"], 1);
}
