//! A node inside your own program: it counts each session's messages in the session's state.
//!
//! It takes the `ONELANE_*` variables of `onelane serve`.

use onelane::{Attempt, HandlerError, Node, NodeError, Reply};

async fn count(attempt: Attempt) -> Result<Reply, HandlerError> {
    let before: u64 = match str::from_utf8(attempt.state())? {
        "" => 0,
        number => number.parse()?,
    };
    let text = String::from_utf8_lossy(attempt.body());
    let now = before + 1;
    Ok(Reply::new(format!("{now}: {text}")).state(now.to_string()))
}

#[tokio::main]
async fn main() -> Result<(), NodeError> {
    let node = Node::builder().handler(count).start().await?;
    println!("serving http://{}", node.http_address());
    node.run_until(async { _ = tokio::signal::ctrl_c().await })
        .await
}
