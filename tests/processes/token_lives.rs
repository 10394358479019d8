//! How a scoped token is made, how a browser presents it, and how it ends.

use rustix::process::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

#[tokio::test]
async fn only_a_sound_request_with_the_full_token_makes_one() {
    let node = guarded("a", &[])
        .with_env("ONELANE_READ_TOKEN", "reader")
        .started()
        .await;
    let many = Vec::from_iter((0..1000).map(|number| format!("user:{number}")));
    for (change, cause) in [
        (json!({"sessions": []}), "\"sessions\" is empty"),
        (json!({"sessions": [""]}), "1 to 200 bytes"),
        (json!({"sessions": many}), "Name fewer"),
        (json!({"can": []}), "\"can\" is empty"),
        (json!({"can": ["write"]}), "write"),
        (json!({"handlers": []}), "\"handlers\" is empty"),
        (json!({"ttl": "0s"}), "ttl"),
        (json!({"ttl": "10000h"}), "366 days"),
        (json!({"handler": "chat"}), "unknown field"),
    ] {
        let mut body = json!({"sessions": ["a"], "can": ["read"]});
        body.as_object_mut()
            .unwrap()
            .extend(change.as_object().unwrap().clone());
        operator(&node)
            .post("/tokens", body.to_string())
            .await
            .refuses(400, "bad_request", cause);
    }
    let body = json!({"sessions": ["a"], "can": ["read"]}).to_string();
    bearing(&node, "reader")
        .post("/tokens", &body)
        .await
        .problem(403, "read_only");
    let open = Node::alone(&[]).await;
    open.post("/tokens", &body)
        .await
        .refuses(409, "conflict", "ONELANE_TOKEN");

    let scoped = token(&node, json!({"sessions": ["a"], "can": ["read"]})).await;
    bearing(&open, &scoped)
        .get("/sessions")
        .await
        .problem(401, "unauthorized");

    let file = node.scratch.path().join("token");
    let file = format!("--token-file={}", file.display());
    let (made, token) = node
        .command(&["token", "chat:*", "--can=read,send", "--ttl=5m", &file])
        .await;
    assert!(made, "{token}");
    std::fs::write(node.scratch.path().join("scoped"), token).unwrap();
    let file = format!("--token-file={}/scoped", node.scratch.path().display());
    let (sent, answer) = node.command(&["send", "chat:1", "hello", &file]).await;
    assert!(sent && answer.starts_with("hello"), "{answer}");
    let blind =
        crate::support::token(&node, json!({"sessions": ["chat:1"], "can": ["send"]})).await;
    std::fs::write(node.scratch.path().join("scoped"), blind).unwrap();
    let (_, answer) = node.command(&["send", "chat:1", "hello", &file]).await;
    assert!(answer.contains("message 2 was accepted"), "{answer}");
}

#[tokio::test]
async fn a_stream_and_a_wait_end_when_their_token_expires() {
    let node = guarded("a", &SHELL).started().await;
    operator(&node).submit("/sessions/s", AWAIT_GO).await;
    let scope = json!({"sessions": ["s"], "can": ["read", "send"], "ttl": "5s"});
    let user = bearing(&node, &token(&node, scope).await);
    let (events, read, sent) = tokio::join!(
        async { user.events("/sessions/s/events").await.rest().await },
        user.get("/sessions/s/messages/1?wait=1h"),
        user.post("/sessions/s/messages?wait=1h", "true"),
    );
    assert_eq!(events[0]["event"], "accepted");
    read.refuses(401, "unauthorized", "expired");
    assert_eq!(sent.expect(202).json()["seq"], 2);
    user.get("/sessions/s")
        .await
        .refuses(401, "unauthorized", "expired");
}

