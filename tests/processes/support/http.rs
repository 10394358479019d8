//! A plain HTTP client that retries nothing.

use std::sync::Arc;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::{HeaderMap, Request, Response};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::{DEADLINE, Value, json, text, until, until_true};

#[derive(Clone)]
pub struct Api {
    pub url: Arc<str>,
    client: Client<HttpConnector, Full<Bytes>>,
    headers: Vec<(String, Vec<u8>)>,
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Answer {
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers
            .get(name)
            .map_or("", |value| value.to_str().unwrap())
    }

    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(
            self.status,
            status,
            "{:.2000}",
            String::from_utf8_lossy(&self.body)
        );
        self
    }

    /// Checks that this is a relay's receipt, and returns the envelope's id.
    #[track_caller]
    pub fn receipt(self) -> String {
        let receipt = self.expect(202).json();
        assert_eq!(
            (&receipt["queued"], &receipt["upstream"], &receipt["seq"]),
            (&json!(true), &json!("unreachable"), &Value::Null)
        );
        assert!(receipt["idempotency_key"].is_string());
        text(&receipt["outbox_id"])
    }

    /// Checks that this is a problem of the given kind, and returns it.
    #[track_caller]
    pub fn problem(self, status: u16, code: &str) -> Value {
        let answer = self.expect(status);
        assert_eq!(answer.header("content-type"), "application/problem+json");
        let problem = answer.json();
        assert_eq!(
            (&problem["status"], &problem["code"]),
            (&json!(status), &json!(code))
        );
        problem
    }

    /// The same, and that its detail names `cause`.
    #[track_caller]
    pub fn refuses(self, status: u16, code: &str, cause: &str) {
        let detail = text(&self.problem(status, code)["detail"]);
        assert!(detail.contains(cause), "{detail}");
    }
}

impl Api {
    pub fn new(url: &str) -> Self {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        Self {
            url: url.into(),
            client: Client::builder(TokioExecutor::new()).build(connector),
            headers: Vec::new(),
        }
    }

    /// The same client, sending one more header.
    pub fn with(&self, name: &str, value: &str) -> Self {
        self.with_bytes(name, value.as_bytes())
    }

    pub fn with_bytes(&self, name: &str, value: &[u8]) -> Self {
        let mut api = self.clone();
        api.headers.push((name.to_owned(), value.to_vec()));
        api
    }

    /// For requests that no ordinary client would make.
    pub async fn connect(&self) -> TcpStream {
        TcpStream::connect(&self.url["http://".len()..])
            .await
            .unwrap()
    }

    pub async fn open(&self, method: &str, path: &str, body: Bytes) -> Option<Response<Incoming>> {
        let mut request = Request::builder()
            .method(method)
            .uri(format!("{}{path}", self.url));
        for (name, value) in &self.headers {
            request = request.header(name, &value[..]);
        }
        let response = self.client.request(request.body(Full::new(body)).unwrap());
        timeout(DEADLINE, response).await.expect("no answer").ok()
    }

    /// `None` if the connection fails.
    pub async fn try_call(
        &self,
        method: &str,
        path: &str,
        body: impl Into<Bytes>,
    ) -> Option<Answer> {
        let (head, body) = self.open(method, path, body.into()).await?.into_parts();
        let body = timeout(DEADLINE, body.collect())
            .await
            .expect("no end of body");
        Some(Answer {
            status: head.status.as_u16(),
            headers: head.headers,
            body: body.ok()?.to_bytes(),
        })
    }

    pub async fn call(&self, method: &str, path: &str, body: impl Into<Bytes>) -> Answer {
        let answer = self.try_call(method, path, body).await;
        answer.unwrap_or_else(|| panic!("{method} {}{path} failed", self.url))
    }

    pub async fn get(&self, path: &str) -> Answer {
        self.call("GET", path, "").await
    }

    pub async fn post(&self, path: &str, body: impl AsRef<[u8]>) -> Answer {
        self.call("POST", path, body.as_ref().to_vec()).await
    }

    pub async fn put(&self, path: &str, body: impl AsRef<[u8]>) -> Answer {
        self.call("PUT", path, body.as_ref().to_vec()).await
    }

    pub async fn delete(&self, path: &str) -> Answer {
        self.call("DELETE", path, "").await
    }

    pub async fn read(&self, path: &str) -> Value {
        self.get(path).await.expect(200).json()
    }

    /// Creates a session here, and returns its path.
    pub async fn session(&self) -> String {
        self.session_with(json!({})).await
    }

    pub async fn session_with(&self, options: Value) -> String {
        let created = self
            .post("/sessions", options.to_string())
            .await
            .expect(201);
        format!("/sessions/{}", text(&created.json()["id"]))
    }

