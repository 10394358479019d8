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