#[tokio::test]
async fn rotating_the_full_token_revokes_tokens_and_ends_their_streams() {
    let node = guarded("a", &[]).started().await;
    operator(&node).run("/sessions/s", "one").await;
    let scoped = token(
        &node,
        json!({"sessions": ["s", "later"], "can": ["read", "send"]}),
    )
    .await;
    let user = bearing(&node, &scoped);
    let mut events = user.events("/sessions/s/events").await;
    events.next_of("completed").await;
    let rotate = |lines: &str| {
        std::fs::write(node.scratch.path().join("token"), lines).unwrap();
        node.signal(Signal::HUP);
    };
    rotate(&format!("new\n{FULL}"));
    until_true("the new token holds", async || {
        bearing(&node, "new").get("/sessions").await.status == 200
    })
    .await;
    user.run("/sessions/s", "two").await;
    assert_eq!(events.next_of("completed").await["seq"], 2);
    let mut held = node.connect().await;
    let head = format!(
        "POST /sessions/later/messages HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {scoped}\r\n\
         Expect: 100-continue\r\nContent-Length: 1\r\n\r\n"
    );
    held.write_all(head.as_bytes()).await.unwrap();
    held.read_exact(&mut [0; "HTTP/1.1 100 Continue\r\n\r\n".len()])
        .await
        .unwrap();
    rotate("new");
    assert_eq!(events.rest().await, json!([]));
    held.write_all(b"x").await.unwrap();
    let mut status = [0; 12];
    held.read_exact(&mut status).await.unwrap();
    assert_eq!(&status, b"HTTP/1.1 401");
    user.get("/sessions/s").await.problem(401, "unauthorized");
}

#[tokio::test]
async fn a_link_can_hold_a_scoped_token_which_is_never_logged() {
    let node = guarded("a", &["--log=trace"]).started().await;
    operator(&node)
        .put("/sessions/s/files/f", "text")
        .await
        .expect(201);
    let token = token(&node, json!({"sessions": ["s"], "can": ["read", "files"]})).await;
    let link = format!("/sessions/s/files/f?access_token={token}");
    assert_eq!(node.get(&link).await.expect(200).body, "text");
    let page = node
        .read(&format!("/sessions?access_token={token}&search=no-such"))
        .await;
    assert_eq!(page["items"], json!([]));
    node.delete(&link)
        .await
        .refuses(401, "unauthorized", "only on a GET");
    let with_full = node.get(&format!("/sessions/s?access_token={FULL}")).await;
    with_full.refuses(401, "unauthorized", "Only a scoped token");
    assert!(!node.log().contains(&token[20..60]) && !node.log().contains(FULL));
}

#[tokio::test]
async fn only_the_listed_origins_may_call() {
    let config = "cors_origins = ['HTTPS://App.example.com/']";
    let with_token = guarded("a", &[]).with_config(config).started().await;
    let without = Node::new("a", &[]).with_config(config).started().await;
    let mut relay = Relay::new(&[&with_token.url]);
    relay.token = Some(FULL);
    relay
        .args
        .push("--cors-origins=https://app.example.com".to_owned());
    let relay = relay.started().await;
    for (api, status) in [(&*with_token, 401), (&*without, 404), (&*relay, 401)] {
        let [ours, other] = ["https://app.example.com", "https://app.example.com.test"]
            .map(|origin| api.with("origin", origin));
        let ask = async |page: &Api| {
            let asking = page.with("access-control-request-method", "PUT").with(
                "access-control-request-headers",
                "authorization,onelane-attr-user",
            );
            asking.call("OPTIONS", "/sessions/s/files/f", "").await
        };
        let leave = ask(&ours).await.expect(204);
        assert_eq!(
            ["origin", "methods", "headers"]
                .map(|what| leave.header(&format!("access-control-allow-{what}"))),
            [
                "https://app.example.com",
                "PUT",
                "authorization,onelane-attr-user"
            ]
        );
        ask(&other).await.refuses(403, "forbidden", "cors_origins");
        // A page must be able to read a refusal too.
        let refusal = ours.get("/sessions/s").await.expect(status);
        assert_eq!(
            [
                "access-control-allow-origin",
                "access-control-expose-headers",
                "vary"
            ]
            .map(|name| refusal.header(name)),
            ["https://app.example.com", "*", "origin"]
        );
        let hidden = other.get("/sessions/s").await;
        assert_eq!(hidden.header("access-control-allow-origin"), "");
        assert_ne!(hidden.status, 404);
    }
    let refusal = Node::new("a", &["--cors-origins=*"]).refusal().await;
    assert!(refusal.contains("needs ONELANE_TOKEN"), "{refusal}");
}
