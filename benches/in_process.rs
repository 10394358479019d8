//! A node with a counter as its Rust handler, and a slow one. It takes `ONELANE_*` variables.

use std::time::Duration;

use onelane::{Attempt, HandlerError, Node, NodeError, Policy, Reply};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

async fn count(attempt: Attempt) -> Result<Reply, HandlerError> {
    let before: u64 = str::from_utf8(attempt.state())?.parse().unwrap_or(0);
    let now = (before + 1).to_string();
    Ok(Reply::new(now.clone()).state(now))
}

async fn slow(_: Attempt) -> Result<Reply, HandlerError> {
    tokio::time::sleep(Duration::from_secs(30)).await;
    Ok(Reply::new(""))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), NodeError> {
    let mut unlimited = Policy::default();
    unlimited.concurrency = usize::MAX;
    let node = Node::builder()
        .handler(count)
        .named_handler("slow", slow, unlimited)
        .start()
        .await?;
    node.run_until(std::future::pending()).await
}
