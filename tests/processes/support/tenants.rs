//! Nodes that need a token, and callers whose tokens are scoped.

use super::{Api, Node, Value, text};

pub const FULL: &str = "the-full-token";

pub fn bearing(api: &Api, token: &str) -> Api {
    Api::new(&api.url).with("authorization", &format!("Bearer {token}"))
}

/// The same port, with the full token.
pub fn operator(api: &Api) -> Api {
    bearing(api, FULL)
}

pub async fn token(node: &Api, scope: Value) -> String {
    let made = operator(node).post("/tokens", scope.to_string()).await;
    text(&made.expect(201).json()["token"])
}

/// A node whose token is in the file `token` of its scratch directory.
pub fn guarded(name: &str, args: &[&str]) -> Node {
    let mut node = Node::new(name, args);
    let file = node.scratch.path().join("token");
    std::fs::write(&file, FULL).unwrap();
    node.args.push(format!("--token-file={}", file.display()));
    node
}

/// Nodes `a` and `b`, once each has the other in its directory, and its followers.
pub async fn guarded_pair(args: &[&str]) -> [Node; 2] {
    let a = guarded("a", args).started().await;
    let b = guarded("b", args).seeded(&a).started().await;
    let copies = if args.contains(&"--copies=1") { 1 } else { 2 };
    for node in [&a, &b] {
        operator(node).formed(2, copies).await;
        operator(node).read("/cluster/level?wait=60s").await;
    }
    [a, b]
}