    /// Submits a message, and returns its path.
    pub async fn submit(&self, session: &str, body: impl AsRef<[u8]>) -> String {
        let accepted = self.post(&format!("{session}/messages"), body).await;
        accepted.expect(202).header("location").to_owned()
    }

    /// Submits a message and waits for its outcome.
    pub async fn run(&self, session: &str, body: impl AsRef<[u8]>) -> Value {
        let path = format!("{session}/messages?wait=80s");
        self.post(&path, body).await.expect(200).json()
    }

    /// As `run`, but repeats the request, with a key, for as long as it gets a 503.
    pub async fn insist(&self, session: &str, body: &str) -> Value {
        self.insist_with_key(session, body, body).await
    }

    pub async fn insist_with_key(&self, session: &str, key: &str, body: &str) -> Value {
        let (api, path) = (
            self.with("idempotency-key", key),
            format!("{session}/messages?wait=80s"),
        );
        until("the message has run", async || {
            let answer = api.post(&path, body).await;
            (!matches!(answer.status, 503 | 202)).then(|| answer.expect(200).json())
        })
        .await
    }

    pub async fn finished(&self, message: &str) -> Value {
        let finished = self.read(&format!("{message}?wait=80s")).await;
        assert!(finished["finished_at"].is_string(), "{finished}");
        finished
    }

    /// Waits until `field` of what is at `path` has `value`.
    pub async fn reaches(&self, path: &str, field: &str, value: Value) -> Value {
        until(&format!("{path} has {field} = {value}"), async || {
            let answer = self.try_call("GET", path, "").await?;
            Some(answer.json()).filter(|object| object[field] == value)
        })
        .await
    }

    /// Waits until `count` nodes have their parts in the directory, and their followers.
    pub async fn formed(&self, count: usize, copies: usize) {
        until_true("the cluster has formed", async || {
            let nodes = self.read("/cluster/nodes").await["nodes"].take();
            let nodes = nodes.as_array().unwrap();
            let roles = Vec::from_iter(nodes.iter().filter_map(|node| node["directory"].as_str()));
            let voters = roles.iter().filter(|role| **role != "learner").count();
            let has_followers =
                |node: &Value| node["followers"].as_array().unwrap().len() + 1 == copies.min(count);
            (roles.len(), voters) == (count, (count.min(5) - 1) / 2 * 2 + 1)
                && nodes.iter().all(has_followers)
        })
        .await;
    }

    /// The items of every page of a list.
    pub async fn all(&self, path: &str) -> Value {
        let (mut items, mut cursor) = (Vec::new(), String::new());
        let joiner = if path.contains('?') { '&' } else { '?' };
        loop {
            let page = self.read(&format!("{path}{joiner}cursor={cursor}")).await;
            items.extend(page["items"].as_array().unwrap().clone());
            match page["next"].as_str() {
                Some(next) => cursor = next.to_owned(),
                None => return items.into(),
            }
        }
    }

    pub async fn history(&self, session: &str) -> Value {
        self.all(&format!("{session}/messages?limit=1000")).await
    }

    pub async fn events(&self, path: &str) -> EventStream {
        let response = self.open("GET", path, Bytes::new()).await.unwrap();
        assert_eq!(
            response.headers()["content-type"],
            "text/event-stream; charset=utf-8"
        );
        EventStream {
            body: response.into_body(),
            unread: Vec::new(),
        }
    }
}

pub struct EventStream {
    body: Incoming,
    unread: Vec<u8>,
}

impl EventStream {
    /// The next block of lines, comments included.
    pub async fn block(&mut self) -> Option<String> {
        loop {
            if let Some(end) = self.unread.windows(2).position(|pair| pair == b"\n\n") {
                return Some(String::from_utf8(self.unread.drain(..end + 2).collect()).unwrap());
            }
            let frame = timeout(DEADLINE, self.body.frame())
                .await
                .expect("no event");
            self.unread.extend(frame?.ok()?.into_data().unwrap());
        }
    }

    /// The next event's data, with its `id` and `event` added.
    pub async fn next(&mut self) -> Option<Value> {
        loop {
            let block = self.block().await?;
            let field = |name| block.lines().find_map(|line| line.strip_prefix(name));
            if let Some(data) = field("data: ") {
                let mut event: Value = serde_json::from_str(data).unwrap();
                (event["id"], event["event"]) = (json!(field("id: ")), json!(field("event: ")));
                return Some(event);
            }
        }
    }

    /// The next event of this kind.
    pub async fn next_of(&mut self, kind: &str) -> Value {
        loop {
            let event = self.next().await.expect("the stream ended");
            if event["event"] == kind {
                return event;
            }
        }
    }

    /// Every event until the stream ends.
    pub async fn rest(mut self) -> Value {
        let mut events = Vec::new();
        while let Some(event) = self.next().await {
            events.push(event);
        }
        events.into()
    }
}
