//! What a scoped token can and cannot reach.

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

const ALL: [&str; 4] = ["read", "send", "files", "manage"];

async fn tenant(node: &Api, scope: Value) -> Api {
    bearing(node, &token(node, scope).await)
}

#[tokio::test]
async fn every_route_holds_a_token_to_its_rights_and_its_sessions() {
    let [a, b] = guarded_pair(&["--copies=1"]).await;
    let full = operator(&a);
    let mine = full.session_with(json!({"name": "user:1:x"})).await;
    let theirs = full.session_with(json!({"name": "user:2:x"})).await;
    let deleted = full.session().await;
    full.delete(&deleted).await.expect(204);
    let job = text(&full.post("/jobs?wait=30s", "work").await.json()["id"]);
    let id = |path: &str| path.rsplit('/').next().unwrap().to_owned();
    let strangers = [
        id(&theirs),
        id(&deleted),
        job.clone(),
        "user:2:x".to_owned(),
        "user:3:x".to_owned(),
    ];
    // Node b has no copy, so it must ask what an id is called.
    let anything = tenant(&b, json!({"sessions": ["user:1:*"], "can": ALL})).await;

    let description = full.read("/openapi.json").await;
    let (mut routes, mut refusals) = (Vec::new(), std::collections::BTreeSet::new());
    for (path, methods) in description["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            routes.push((
                method.to_uppercase(),
                path,
                text(&operation["x-scoped-token"]),
            ));
        }
    }
    routes.sort_by_key(|(method, path, _)| (method == "DELETE", std::cmp::Reverse(path.len())));
    for (method, path, rule) in &routes {
        let of = |session: &str| {
            let fill = |part: &str| match part {
                "{session}" | "{job}" => session.to_owned(),
                "{node}" => "b".to_owned(),
                part if part.starts_with('{') => "1".to_owned(),
                part => part.to_owned(),
            };
            Vec::from_iter(path.split('/').map(fill)).join("/")
        };
        let call = async |api: &Api, session: &str| api.call(method, &of(session), "").await;
        match &**rule {
            "open" => drop(call(&anything, "").await.expect(200)),
            "no" => drop(call(&anything, "").await.problem(403, "out_of_scope")),
            right => {
                let others = Vec::from_iter(ALL.into_iter().filter(|other| *other != right));
                let lacking = tenant(&b, json!({"sessions": ["*"], "can": others})).await;
                call(&lacking, &job)
                    .await
                    .refuses(403, "out_of_scope", right);
                for stranger in strangers.iter().filter(|_| path.contains('{')) {
                    refusals.insert(
                        call(&anything, stranger)
                            .await
                            .problem(403, "out_of_scope")
                            .to_string(),
                    );
                }
                let sessions = ["user:1:*", &job];
                let having = tenant(&b, json!({"sessions": sessions, "can": [right]})).await;
                let own = if path.contains("{job}") {
                    job.clone()
                } else {
                    id(&mine)
                };
                let status = having
                    .open(method, &of(&own), Default::default())
                    .await
                    .unwrap()
                    .status();
                // Without "*", what has no name cannot be created.
                let is_unnamed =
                    method == "POST" && (!path.contains('{') || path.ends_with("/fork"));
                assert_eq!(status == 403, is_unnamed, "{method} {path}: {status}");
            }
        }
    }
    assert_eq!(
        refusals.len(),
        1,
        "a refusal tells what exists: {refusals:?}"
    );
    anything
        .get("/no/such/route")
        .await
        .problem(403, "out_of_scope");
    let left = full.all("/sessions").await;
    assert_eq!(column(&left, "name"), json!(["user:2:x"]));
    assert_eq!(left[0]["last_seq"], 0);
}

#[tokio::test]
async fn a_session_is_in_scope_by_name_or_id_however_it_is_addressed() {
    let node = guarded("a", &[]).started().await;
    let full = operator(&node);
    let session = full.session_with(json!({"name": "chat"})).await;
    let id = full.read(&session).await["id"].take();
    for sessions in [json!(["ch*"]), json!([id])] {
        let user = tenant(&node, json!({"sessions": sessions, "can": ["send"]})).await;
        user.run(&session, "by id").await;
        user.run("/sessions/chat", "by name").await;
    }
    // An id begins with its node's name, which is no part of the session's.
    let by_chance = tenant(&node, json!({"sessions": ["a-*"], "can": ALL})).await;
    by_chance.get(&session).await.problem(403, "out_of_scope");

    let by_id = tenant(&node, json!({"sessions": [id], "can": ALL})).await;
    full.delete(&session).await.expect(204);
    by_id.post("/sessions/chat/messages", "").await.expect(404);
    full.run("/sessions/chat", "another's").await;
    by_id
        .get("/sessions/chat")
        .await
        .problem(403, "out_of_scope");
}

