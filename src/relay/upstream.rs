//! The cluster's nodes as the relay reaches them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::Context;
use async_trait::async_trait;
use axum::body::Body;
use axum::http::header::{
    ACCEPT_ENCODING, AUTHORIZATION, CONTENT_ENCODING, CONTENT_LENGTH, HeaderValue, RANGE,
};
use axum::http::request::Parts;
use axum::http::{Request, Response, Uri};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use onelane_client::outbound::{self, Connector, Http};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::verdict::{is_nodes_health, is_outage, is_strangers};
use crate::coding::{self, Codings};
use crate::config::Secret;
use crate::error::Accepted;
use crate::web::{KEY_TTL_HEADER, has_scoped_token};

const CONNECT_TIMEOUT: Duration = Duration::from_millis(1500);
/// The next upstream is tried as well when one has not answered for this long.
const HEDGE_AFTER: Duration = Duration::from_millis(700);
const PROBE_PATIENCE: Duration = Duration::from_secs(3);
const PROBE_OFFLINE_EVERY: Duration = Duration::from_millis(400);
const PROBE_ONLINE_EVERY: Duration = Duration::from_secs(2);
/// An answer that is still to come is waited for as long as its node answers probes like this.
const WATCH_AFTER: Duration = Duration::from_millis(300);
const WATCH_PATIENCE: Duration = Duration::from_millis(1700);
const WATCH_EVERY: Duration = Duration::from_secs(2);
const LATER_WATCH_PATIENCE: Duration = Duration::from_secs(10);
/// An answer to a kept write holds at most a metadata document.
const MAX_ANSWER: usize = 8 << 20;

/// Sends HTTP requests to numbered upstreams.
#[async_trait]
pub trait Dialer: Send + Sync + 'static {
    /// How many there are.
    fn count(&self) -> usize;
    /// The request's URI is a path. Without an answer, says whether it may have arrived.
    async fn send(
        &self,
        upstream: usize,
        request: Request<Body>,
    ) -> Result<Response<Body>, Accepted>;
}

pub struct HttpDialer {
    /// Without a trailing slash.
    bases: Vec<String>,
    client: Http<Body>,
    /// Why each was last not reached, so that a cause is logged once.
    causes: Mutex<Vec<String>>,
}

impl HttpDialer {
    pub fn new(urls: &[Uri]) -> anyhow::Result<Self> {
        Ok(Self {
            bases: urls
                .iter()
                .map(|url| url.to_string().trim_end_matches('/').to_owned())
                .collect(),
            client: Http::new(Connector::new(urls, None, Some(CONNECT_TIMEOUT))?),
            causes: Mutex::new(vec![String::new(); urls.len()]),
        })
    }
}

#[async_trait]
impl Dialer for HttpDialer {
    fn count(&self) -> usize {
        self.bases.len()
    }

    async fn send(
        &self,
        upstream: usize,
        mut request: Request<Body>,
    ) -> Result<Response<Body>, Accepted> {
        let path = request
            .uri()
            .path_and_query()
            .map_or("/", |path| path.as_str());
        *request.uri_mut() = format!("{}{path}", self.bases[upstream])
            .parse()
            .map_err(|_| Accepted::No)?;
        // A gateway may compress only in ways that the relay can undo, and never a part of a file.
        let headers = request.headers_mut();
        let is_offered = |value: &HeaderValue| value.to_str().is_ok_and(|v| v.contains("gzip"));
        let accepted = match headers.get(ACCEPT_ENCODING) {
            Some(value) if is_offered(value) && !headers.contains_key(RANGE) => coding::SUPPORTED,
            _ => "identity",
        };
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static(accepted));
        match self.client.request(request).await {
            Ok(response) => Ok(decoded(response.map(Body::new))),
            Err(error) if error.is_connect() => {
                let cause = outbound::causes(&error);
                if std::mem::replace(&mut self.causes.lock()[upstream], cause.clone()) != cause {
                    tracing::warn!("cannot connect to {}: {cause}", self.bases[upstream]);
                }
                Err(Accepted::No)
            }
            Err(_) => Err(Accepted::Unknown),
        }
    }
}

/// The relay judges answers by their bodies, and keeps some for other callers.
fn decoded(answer: Response<Body>) -> Response<Body> {
    let codings = Codings::of(answer.headers()).unwrap_or_default();
    if codings.is_identity() {
        return answer;
    }
    let (mut head, body) = answer.into_parts();
    head.headers.remove(CONTENT_ENCODING);
    head.headers.remove(CONTENT_LENGTH);
    // A download has no limit, and whatever holds an answer in memory has its own.
    let content = codings.decode(body.into_data_stream(), u64::MAX);
    Response::from_parts(head, Body::from_stream(content))
}

