//! Nothing that was acknowledged is lost.

use std::collections::BTreeMap;
use std::process::{Command, Stdio};

use futures_util::future::join_all;
use parking_lot::Mutex;
use rustix::process::Signal;

use crate::support::*;

const COUNT: &str =
    r#"n=$(cat "$ONELANE_STATE_FILE"); echo $((n + 1)) | tee "$ONELANE_STATE_FILE""#;

#[tokio::test]
async fn ten_accepted_messages_finish_after_sigterm_and_after_sigkill() {
    for (signal, attempts) in [
        (Signal::TERM, "--max-attempts=1"),
        (Signal::KILL, "--max-attempts=2"),
    ] {
        let mut node = Node::alone(&[SHELL[0], SHELL[1], attempts, "--shutdown-grace=100ms"]).await;
        let session = node.session().await;
        for _ in 0..10 {
            node.submit(
                &session,
                format!("touch running; {AWAIT_GO}; echo $ONELANE_SEQ >> seen"),
            )
            .await;
        }
        let workspace = node.workspace(&session);
        until_true("the first runs", async || {
            workspace.join("running").exists()
        })
        .await;
        node.signal(signal);
        node.exit().await;
        node.start().await;
        node.go(&session);
        // Watched on disk, since a request would wake the session.
        until_true("all have run", async || {
            lines(workspace.join("seen")).len() == 10
        })
        .await;
        assert_eq!(
            lines(workspace.join("seen")),
            Vec::from_iter((1..=10).map(|n| n.to_string()))
        );
        node.finished(&format!("{session}/messages/10")).await;
        assert_eq!(
            column(&node.history(&session).await, "status"),
            json!(vec!["completed"; 10])
        );
    }
}

#[tokio::test]
async fn sigterm_refuses_new_work_and_lets_the_running_attempt_finish() {
    let mut node = Node::alone(&[SHELL[0], SHELL[1], "--shutdown-grace=80s"]).await;
    let session = node.session().await;
    let running = node
        .submit(&session, format!("echo started >&2; {AWAIT_GO}"))
        .await;
    node.submit(&session, "touch second").await;
    node.reaches(&running, "progress", json!("started")).await;
    node.signal(Signal::TERM);
    node.sees(&["draining"]).await;
    let refused = node.post(&format!("{session}/messages"), "").await;
    assert_eq!(refused.problem(503, "owner_unavailable")["accepted"], "no");
    node.go(&session);
    assert!(node.exit().await.success());
    assert!(!node.workspace(&session).join("second").exists());

    node.start().await;
    node.finished(&format!("{session}/messages/2")).await;
    assert_eq!(
        column(&node.history(&session).await, "attempts"),
        json!([1, 1])
    );
}

#[tokio::test]
async fn with_reclaim_fail_a_crash_fails_the_running_message_and_the_next_runs() {
    let mut node = Node::alone(&[SHELL[0], SHELL[1], "--reclaim=fail"]).await;
    let session = node.session().await;
    let running = node.submit(&session, "sleep 1000").await;
    let next = node.submit(&session, "echo next").await;
    node.crash().await;
    assert_eq!(node.finished(&next).await["result"], "next\n");
    assert_eq!(node.read(&running).await["error_code"], "crashed");
}