#[tokio::test]
async fn what_a_token_creates_is_within_its_names_and_handlers() {
    let config = "[handlers.default]\nexec = 'cat'\n[handlers.secret]\nexec = 'cat'\n\
                  [handlers.chat]\nexec = 'cat'\nworkspace = 'durable'\n";
    let node = guarded("a", &[]).with_config(config).started().await;
    let full = operator(&node);
    let user = tenant(
        &node,
        json!({"sessions": ["u:*"], "can": ALL, "handlers": ["chat", "missing"]}),
    )
    .await;
    for query in ["", "?handler=secret", "?handler=unknown"] {
        for (method, path, body) in [
            ("POST", "messages", ""),
            ("PUT", "files/f", ""),
            ("PUT", "timers/t", r#"{"in": "1h"}"#),
        ] {
            let refusal = user
                .call(method, &format!("/sessions/u:1/{path}{query}"), body)
                .await;
            let refusal = refusal.problem(403, "out_of_scope").to_string();
            assert!(!refusal.contains("secret"), "{refusal}");
        }
    }
    for body in [
        json!({"handler": "chat"}),
        json!({"name": "v:1", "handler": "chat"}),
        json!({"name": "u:1", "handler": "secret"}),
    ] {
        user.post("/sessions", body.to_string())
            .await
            .problem(403, "out_of_scope");
    }
    user.post("/jobs?handler=chat", "")
        .await
        .problem(403, "out_of_scope");
    user.post("/sessions/u:1/messages?handler=chat&callback=any", "")
        .await
        .problem(403, "out_of_scope");
    user.post("/sessions/u:1/messages?handler=missing", "")
        .await
        .refuses(400, "unknown_handler", "The token allows");
    assert_eq!(full.all("/sessions").await, json!([]));

    user.post("/sessions/u:1/messages?handler=chat&wait=30s", "one")
        .await
        .expect(200);
    full.post("/sessions/v:1/messages?handler=chat&wait=30s", "one")
        .await
        .expect(200);
    for (source, body) in [
        ("u:1", json!({})),
        ("u:1", json!({"name": "v:1"})),
        ("u:1", json!({"name": "v:2"})),
        ("v:1", json!({"name": "u:2"})),
    ] {
        user.post(&format!("/sessions/{source}/fork"), body.to_string())
            .await
            .problem(403, "out_of_scope");
    }
    user.post("/sessions/u:1/fork", r#"{"name": "u:2"}"#)
        .await
        .expect(201);

    let other = full
        .session_with(json!({"name": "u:3", "handler": "secret"}))
        .await;
    for session in [&other, "/sessions/u:3"] {
        user.read(session).await;
        user.post(&format!("{session}/messages?handler=chat"), "")
            .await
            .problem(403, "out_of_scope");
    }
    let worker = tenant(
        &node,
        json!({"sessions": ["*"], "can": ["send"], "handlers": ["chat"]}),
    )
    .await;
    worker
        .post("/jobs?handler=secret", "")
        .await
        .problem(403, "out_of_scope");
    worker
        .post("/jobs?handler=chat&wait=30s", "")
        .await
        .expect(200);
}

#[tokio::test]
async fn no_history_of_a_name_lets_a_token_use_another_handler() {
    let config = "[handlers.secret]\nexec = 'cat'\n[handlers.chat]\nexec = 'cat'\n";
    let a = guarded("a", &[]).with_config(config).started().await;
    let b = guarded("b", &[])
        .with_config(config)
        .seeded(&a)
        .started()
        .await;
    let full = operator(&a);
    full.formed(2, 2).await;
    let scope = json!({"sessions": ["u:*"], "can": ALL, "handlers": ["chat"]});
    let token = token(&b, scope).await;
    let user = bearing(&a, &token);

    // This binds the name, and settles on no handler.
    let elsewhere = r#"{"name": "u:bound", "placement": "b"}"#;
    full.post("/sessions", elsewhere)
        .await
        .problem(400, "unknown_handler");
    user.post("/sessions/u:bound/messages?handler=secret", "")
        .await
        .problem(403, "out_of_scope");

    let earlier = full
        .session_with(json!({"name": "u:freed", "handler": "secret"}))
        .await;
    full.delete(&earlier).await.expect(204);
    user.post("/sessions/u:freed/messages?handler=chat", "")
        .await
        .expect(202);

    let mut held = a.connect().await;
    let head = format!(
        "PUT /sessions/u:freed/metadata HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {token}\r\n\
         Expect: 100-continue\r\nConnection: close\r\nContent-Length: 2\r\n\r\n"
    );
    held.write_all(head.as_bytes()).await.unwrap();
    held.read_exact(&mut [0; "HTTP/1.1 100 Continue\r\n\r\n".len()])
        .await
        .unwrap();
    full.delete("/sessions/u:freed").await.expect(204);
    full.session_with(json!({"name": "u:freed", "handler": "secret"}))
        .await;
    held.write_all(b"[]").await.unwrap();
    let mut answer = String::new();
    held.read_to_string(&mut answer).await.unwrap();
    assert!(answer.starts_with("HTTP/1.1 404"), "{answer}");
}

#[tokio::test]
async fn a_key_of_one_scope_is_unknown_to_another() {
    let node = guarded("a", &[]).started().await;
    let create = async |api: Api, name: &str| {
        let body = json!({"name": name}).to_string();
        api.with("idempotency-key", "k")
            .post("/sessions", body)
            .await
    };
    let of = async |pattern: &str| tenant(&node, json!({"sessions": [pattern], "can": ALL})).await;
    create(operator(&node), "boss").await.expect(201);
    create(of("one*").await, "one").await.expect(201);
    create(of("two*").await, "two").await.expect(201);
    // These are newer tokens for the same sessions.
    let again = create(of("one*").await, "one").await;
    assert_eq!(again.header("idempotent-replayed"), "true");
    create(of("one*").await, "one more")
        .await
        .problem(409, "idempotency_key_reused");
}

#[tokio::test]
async fn lists_and_their_cursors_show_only_what_is_in_scope() {
    let [a, b] = guarded_pair(&[]).await;
    let full = operator(&a);
    for number in 0..6 {
        for name in [format!("mine:{number}"), format!("theirs:{number}")] {
            full.session_with(json!({"name": name, "placement": (["a", "b"][number % 2])}))
                .await;
        }
    }
    let job = text(&full.post("/jobs", "one").await.json()["id"]);
    full.post("/jobs", "two").await.expect(202);
    let user = tenant(&b, json!({"sessions": ["mine:*", job], "can": ["read"]})).await;
    let listed = user.all("/sessions?limit=2").await;
    let mut names = column(&listed, "name").as_array().unwrap().clone();
    names.sort_by_key(text);
    assert_eq!(
        names,
        Vec::from_iter((0..6).map(|number| json!(format!("mine:{number}"))))
    );
    let page = user.read("/sessions?limit=1").await;
    let id = text(&page["items"][0]["id"]).replace('-', "");
    assert!(id.ends_with(&text(&page["next"])), "{page}");
    let searched = user.read("/sessions?limit=1&search=theirs").await;
    assert_eq!(
        (&searched["items"], &searched["next"]),
        (&json!([]), &Value::Null)
    );
    let jobs = user.read("/cluster/jobs").await;
    assert_eq!(column(&jobs["items"], "id"), json!([job]));
    assert!(!jobs.to_string().contains("job_count"), "{jobs}");
}

#[tokio::test]
async fn scope_holds_while_the_owner_is_down() {
    for (copies, status) in [("--copies=1", 503), ("--copies=2", 200)] {
        let [a, mut b] = guarded_pair(&[copies]).await;
        let on_b = async |name: &str| {
            operator(&a)
                .session_with(json!({"name": name, "placement": "b"}))
                .await
        };
        let (mine, theirs) = (on_b("mine").await, on_b("theirs").await);
        let user = tenant(&a, json!({"sessions": ["mi*"], "can": ALL})).await;
        for session in [&mine, &theirs].into_iter().filter(|_| status == 200) {
            operator(&a).reaches(session, "copies", json!(2)).await;
        }
        b.kill().await;
        let (own, other, listed) =
            tokio::join!(user.get(&mine), user.get(&theirs), user.all("/sessions"));
        own.expect(status);
        other.problem(403, "out_of_scope");
        let names = if status == 200 {
            json!(["mine"])
        } else {
            json!([])
        };
        assert_eq!(column(&listed, "name"), names);
    }
}

#[tokio::test]
async fn a_relay_neither_widens_a_token_nor_keeps_its_writes() {
    let mut node = guarded("a", &[]).started().await;
    operator(&node).run("/sessions/theirs", "secret").await;
    let token = token(&node, json!({"sessions": ["mine"], "can": ALL})).await;
    let mut relays = Vec::new();
    for variable in ["ONELANE_TOKEN", "ONELANE_UPSTREAM_TOKEN", "NEITHER"] {
        let mut relay = Relay::new(&[&node.url]);
        relay.env.push((variable.to_owned(), FULL.to_owned()));
        relay.args.push("--drop-field=password".to_owned());
        let relay = relay.started().await;
        let user = bearing(&relay, &token);
        assert_eq!(
            user.run("/sessions/mine", r#"{"password": "p"}"#).await["result"],
            "{}"
        );
        assert_eq!(
            column(&user.all("/sessions").await, "name"),
            json!(["mine"])
        );
        user.post("/sessions/theirs/messages", "")
            .await
            .problem(403, "out_of_scope");
        let linked = relay
            .get(&format!("/sessions/theirs?access_token={token}"))
            .await;
        linked.problem(403, "out_of_scope");
        bearing(&relay, &format!("{token}x"))
            .get("/sessions/mine")
            .await
            .problem(401, "unauthorized");
        if variable != "NEITHER" {
            user.get("/relay/outbox").await.problem(403, "out_of_scope");
        }
        relays.push(relay);
    }
    node.kill().await;
    for relay in &relays {
        let user = bearing(relay, &token);
        user.post("/sessions/theirs/messages", "").await.refuses(
            503,
            "not_queueable",
            "scoped token",
        );
        user.get("/sessions?cursor=")
            .await
            .problem(503, "upstream_unreachable");
        assert_eq!(operator(relay).read("/relay/status").await["pending"], 0);
    }
}