/// What came of a request that is safe to repeat.
pub struct Exchange {
    /// The first answer that settles it, or else the last that does not.
    pub answer: Option<Response<Bytes>>,
    /// Some try may have taken effect without saying so.
    pub is_in_doubt: bool,
}

pub struct Upstreams {
    dialer: Arc<dyn Dialer>,
    authorization: Option<HeaderValue>,
    /// The one that answered last, which is tried first.
    preferred: AtomicUsize,
    /// Whether the last probe got an answer. Only probes decide, or a write that fails on a node
    /// which answers them would lose its backoff.
    pub reachable: watch::Sender<bool>,
    probe_now: Notify,
    key_ttl: Mutex<Duration>,
}

impl Upstreams {
    pub fn new(
        dialer: Arc<dyn Dialer>,
        token: Option<&Secret>,
        key_ttl: Duration,
    ) -> anyhow::Result<Self> {
        let authorization = token
            .map(|token| HeaderValue::try_from(format!("Bearer {}", token.expose()).into_bytes()));
        Ok(Self {
            dialer,
            authorization: authorization.transpose().context("a token is one line")?,
            preferred: AtomicUsize::new(0),
            reachable: watch::Sender::new(false),
            probe_now: Notify::new(),
            key_ttl: Mutex::new(key_ttl),
        })
    }

    /// How long the cluster remembers an idempotency key.
    pub fn key_ttl(&self) -> Duration {
        *self.key_ttl.lock()
    }

    pub fn probe_soon(&self) {
        self.probe_now.notify_one();
    }

    fn in_turn(&self) -> impl Iterator<Item = usize> + use<> {
        let (first, count) = (self.preferred.load(Ordering::Relaxed), self.dialer.count());
        (first..first + count).map(move |upstream| upstream % count)
    }

    async fn send(
        &self,
        upstream: usize,
        mut request: Request<Body>,
    ) -> Result<Response<Body>, Accepted> {
        if let Some(authorization) = &self.authorization
            && !has_scoped_token(request.headers())
        {
            request
                .headers_mut()
                .insert(AUTHORIZATION, authorization.clone());
        }
        self.dialer.send(upstream, request).await
    }

