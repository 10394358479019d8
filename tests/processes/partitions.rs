//! Real sockets behave under partitions as the simulator's do.

use crate::support::*;

async fn session_on(network: &Network, name: &str) -> String {
    let (_, session) = network.call(name, "/sessions", Some("")).await;
    format!("/sessions/{}/messages", text(&session["id"]))
}

#[tokio::test]
async fn each_side_of_a_partition_serves_its_own_and_nothing_is_lost() {
    let Some(network) = Network::start(&[]).await else {
        return;
    };
    let (on_a, on_c) = (
        session_on(&network, "a").await,
        session_on(&network, "c").await,
    );
    let send = async |via, session: &str, body| {
        network
            .call(via, &format!("{session}?wait=60s"), Some(body))
            .await
    };
    assert_eq!(send("c", &on_a, "before").await.0, 200);

    network.isolate("a");
    network.sees("a", ["up", "down", "down"]).await;
    network.sees("b", ["down", "up", "up"]).await;
    let (status, problem) = send("b", &on_a, "refused").await;
    assert_eq!((status, &problem["node"]), (503, &json!("a")));
    assert_eq!(problem["accepted"], "no");
    assert_eq!(send("a", &on_a, "alone").await.0, 200);
    assert_eq!(send("b", &on_c, "majority").await.0, 200);
    network.heal().await;

    // The request gets through, and its answer does not.
    assert_eq!(send("b", &on_a, "healed").await.0, 200);
    network.block("a", "b");
    let (status, problem) = send("b", &on_a, "unanswered").await;
    assert_eq!((status, &problem["accepted"]), (503, &json!("unknown")));
    network.heal().await;

    for name in NAMES {
        let (_, history) = network.call(name, &on_a, None).await;
        let wanted = json!(["before", "alone", "healed", "unanswered"]);
        assert_eq!(column(&history["items"], "result"), wanted);
    }
}

#[tokio::test]
async fn an_owner_that_is_cut_off_stops_its_attempt_before_its_heir_starts_one() {
    let Some(network) = Network::start(&[SHELL[0], SHELL[1], "--on-owner-loss=failover"]).await
    else {
        return;
    };
    let log = network.scratch.path().join("runs");
    let script = format!(
        "exec >> {}; trap '' TERM; echo $ONELANE_EPOCH; while [ $ONELANE_EPOCH = 1 ]; do echo 1; sleep 0.01; done; sleep 1",
        log.display()
    );
    let path = "/sessions/n/messages";
    until_true("the cluster has formed", async || {
        let (_, nodes) = network.call("a", "/cluster/nodes", None).await;
        let nodes = nodes["nodes"].as_array().unwrap();
        nodes
            .iter()
            .all(|node| node["followers"][1].is_string() && node["directory"] != "learner")
    })
    .await;
    assert_eq!(network.call("a", path, Some(&script)).await.0, 202);
    until_true("it runs", async || !lines(&log).is_empty()).await;

    network.isolate("a");
    let (status, _) = network.call("a", path, Some("echo minority")).await;
    assert_eq!(status, 503);
    until_true("the heir takes a message", async || {
        network
            .call("b", &format!("{path}?wait=60s"), Some("echo majority"))
            .await
            .0
            == 200
    })
    .await;
    assert_eq!(
        lines(&log).last().unwrap(),
        "2",
        "the old attempt wrote after the new one began"
    );

    network.heal().await;
    let history = until("the old owner knows", async || {
        let (status, page) = network.call("a", path, None).await;
        (status == 200 && page["stale"] == false).then_some(page)
    });
    assert_eq!(
        column(&history.await["items"], "result"),
        json!(["", "majority\n"])
    );
}
