//! Rust handlers, in a node inside this process.

use std::sync::{Arc, Barrier};
use std::time::Duration;

use onelane::{Attempt, Handler, HandlerError, Policy, Reply};

use crate::support::*;

struct Scripted(Arc<Barrier>);

impl Handler for Scripted {
    async fn handle(&self, attempt: Attempt) -> Result<Reply, HandlerError> {
        match &attempt.body()[..] {
            b"hang" => std::future::pending().await,
            b"block" => _ = self.0.wait(),
            b"panic once" if attempt.number() == 1 => panic!("on purpose"),
            b"fail" => _ = "x".parse::<u8>()?,
            b"stream" => attempt.output("thinking"),
            _ => {}
        }
        let state = [attempt.state(), &b"."[..]].concat();
        Ok(Reply::new(state.len().to_string()).state(state))
    }
}

async fn start(data: &std::path::Path, attempts: u32) -> (onelane::Node, Api, Arc<Barrier>) {
    let (mut policy, barrier) = (Policy::default(), Arc::new(Barrier::new(2)));
    (policy.timeout, policy.retry_backoff) = (Duration::from_secs(2), Duration::ZERO);
    policy.max_attempts = attempts;
    let builder = onelane::Node::builder()
        .name("e")
        .data(data)
        .http("127.0.0.1:0")
        .peer("127.0.0.1:0");
    let builder = builder.named_handler("scripted", Scripted(barrier.clone()), policy);
    let node = builder.start().await.unwrap();
    let api = Api::new(&format!("http://{}", node.http_address()));
    (node, api, barrier)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_rust_handler_that_hangs_or_blocks_times_out_and_the_next_message_runs() {
    let data = tempfile::tempdir().unwrap();
    let (node, api, barrier) = start(data.path(), 1).await;
    let session = api.session().await;
    // The test's own client needs a runtime that the blocked handler cannot stall.
    let url = api.url.clone();
    let history = tokio::task::spawn_blocking(move || {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build();
        runtime.unwrap().block_on(async {
            let api = Api::new(&url);
            for body in ["hang", "block", "next"] {
                api.run(&session, body).await;
            }
            barrier.wait();
            api.history(&session).await
        })
    });
    let history = history.await.unwrap();
    assert_eq!(
        column(&history, "error_code"),
        json!(["timeout", "timeout", null])
    );
    assert_eq!(history[2]["result"], "1");
    node.shut_down().await.unwrap();
}

#[tokio::test]
async fn a_panic_costs_one_attempt_and_the_state_outlives_the_node() {
    let data = tempfile::tempdir().unwrap();
    let (node, api, _) = start(data.path(), 2).await;
    let session = api.session().await;
    let message = api.run(&session, "panic once").await;
    assert_eq!(
        (&message["result"], &message["attempts"]),
        (&json!("1"), &json!(2))
    );
    assert_eq!(
        api.run(&session, "fail").await["error"],
        "invalid digit found in string"
    );
    node.shut_down().await.unwrap();

    let (node, api, _) = start(data.path(), 2).await;
    assert_eq!(api.run(&session, "stream").await["result"], "2");
    let mut events = api.events(&format!("{session}/events")).await;
    assert_eq!(
        events.next_of("requeued").await["error"],
        "the handler panicked: on purpose"
    );
    assert_eq!(events.next_of("output").await["text"], "1");
    assert_eq!(events.next_of("output").await["text"], "thinking");
    node.shut_down().await.unwrap();
}

#[tokio::test]
async fn a_bad_setting_is_reported_at_the_start() {
    let error = onelane::Node::builder()
        .http("nowhere")
        .start()
        .await
        .err()
        .unwrap();
    assert!(
        error
            .to_string()
            .starts_with("http: \"nowhere\" is not HOST:PORT"),
        "{error}"
    );
}