    /// Whether the node at the upstream takes work, if one answers there.
    async fn probe(&self, upstream: usize) -> Option<bool> {
        let request = Request::get("/health")
            .body(Body::empty())
            .expect("it is well formed");
        let answer = self.send(upstream, request).await.ok()?;
        let seconds = answer
            .headers()
            .get(KEY_TTL_HEADER)
            .and_then(|ttl| ttl.to_str().ok()?.parse().ok());
        if let Some(ttl) = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()) {
            *self.key_ttl.lock() = ttl;
        }
        let (head, body) = answer.into_parts();
        let body = axum::body::to_bytes(body, MAX_ANSWER).await.ok()?;
        let answer = Response::from_parts(head, body);
        is_nodes_health(&answer).then(|| !answer.status().is_server_error())
    }

    /// The first upstream to answer a probe within `patience`. The preferred one has a head start.
    pub async fn find_live(&self, patience: Duration) -> Option<usize> {
        let (mut left, mut probes) = (self.in_turn(), FuturesUnordered::new());
        let probe = |upstream| async move {
            // A node that refuses work still reads and forwards, so it will do if there is no other.
            if !self.probe(upstream).await? && self.dialer.count() > 1 {
                sleep(HEDGE_AFTER).await;
            }
            Some(upstream)
        };
        probes.extend(left.next().map(probe));
        let first = async {
            if let Ok(Some(Some(upstream))) = timeout(WATCH_AFTER, probes.next()).await {
                return Some(upstream);
            }
            probes.extend(left.map(probe));
            loop {
                if let Some(upstream) = probes.next().await? {
                    return Some(upstream);
                }
            }
        };
        let upstream = timeout(patience, first).await.ok().flatten()?;
        self.preferred.store(upstream, Ordering::Relaxed);
        Some(upstream)
    }

    /// Runs for ever.
    pub async fn keep_probing(&self) {
        let mut was_reachable = None;
        loop {
            let is_reachable = self.find_live(PROBE_PATIENCE).await.is_some();
            match (was_reachable.replace(is_reachable), is_reachable) {
                (Some(false), true) => tracing::info!("the upstream is reachable again"),
                (None | Some(true), false) => {
                    tracing::warn!("no upstream is reachable; writes are kept")
                }
                _ => {}
            }
            self.reachable
                .send_if_modified(|known| std::mem::replace(known, is_reachable) != is_reachable);
            let pause = if is_reachable {
                PROBE_ONLINE_EVERY
            } else {
                PROBE_OFFLINE_EVERY
            };
            sleep(PROBE_OFFLINE_EVERY / 4).await;
            let _ = timeout(pause, self.probe_now.notified()).await;
        }
    }

    /// Sends a request that may arrive any number of times, until one upstream settles it.
    pub async fn exchange(&self, head: &Parts, body: &Bytes, deadline: Instant) -> Exchange {
        let attempt = |upstream| async move {
            let request = Request::from_parts(head.clone(), body.clone().into());
            let (head, body) = self.send(upstream, request).await?.into_parts();
            let body = axum::body::to_bytes(body, MAX_ANSWER)
                .await
                .map_err(|_| Accepted::Unknown)?;
            Ok::<_, Accepted>((upstream, Response::from_parts(head, body)))
        };
        let (mut left, mut tries) = (self.in_turn(), FuturesUnordered::new());
        let mut exchange = Exchange {
            answer: None,
            is_in_doubt: false,
        };
        let hedge_after = HEDGE_AFTER
            .min(deadline.saturating_duration_since(Instant::now()) / self.dialer.count() as u32);
        loop {
            tries.extend(left.next().map(attempt));
            let tried = tokio::select! {
                biased;
                tried = tries.next() => tried,
                () = sleep_until(deadline) => None,
                () = sleep(hedge_after) => continue,
            };
            match tried {
                None => break,
                Some(Err(accepted)) => exchange.is_in_doubt |= accepted == Accepted::Unknown,
                Some(Ok((upstream, answer))) => {
                    let is_settled = !is_outage(&answer);
                    let problem = serde_json::from_slice::<serde_json::Value>(answer.body())
                        .unwrap_or_default();
                    exchange.is_in_doubt |= !is_settled && problem["accepted"] != "no";
                    exchange.answer = Some(answer);
                    if is_settled {
                        self.preferred.store(upstream, Ordering::Relaxed);
                        break;
                    }
                }
            }
        }
        exchange.is_in_doubt |= !tries.is_empty();
        if exchange.answer.as_ref().is_none_or(is_outage) {
            self.probe_soon();
        }
        exchange
    }

    /// Sends any request to one upstream, and waits for the head of its answer for as long as that
    /// upstream shows signs of life.
    pub async fn pass_to(
        &self,
        upstream: usize,
        request: Request<Body>,
    ) -> Result<Response<Body>, Accepted> {
        let silence = async {
            let (mut pause, mut patience) = (WATCH_AFTER, WATCH_PATIENCE);
            loop {
                sleep(pause).await;
                let began = Instant::now();
                if !matches!(timeout(patience, self.probe(upstream)).await, Ok(Some(_))) {
                    // A node that is shutting down refuses probes, and still finishes its answers.
                    return sleep_until(began + patience).await;
                }
                (pause, patience) = (WATCH_EVERY, LATER_WATCH_PATIENCE);
            }
        };
        tokio::select! {
            biased;
            answer = self.send(upstream, request) => answer,
            () = silence => Err(Accepted::Unknown),
        }
    }

    /// Passes on a request whose body is at hand, to each upstream in turn for as long as that is safe.
    pub async fn pass(
        &self,
        head: &Parts,
        body: &Bytes,
        deadline: Instant,
    ) -> Result<Response<Body>, Accepted> {
        let mut upstream = self.preferred.load(Ordering::Relaxed);
        for _ in 0..self.dialer.count() {
            match self
                .pass_to(
                    upstream,
                    Request::from_parts(head.clone(), body.clone().into()),
                )
                .await
            {
                Ok(answer) if is_strangers(&answer) => {
                    // A gateway's 5xx may follow a write that went through.
                    if !head.method.is_safe()
                        && (answer.status().is_server_error() || answer.status().is_success())
                    {
                        return Err(Accepted::Unknown);
                    }
                }
                Err(accepted) if accepted == Accepted::No || head.method.is_safe() => {}
                answer => return answer,
            }
            self.probe_soon();
            match self
                .find_live(deadline.saturating_duration_since(Instant::now()))
                .await
            {
                Some(other) if other != upstream => upstream = other,
                _ => break,
            }
        }
        Err(Accepted::No)
    }
}
