//! TLS, tokens and their rotation, and connections that do nothing.

use std::path::Path;

use base64::prelude::*;
use rustix::process::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::*;

fn write_pem(path: &Path, label: &str, der: &[u8]) {
    let encoded = BASE64_STANDARD.encode(der);
    std::fs::write(
        path,
        format!("-----BEGIN {label}-----\r\n{encoded}\r\n-----END {label}-----\r\n"),
    )
    .unwrap();
}

/// Sends SIGHUP, and waits for the node to say `wanted` once more.
async fn reload(node: &Node, wanted: &str) {
    let before = node.log().matches(wanted).count();
    node.signal(Signal::HUP);
    until_true(wanted, async || node.log().matches(wanted).count() > before).await;
}

#[tokio::test]
async fn https_is_served_and_its_certificate_is_replaced_without_a_restart() {
    let mut node = Node::new("a", &[]);
    let [cert, key, old] = ["cert", "key", "old"].map(|name| node.scratch.path().join(name));
    let (ip, url) = (node.ip.to_string(), format!("https://{}:17400", node.ip));
    let renew = || {
        let new = rcgen::generate_simple_self_signed([ip.clone()]).unwrap();
        write_pem(&cert, "CERTIFICATE", new.cert.der());
        write_pem(&key, "PRIVATE KEY", &new.signing_key.serialize_der());
    };
    let send = async |trusted: &Path| {
        let mut command = tokio::process::Command::from(onelane());
        command
            .args(["send", "n", "hello", "--patience=0", "--url", &url])
            .env("SSL_CERT_FILE", trusted)
            .env_remove("SSL_CERT_DIR");
        command.output().await.unwrap().stdout.starts_with(b"hello")
    };
    renew();
    node.args.extend([
        format!("--tls-cert={}", cert.display()),
        format!("--tls-key={}", key.display()),
    ]);
    node.spawn();
    until_true("it serves", async || send(&cert).await).await;
    assert!(node.try_call("GET", "/health", "").await.is_none());

    std::fs::copy(&cert, &old).unwrap();
    std::fs::write(&key, "half a file").unwrap();
    reload(&node, "nothing was reloaded: tls_key").await;
    assert!(send(&old).await);
    renew();
    reload(&node, "reloaded the secrets").await;
    assert!(send(&cert).await && !send(&old).await);
}

#[tokio::test]
async fn the_read_token_reads_and_changes_nothing() {
    let node = Node::new("a", &[])
        .with_env("ONELANE_TOKEN", "write")
        .with_env("ONELANE_READ_TOKEN", "read")
        .started()
        .await;
    let [writer, reader] =
        ["Bearer write", "Bearer read"].map(|token| node.with("authorization", token));
    writer.run("/sessions/n", "hello").await;
    assert_eq!(reader.history("/sessions/n").await[0]["result"], "hello");
    reader.get("/metrics").await.expect(200);
    node.get("/metrics").await.problem(401, "unauthorized");
    for (method, path) in [
        ("POST", "/sessions/n/messages"),
        ("DELETE", "/sessions/n"),
        ("PUT", "/sessions/n/files/f"),
        ("GET", "/admin/backup"),
        ("GET", "/admin/backup/"),
    ] {
        reader
            .call(method, path, "")
            .await
            .problem(403, "read_only");
    }
    for open in ["/", "/assets/app.js", "/health"] {
        node.get(open).await.expect(200);
    }
}

#[tokio::test]
async fn the_secret_and_the_token_are_rotated_while_every_message_is_served() {
    let set =
        |node: &Node, lines: &str| std::fs::write(node.scratch.path().join("keys"), lines).unwrap();
    let mut nodes = Vec::<Node>::new();
    for name in ["a", "b", "c"] {
        let mut node = Node::new(name, &[]);
        set(&node, "old");
        let keys = node.scratch.path().join("keys");
        node.args
            .extend(["secret", "token"].map(|kind| format!("--{kind}-file={}", keys.display())));
        node.args.extend(
            nodes
                .first()
                .map(|first| format!("--seed={}", first.peer())),
        );
        nodes.push(node.started().await);
    }
    let with = |node: &Node, token: &str| node.with("authorization", &format!("Bearer {token}"));
    for node in &nodes {
        with(node, "old")
            .insist(&format!("/sessions/{}", node.name), "first")
            .await;
    }
    for (lines, token) in [
        ("old\nnew", "old"),
        ("new\r\nold\r\n", "new"),
        ("new", "new"),
    ] {
        for changed in &nodes {
            set(changed, lines);
            reload(changed, "reloaded the secrets").await;
            for (via, owner) in nodes
                .iter()
                .flat_map(|via| nodes.iter().map(move |owner| (via, owner)))
            {
                assert_eq!(
                    with(via, token)
                        .run(&format!("/sessions/{}", owner.name), "hello")
                        .await["result"],
                    "hello"
                );
            }
        }
    }
    with(&nodes[0], "old")
        .get("/sessions")
        .await
        .problem(401, "unauthorized");
    let stranger = Node::new("d", &[])
        .with_env("ONELANE_SECRET", "old")
        .seeded(&nodes[0])
        .started()
        .await;
    until_true("it is refused", async || {
        stranger.log().contains("ONELANE_SECRET")
    })
    .await;
}

#[tokio::test]
async fn idle_and_slow_connections_give_way_to_callers_with_work() {
    let node = Node::alone(&[SHELL[0], SHELL[1], "--max-connections=8"]).await;
    let session = node.session().await;
    let crowd = async {
        node.reaches(&session, "pending", json!(1)).await;
        let (events, mut idle) = (
            node.events(&format!("{session}/events?seq=1")).await,
            Vec::new(),
        );
        for start in [
            "",
            "GET /heal",
            "POST /jobs HTTP/1.1\r\nhost: localhost\r\ncontent-length: 9\r\n\r\nx",
        ]
        .repeat(20)
        {
            let mut stream = TcpStream::connect(node.url.replace("http://", ""))
                .await
                .unwrap();
            stream.write_all(start.as_bytes()).await.unwrap();
            idle.push(stream);
        }
        for mut stream in idle.drain(..3) {
            let ended = tokio::time::timeout(DEADLINE, stream.read(&mut [0])).await;
            assert!(!matches!(ended.unwrap(), Ok(1..)));
        }
        assert_eq!(
            Api::new(&node.url).run("/sessions/other", "echo in").await["result"],
            "in\n"
        );
        node.go(&session);
        assert_eq!(
            column(&events.rest().await, "event"),
            json!(["accepted", "started", "completed"])
        );
    };
    let (waited, ()) = tokio::join!(node.run(&session, AWAIT_GO), crowd);
    assert_eq!(waited["status"], "completed");
}
