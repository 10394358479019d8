//! Joining, leaving, and reaching sessions through other nodes.

use rustix::process::Signal;

use crate::support::*;

#[tokio::test]
async fn nodes_join_in_any_order_through_a_host_name() {
    let port = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let number = port.local_addr().unwrap().port();
    let seed = format!("--seed=localhost:{number}");
    let b = Node::new("b", &[&seed]).started().await;
    let c = Node::new("c", &[&seed]).started().await;
    drop(port);
    let a = Node::new("a", &[&format!("--peer=127.0.0.1:{number}")])
        .started()
        .await;
    converged(&[&a, &b, &c]).await;
    assert_eq!(c.run(&b.session().await, "hello").await["owner"], "b");
}

#[tokio::test]
async fn a_node_with_the_wrong_secret_gets_nothing_and_its_log_says_why() {
    let a = Node::new("a", &[])
        .with_env("ONELANE_SECRET", "the right one")
        .started()
        .await;
    let session = a.session().await;
    let stranger = Node::new("b", &[])
        .seeded(&a)
        .with_env("ONELANE_SECRET", "a wrong one");
    for outsider in [stranger, Node::new("c", &[]).seeded(&a)] {
        let outsider = outsider.started().await;
        until_true("it says why", async || {
            outsider.log().contains("cluster secret")
        })
        .await;
        outsider
            .get(&session)
            .await
            .problem(503, "owner_unavailable");
        outsider.sees(&["up"]).await;
    }
    a.sees(&["up"]).await;
    assert!(!a.log().contains("right one"));
}

#[tokio::test]
async fn a_second_live_node_with_the_same_name_is_refused() {
    let [a, b] = cluster(&[]).await;
    let session = b.session().await;
    for seed in [&a, &b] {
        let log = Node::new("b", &[]).seeded(seed).refusal().await;
        assert!(
            log.contains("a live node named b is already in the cluster"),
            "{log}"
        );
    }
    assert_eq!(a.run(&session, "still here").await["status"], "completed");
}

#[tokio::test]
async fn of_two_namesakes_that_meet_later_one_joins_and_the_other_stops() {
    let link = Node::new("a", &[]);
    let mut first = Node::new("b", &[]).seeded(&link).started().await;
    let mut second = Node::new("b", &[]).seeded(&link).started().await;
    let link = link.started().await;
    let first_stopped = tokio::select! {
        _ = first.exit() => true,
        _ = second.exit() => false,
    };
    let (stopped, joined) = if first_stopped {
        (first, second)
    } else {
        (second, first)
    };
    assert!(stopped.log().contains("node named b"));
    link.formed(2, 3).await;
    converged(&[&link, &joined]).await;
    assert_eq!(
        link.insist(&joined.session().await, "hi").await["status"],
        "completed"
    );
}

#[tokio::test]
async fn a_node_restarted_twenty_times_has_one_row_and_its_sessions_answer() {
    // The node that has no seeds must find the others again by itself.
    let [mut a, b, c] = cluster(&[]).await;
    let session = a.session().await;
    for round in 1..=20 {
        a.kill().await;
        if round % 3 == 0 {
            a.ip = fresh_ip();
        }
        a.start().await;
        let sender = b.with("idempotency-key", &round.to_string());
        let message = until("the session answers", async || {
            let answer = sender
                .post(&format!("{session}/messages?wait=60"), "")
                .await;
            (answer.status == 200).then(|| answer.json())
        });
        assert_eq!(message.await["seq"], round);
    }
    converged(&[&a, &b, &c]).await;
    let rows = c.read("/cluster/nodes").await;
    assert_eq!(column(&rows["nodes"], "name"), json!(["a", "b", "c"]));
    assert_eq!(rows["nodes"][0]["address"], a.peer());
}

#[tokio::test]
async fn an_unreachable_owner_is_named_and_other_sessions_go_on() {
    let [mut a, mut b, c] = cluster(&["--copies=1"]).await;
    let (lost, safe) = (a.session().await, c.session().await);
    a.kill().await;
    b.sees(&["down", "up", "up"]).await;
    for restarted in [false, true] {
        let problem = b
            .post(&format!("{lost}/messages"), "")
            .await
            .problem(503, "owner_unavailable");
        assert_eq!(problem["title"], "Session host unavailable");
        assert_eq!(
            (&problem["node"], &problem["accepted"]),
            (&json!("a"), &json!("no"))
        );
        b.get(&lost).await.problem(503, "owner_unavailable");
        if !restarted {
            b.crash().await;
        }
    }
    assert_eq!(b.run(&safe, "").await["status"], "completed");
    let listed = b.read("/sessions").await;
    assert_eq!(column(&listed["items"], "owner"), json!(["c"]));
    assert_eq!(
        column(&listed["nodes"], "reachable"),
        json!([false, true, true])
    );
}

#[tokio::test]
async fn a_write_whose_answer_is_lost_is_reported_as_unknown_and_not_sent_again() {
    let [a, b] = cluster(&[]).await;
    let session = a.session().await;
    // Once gossip suspects the owner the write is not sent at all, so it takes a quick one.
    let mut doubtful = 0;
    until_true("a write is in doubt", async || {
        b.sees(&["up", "up"]).await;
        b.get(&session).await;
        a.freeze();
        let answer = b.post(&format!("{session}/messages"), "doubtful").await;
        a.signal(Signal::CONT);
        doubtful += usize::from(answer.problem(503, "owner_unavailable")["accepted"] == "unknown");
        doubtful == 1
    })
    .await;
    b.sees(&["up", "up"]).await;
    assert!(b.run(&session, "after").await["seq"].as_u64().unwrap() <= 2);
}
