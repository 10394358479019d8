//! The Rust client, against real nodes and against mocks that misbehave.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::response::{IntoResponse, Response};
use hyper::StatusCode;
use onelane::client::{Client, Error, NewSession, Outgoing, Report, Status};
use parking_lot::Mutex;

use crate::support::*;

fn job(status: &str) -> Response {
    let job = json!({"id": "j", "session": "j", "seq": 1, "status": status, "attempts": 1, "owner": "a", "created_at": ""});
    Json(job).into_response()
}

fn problem(status: u16, fields: Value) -> Response {
    (StatusCode::from_u16(status).unwrap(), Json(fields)).into_response()
}

fn reporting(url: &str) -> (Client, Arc<Mutex<Vec<&'static str>>>) {
    let reports = Arc::<Mutex<Vec<_>>>::default();
    let log = reports.clone();
    let client = Client::new([url])
        .unwrap()
        .with_reporter(move |report| match report {
            Report::Submitted(_) => log.lock().push("submitted"),
            Report::Lost(_) => log.lock().push("lost"),
            Report::Finished(_) => log.lock().push("finished"),
            _ => {}
        });
    (client, reports)
}

#[tokio::test]
async fn it_skips_a_dead_url_and_waits_through_a_restart() {
    let mut node = Node::alone(&[SHELL[0], SHELL[1], "--retry-backoff=0"]).await;
    let client = Client::new([format!("http://{}:9", fresh_ip()), node.url.to_string()]).unwrap();
    let id = client
        .create_session(&NewSession::default())
        .await
        .unwrap()
        .id;
    let script = "printf $ONELANE_ATTEMPT; [ $ONELANE_ATTEMPT = 2 ] || sleep 1000";
    let accepted = client.send(&id, &Outgoing::text(script)).await.unwrap();
    let output = Mutex::new(Vec::new());
    let following = client.follow(&accepted, |event| output.lock().extend(event.data));
    let (finished, ()) = tokio::join!(following, async {
        until_true("output has come", async || !output.lock().is_empty()).await;
        node.crash().await;
    });
    let finished = finished.unwrap();
    assert_eq!(
        (finished.status, &output.lock()[..]),
        (Status::Completed, &b"12"[..])
    );
    assert_eq!(client.result(&finished).await.unwrap(), "2");
}

#[tokio::test]
async fn a_job_that_the_cluster_really_lost_is_submitted_again() {
    let mut node = Node::alone(&SHELL).await;
    let (client, reports) = reporting(&node.url);
    let flag = node.scratch.path().join("flag");
    let job = Outgoing::text(format!(
        "[ -e {0} ] || {{ touch {0}; sleep 1000; }}; echo again",
        flag.display()
    ));
    let (finished, ()) = tokio::join!(client.run_job(&job), async {
        until_true("it runs", async || {
            flag.exists() && !reports.lock().is_empty()
        })
        .await;
        node.kill().await;
        std::fs::remove_dir_all(&node.data).unwrap();
        node.start().await;
    });
    assert_eq!(finished.unwrap().result.unwrap(), "again\n");
    assert_eq!(
        *reports.lock(),
        ["submitted", "lost", "submitted", "finished"]
    );
}

#[tokio::test]
async fn a_lost_job_is_submitted_five_more_times_and_a_gone_one_never() {
    for (status, code, submissions) in [(404, "not_found", 6), (410, "gone", 1)] {
        let node = Mock::start(move |request, _| async move {
            match request.method().as_str() {
                "POST" => job("pending"),
                _ => problem(status, json!({"code": code})),
            }
        })
        .await;
        let (client, reports) = reporting(&node.url);
        match client.run_job(&Outgoing::text("")).await.unwrap_err() {
            Error::JobLost { submissions, .. } => assert_eq!((status, submissions), (404, 6)),
            other => assert_eq!(other.status(), Some(410)),
        }
        assert_eq!(
            reports.lock().iter().filter(|r| **r == "submitted").count(),
            submissions
        );
    }
}

#[tokio::test]
async fn a_write_in_doubt_is_repeated_only_under_its_key() {
    let doubt = || {
        problem(
            503,
            json!({"code": "owner_unavailable", "accepted": "unknown", "id": "j"}),
        )
    };
    let node =
        Mock::start(move |_, n| async move { if n < 2 { doubt() } else { job("pending") } }).await;
    let client = Client::new([&node.url])
        .unwrap()
        .with_patience(Duration::from_secs(60));
    client.send("s", &Outgoing::text("")).await.unwrap();
    let keys = Vec::from_iter(
        node.seen()
            .iter()
            .map(|r| r.headers()["idempotency-key"].clone()),
    );
    assert_eq!(keys, vec![keys[0].clone(); 3]);

    // A job is followed up by its id when its key cannot be used, or the client's patience is over.
    let no_directory = || {
        problem(
            503,
            json!({"code": "directory_unavailable", "accepted": "no"}),
        )
    };
    let answers = move |n| [no_directory, doubt, || job("completed")][usize::min(n, 2)]();
    let node = Mock::start(move |_, n| async move { answers(n) }).await;
    let client = Client::new([&node.url])
        .unwrap()
        .with_patience(Duration::ZERO);
    client.run_job(&Outgoing::text("")).await.unwrap();
    let calls = node.seen().into_iter().map(|r| {
        (
            r.method().to_string(),
            r.headers().contains_key("idempotency-key"),
        )
    });
    let wanted = [("POST", true), ("POST", false), ("GET", false)];
    assert_eq!(
        Vec::from_iter(calls),
        wanted.map(|(method, keyed)| (method.to_owned(), keyed))
    );
}