async fn restart_nodes_under_load(store: &str, restart: impl AsyncFn(&mut Node)) {
    let flags = [
        "--exec",
        COUNT,
        "--store",
        store,
        "--max-attempts=100",
        "--retry-backoff=0",
    ];
    let mut nodes: [Node; 3] = cluster(&flags).await;
    let sessions = join_all((0..6).map(|n| nodes[n % 3].session())).await;
    let apis = Vec::from_iter(nodes.iter().map(|node| Api::new(&node.url)));
    let acknowledged = Mutex::new(BTreeMap::new());
    let count = || acknowledged.lock().len();

    let send = async |sender: usize| {
        for n in 0..100_000 {
            let (session, body) = (&sessions[(sender + n / 3) % 6], format!("{sender}-{n}"));
            let path = format!("{session}/messages");
            match apis[n % 3].try_call("POST", &path, body.clone()).await {
                Some(answer) if answer.status == 202 => {
                    let place = (session, answer.json()["seq"].as_u64().unwrap());
                    assert_eq!(
                        acknowledged.lock().insert(place, body),
                        None,
                        "a seq was given twice"
                    );
                }
                Some(answer) => _ = answer.problem(503, "owner_unavailable"),
                None => {}
            }
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
    };
    let kills = async {
        for victim in [0, 1, 2, 1, 0, 2] {
            let before = count();
            until_true("more is acknowledged", async || count() >= before + 60).await;
            restart(&mut nodes[victim]).await;
        }
    };
    tokio::select! {
        _ = join_all((0..12).map(send)) => unreachable!("the kills end first"),
        () = kills => {}
    }

    let acknowledged = acknowledged.into_inner();
    for session in &sessions {
        // Requests that were cut off may still arrive, so the counter is read from one history.
        let last = until("the mailbox takes a last message", async || {
            let answer = nodes[0].post(&format!("{session}/messages"), "last").await;
            (answer.status == 202).then(|| answer.header("location").to_owned())
        });
        let total = nodes[0].finished(&last.await).await["seq"]
            .as_u64()
            .unwrap();
        let history = nodes[0].history(session).await;
        let history = &history.as_array().unwrap()[..total as usize];
        for (message, seq) in history.iter().zip(1..) {
            assert_eq!(message["result"], format!("{seq}\n"), "{message}");
        }
        let bodies =
            std::collections::BTreeSet::from_iter(history.iter().map(|m| text(&m["body"])));
        assert_eq!(bodies.len(), history.len(), "a write was applied twice");
        for ((_, seq), body) in acknowledged
            .iter()
            .filter(|((owner, _), _)| *owner == session)
        {
            assert_eq!(history[*seq as usize - 1]["body"], *body);
        }
        nodes[0].reaches(session, "pending", json!(0)).await;
        let length = nodes[0].history(session).await.as_array().unwrap().len();
        assert_eq!(nodes[0].read(&format!("{session}/state")).await, length);
    }
}

#[tokio::test]
async fn killed_nodes_lose_nothing_on_fjall() {
    restart_nodes_under_load("fjall", Node::crash).await;
}

#[tokio::test]
async fn killed_nodes_lose_nothing_on_sled() {
    restart_nodes_under_load("sled", Node::crash).await;
}

#[tokio::test]
async fn a_rolling_restart_under_load_loses_nothing() {
    restart_nodes_under_load("fjall", async |node: &mut Node| {
        node.terminate().await;
        node.start().await;
    })
    .await;
}

/// SIGKILL leaves the page cache intact, so only the system calls show that a write is synced.
#[tokio::test]
async fn every_acknowledgement_follows_a_sync_on_both_engines() {
    for store in ["fjall", "sled"] {
        let node = Node::alone(&["--store", store]).await;
        let session = node.session().await;
        let (trace, errors) = (
            node.scratch.path().join("trace"),
            node.scratch.path().join("errors"),
        );
        let strace = Command::new("strace")
            .args([
                "-f",
                "-e",
                "trace=fdatasync,writev",
                "-p",
                &node.pid().to_string(),
                "-o",
            ])
            .arg(&trace)
            .stderr(Stdio::from(std::fs::File::create(&errors).unwrap()))
            .spawn();
        let Ok(mut strace) = strace else {
            return skip("strace is not installed");
        };
        let first = until("strace has tried", async || {
            lines(&errors).into_iter().next()
        })
        .await;
        if !first.contains("attached") {
            strace.wait().unwrap();
            return skip("strace may not attach here");
        }
        for n in 0..20 {
            node.put(&format!("{session}/metadata"), n.to_string())
                .await
                .expect(200);
        }
        drop(node.get("/no-more").await);
        until_true("the trace is whole", async || {
            lines(&trace).concat().contains("HTTP/1.1 404")
        })
        .await;
        strace.kill().and(strace.wait()).unwrap();
        let (mut synced, mut answers) = (false, 0);
        for line in lines(&trace) {
            synced |= line.contains("fdatasync") && line.ends_with("= 0");
            if line.contains("HTTP/1.1 200") {
                assert!(
                    std::mem::take(&mut synced),
                    "{store} answered before it synced"
                );
                answers += 1;
            }
        }
        assert_eq!(answers, 20);
    }
}

#[tokio::test]
async fn a_data_directory_that_is_not_this_nodes_to_use_is_refused_with_the_reason() {
    let mut owner = Node::alone(&[]).await;
    let session = owner.session().await;
    let data = owner.data.clone();
    let refusal = async |name: &str, args: &[&str]| {
        let mut intruder = Node::new(name, args);
        intruder.data = data.clone();
        intruder.refusal().await
    };
    assert!(
        refusal("a", &[])
            .await
            .contains("in use by another onelane process")
    );
    owner.terminate().await;
    assert!(refusal("b", &[]).await.contains("belongs to node a"));
    assert!(
        refusal("a", &["--store=sled"])
            .await
            .contains("holds a fjall store")
    );

    let identity = std::fs::read(data.join("node.json")).unwrap();
    std::fs::write(data.join("node.json"), r#"{"format": 999}"#).unwrap();
    assert!(
        refusal("a", &[])
            .await
            .contains("format version 999, written by a newer onelane")
    );
    std::fs::write(data.join("node.json"), identity).unwrap();
    owner.start().await;
    owner.get(&session).await.expect(200);
}
