//! A node with a counter as its Rust handler, for `compare.py`. It takes `ONELANE_*` variables.

use onelane::{Attempt, HandlerError, Node, NodeError, Reply};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

async fn count(attempt: Attempt) -> Result<Reply, HandlerError> {
    let before: u64 = str::from_utf8(attempt.state())?.parse().unwrap_or(0);
    let now = (before + 1).to_string();
    Ok(Reply::new(now.clone()).state(now))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), NodeError> {
    let node = Node::builder().handler(count).start().await?;
    node.run_until(std::future::pending()).await
}
