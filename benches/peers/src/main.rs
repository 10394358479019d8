//! The same counter and the same chain, as a webhook and as a Restate object, and a server that does nothing.
//!
//! `onelane-peers webhook|restate|bare ADDRESS`, or `onelane-peers listen ADDRESS COUNT SECONDS`

mod streams;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use axum::body::Bytes;
use axum::routing::{get, post};
use axum::{Json, Router};
use restate_sdk::prelude::*;
use serde::{Deserialize, Serialize};
use tokio::net::TcpSocket;
use tokio::time::sleep;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// How long the webhook takes at `/slow`.
const SLOW: Duration = Duration::from_secs(30);

/// Where it says how far a chain has come.
const STATUS: &str = "127.0.0.1:17591";

struct Counter;

#[object]
impl Counter {
    #[handler]
    async fn add(&self, context: ObjectContext<'_>, _message: Bytes) -> Result<u64, TerminalError> {
        let count = context.get::<u64>("count").await?.unwrap_or(0) + 1;
        context.set("count", count);
        Ok(count)
    }
}

/// The two ends of a chain.
const ENDS: [&str; 2] = ["ping", "pong"];
/// How many sends the last message had left.
static LEFT: AtomicUsize = AtomicUsize::new(usize::MAX);

/// Where the next send goes, and what it says.
fn pass_on(left: usize) -> Option<(&'static str, usize)> {
    LEFT.store(left, Ordering::Relaxed);
    left.checked_sub(1).map(|left| (ENDS[left % 2], left))
}

struct Chain;

#[object]
impl Chain {
    #[handler]
    async fn hop(&self, context: ObjectContext<'_>, left: u64) -> Result<(), TerminalError> {
        if let Some((to, left)) = pass_on(left as usize) {
            context
                .object_client::<ChainClient>(to)
                .hop(left as u64)
                .send();
        }
        Ok(())
    }
}

#[derive(Deserialize)]
struct Hop {
    body: String,
}

async fn hop(Json(Hop { body }): Json<Hop>) -> String {
    match pass_on(body.parse().unwrap_or(0)) {
        Some((to, left)) => format!(r#"{{"effects": [{{"send": "{to}", "body": {left}}}]}}"#),
        None => String::new(),
    }
}

#[derive(Deserialize)]
struct Turn {
    state: Option<u64>,
}

#[derive(Serialize)]
struct Counted {
    result: u64,
    state: u64,
}

async fn add(Json(turn): Json<Turn>) -> Json<Counted> {
    let count = turn.state.unwrap_or(0) + 1;
    Json(Counted {
        result: count,
        state: count,
    })
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, kind, address, rest @ ..] = &Vec::from_iter(std::env::args())[..] else {
        return Err("expected webhook, restate, bare or listen, and an address".into());
    };
    // A handler shares the cores with its runtime and the load, so one thread is the lightest.
    let mut runtime = match kind.as_str() {
        "bare" => tokio::runtime::Builder::new_multi_thread(),
        _ => tokio::runtime::Builder::new_current_thread(),
    };
    runtime.enable_all().build()?.block_on(async {
        if let ("listen", [count, seconds]) = (kind.as_str(), rest) {
            return streams::listen(address, count.parse()?, seconds.parse()?).await;
        }
        // Accepted connections inherit it.
        let socket = TcpSocket::new_v4()?;
        socket.set_nodelay(true)?;
        socket.set_reuseaddr(true)?;
        socket.bind(address.parse()?)?;
        let listener = socket.listen(4096)?;
        let status =
            Router::new().route("/", get(async || LEFT.load(Ordering::Relaxed).to_string()));
        let status_listener = tokio::net::TcpListener::bind(STATUS).await?;
        tokio::spawn(async { axum::serve(status_listener, status).await });
        match kind.as_str() {
            "webhook" => {
                axum::serve(
                    listener,
                    Router::new()
                        .route("/", post(add))
                        .route("/speak", post(streams::speak))
                        .route("/hop", post(hop))
                        .route("/slow", post(async |_: Bytes| sleep(SLOW).await)),
                )
                .await?
            }
            "bare" => {
                axum::serve(
                    listener,
                    Router::new().route("/{session}", post(async |_: Bytes| "1")),
                )
                .await?
            }
            "restate" => {
                HttpServer::new(Endpoint::builder().bind(Counter).bind(Chain).build())
                    .serve(listener)
                    .await
            }
            _ => return Err(format!("unknown kind {kind:?}").into()),
        }
        Ok(())
    })
}
