//! `onelane bench` checks what it is answered. Its figures are for benchmarks to judge.

use crate::support::*;

const BRIEFLY: [&str; 5] = [
    "bench",
    "--connections=4",
    "--sessions=3",
    "--warm-up=0",
    "--duration=500ms",
];

#[tokio::test]
async fn it_counts_the_calls_that_a_cluster_ran_and_cleans_up() {
    let [a, b] = cluster(&COUNTER).await;
    assert!(
        a.command(&[&BRIEFLY[..], &["--check=count"]].concat())
            .await
            .0
    );
    assert_eq!(b.all("/sessions").await, json!([]));
    let (_, figures) = a
        .command(&[&BRIEFLY[..], &["--keep", "--json", "--url", &b.url]].concat())
        .await;
    let figures: Value = serde_json::from_str(&figures).unwrap();
    let sent = column(&b.all("/sessions").await, "last_seq");
    assert_eq!(
        figures["calls"],
        sent.as_array()
            .unwrap()
            .iter()
            .filter_map(Value::as_u64)
            .sum::<u64>()
    );
}

#[tokio::test]
async fn it_fails_on_a_wrong_count_a_failed_message_or_a_skipped_number() {
    for (handler, fault) in [("echo 0", "not its count"), ("exit 1", "is failed")] {
        let node = Node::alone(&["--exec", handler]).await;
        let (passed, output) = node
            .command(&[&BRIEFLY[..], &["--check=count"]].concat())
            .await;
        assert!(!passed && output.contains(fault), "{output}");
    }
    let skipping = Mock::start(async |_, earlier| (earlier + 2).to_string()).await;
    let mut command = tokio::process::Command::from(onelane());
    let output = command
        .args(BRIEFLY)
        .args(["--path=/{session}", "--url", &skipping.url])
        .output()
        .await
        .unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("no call got number 1"));
}
