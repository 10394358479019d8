//! Serves the cluster's routes: passes a request on, and keeps it if it can when that fails.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::{Request, State};
use axum::http::header::{ACCEPT_ENCODING, AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use onelane_actors::log::Digest;
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::classify::{self, Class, Lane, MAX_BODY};
use super::envelope::{Content, Envelope, Fate, Item, KEY_HEADER, random_token};
use super::pacing::ANSWER_PATIENCE;
use super::payload::{Payload, prepare, read_if_small};
use super::replay::trouble_in;
use super::upstream::Exchange;
use super::verdict::is_outage;
use super::{Shared, listings};
use crate::config::Span;
use crate::error::{Accepted, Code, Error, Result};
use crate::unstoppable::unstoppable;
use crate::web::render::{self, Time};
use crate::web::{self, body, extract};

const NEVER_KEPT: &str = "only messages, jobs and metadata writes are kept";
const LANE_POLL: Duration = Duration::from_millis(50);

/// These are about one connection, or about the relay rather than the cluster.
const OWN_HEADERS: [&str; 12] = [
    "connection",
    "keep-alive",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "expect",
    "host",
    "origin",
    "cookie",
];

fn drop_own_headers(headers: &mut HeaderMap) {
    for name in OWN_HEADERS {
        headers.remove(name);
    }
}

pub async fn serve(State(relay): State<Arc<Shared>>, request: Request) -> Response {
    let (mut head, body) = request.into_parts();
    drop_own_headers(&mut head.headers);
    head.extensions.clear();
    let (outcome, mut response) = match relay.clone().answer(head, body).await {
        Ok(answer) => answer,
        Err(error) => ("refused", error.into_response()),
    };
    relay.metrics.requests.with_label_values(&[outcome]).inc();
    drop_own_headers(response.headers_mut());
    response
}

/// A response, and how it came about.
type Answer = Result<(&'static str, Response)>;

fn not_queueable(cause: &str, reason: &str, accepted: Accepted) -> Error {
    let detail = format!(
        "{cause}, and the relay cannot keep this request: {reason}. {}",
        accepted.remedy()
    );
    Error {
        accepted: Some(accepted),
        ..Error::new(Code::NotQueueable, detail)
    }
}

impl Shared {
    async fn answer(self: Arc<Self>, mut head: Parts, body: Body) -> Answer {
        let is_scoped = web::has_scoped_token(&head.headers);
        if is_scoped && head.uri.path().starts_with("/relay/") {
            let detail = "No scoped token can use the relay's own routes.";
            return Err(Error::new(Code::OutOfScope, detail));
        }
        if head.uri.path().starts_with("/relay/") || head.method == Method::CONNECT {
            return Err(Error::new(
                Code::NotFound,
                "The relay has no such route. Start from /relay/status.",
            ));
        }
        let payload = read_if_small(body).await?;
        let deadline = Instant::now() + ANSWER_PATIENCE;
        if head.method.is_safe() {
            return self.read(&head, deadline).await;
        }
        // What is kept is sent with the relay's own token, which has no scope.
        if is_scoped {
            let reason = "it has a scoped token".to_owned();
            return self.pass_write(head, payload, Some(reason), deadline).await;
        }
        let Some(class) = classify::class(&head.method, &head.uri) else {
            return self.write_online(head, payload, None, deadline).await;
        };
        if class == Class::Replace {
            body::check_whole(&head.headers)?;
        }
        let whole = match &payload {
            Payload::Whole(sent) => match body::Content::new(&head.headers, sent.clone().into()) {
                Ok(content) => prepare(content, &mut head.headers, &self.fields).await?,
                Err(refusal) => return Ok(("refused", refusal.into_response())),
            },
            Payload::Flowing(_) => None,
        };
        let payload = whole.clone().map_or(payload, Payload::Whole);
        match classify::objection(
            class,
            &head.uri,
            &head.headers,
            whole.as_deref(),
            &self.fields,
        ) {
            Some(reason) => {
                self.write_online(head, payload, Some(reason), deadline)
                    .await
            }
            None => {
                let wait = classify::parameter(&head.uri, "wait")
                    .map(|wait| wait.parse::<Span>())
                    .transpose();
                let wait = wait.map_err(|cause| {
                    Error::bad_request(format!("The query string is not valid: wait: {cause}."))
                })?;
                let wait = extract::wait(wait, &head.headers);
                let (relay, authorization) =
                    (self.clone(), head.headers.get(AUTHORIZATION).cloned());
                let (outcome, response) = unstoppable(async move {
                    relay
                        .write_or_keep(head, whole.unwrap_or_default(), deadline)
                        .await
                })
                .await?;
                if outcome == "passed" && class == Class::Append && !wait.is_zero() {
                    return Ok((
                        outcome,
                        self.await_outcome(response, wait, authorization).await,
                    ));
                }
                Ok((outcome, response))
            }
        }
    }

    async fn read(&self, head: &Parts, deadline: Instant) -> Answer {
        let mut head = head.clone();
        head.headers.remove(CONTENT_LENGTH);
        let is_listing = head.method == Method::GET
            && classify::is_listing(&head.uri)
            && !web::has_scoped_token(&head.headers);
        if is_listing {
            // One that a gateway had compressed could not be marked as stale.
            head.headers.remove(ACCEPT_ENCODING);
        }
        let answer = self
            .upstreams
            .pass(&head, &Bytes::new(), deadline)
            .await
            .ok();
        // A caller is shown only what was answered to its own credentials.
        let authorization = head
            .headers
            .get(AUTHORIZATION)
            .map_or(&[][..], HeaderValue::as_bytes);
        let asked = Digest::of([head.uri.to_string().as_bytes(), authorization]);
        if answer
            .as_ref()
            .is_none_or(|answer| answer.status().is_server_error())
            && let Some(stale) = self.listings.stale(asked).filter(|_| is_listing)
        {
            return Ok(("stale", stale));
        }
        let detail = "No upstream of the relay answers, and reads are not kept. Try again when the cluster is back.";
        let unreachable = || Error {
            accepted: Some(Accepted::No),
            ..Error::new(Code::UpstreamUnreachable, detail)
        };
        let (head, mut body) = answer.ok_or_else(unreachable)?.into_parts();
        if is_listing && head.status != StatusCode::UNAUTHORIZED {
            let mut kept = None;
            if head.status == StatusCode::OK
                && body
                    .size_hint()
                    .upper()
                    .is_some_and(|size| size <= listings::MAX_SIZE)
            {
                body = kept
                    .insert(
                        axum::body::to_bytes(body, usize::MAX)
                            .await
                            .map_err(|_| unreachable())?,
                    )
                    .clone()
                    .into();
            }
            self.listings.note(asked, kept);
        }
        Ok(("passed", Response::from_parts(head, body)))
    }

    /// `objection` is why a request on a route that can be kept is not.
    async fn write_online(
        &self,
        head: Parts,
        payload: Payload,
        objection: Option<String>,
        deadline: Instant,
    ) -> Answer {
        let reason = objection.as_deref().unwrap_or(NEVER_KEPT);
        if let Some(lane) = classify::session_lane(&head.uri) {
            while self.is_behind(&lane, u64::MAX, deadline).await {
                if Instant::now() >= deadline || !*self.upstreams.reachable.borrow() {
                    return Err(not_queueable(
                        "Earlier writes to the session are still in the outbox",
                        reason,
                        Accepted::No,
                    ));
                }
                sleep(LANE_POLL).await;
            }
        }
        self.pass_write(head, payload, objection, deadline).await
    }

    /// The same, whatever is in the outbox.
    async fn pass_write(
        &self,
        head: Parts,
        payload: Payload,
        objection: Option<String>,
        deadline: Instant,
    ) -> Answer {
        let reason = objection.as_deref().unwrap_or(NEVER_KEPT);
        let answer = match payload {
            Payload::Whole(body) => self.upstreams.pass(&head, &body, deadline).await,
            // It can be sent only once, so an upstream is found first.
            Payload::Flowing(body) => match self
                .upstreams
                .find_live(deadline.saturating_duration_since(Instant::now()))
                .await
            {
                Some(upstream) => {
                    self.upstreams
                        .pass_to(upstream, Request::from_parts(head, body))
                        .await
                }
                None => Err(Accepted::No),
            },
        };
        let answer =
            answer.map_err(|accepted| not_queueable("No upstream answers", reason, accepted))?;
        let is_problem = answer
            .headers()
            .get(CONTENT_TYPE)
            .is_some_and(|kind| kind == "application/problem+json");
        // A node's own problem says more than the relay could, unless there is a reason to add.
        if !answer.status().is_server_error()
            || answer.status() == StatusCode::INSUFFICIENT_STORAGE
            || (is_problem && objection.is_none())
        {
            return Ok(("passed", answer));
        }
        let (status, body) = (
            answer.status(),
            axum::body::to_bytes(answer.into_body(), MAX_BODY)
                .await
                .unwrap_or_default(),
        );
        let problem: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
        let accepted = if problem["accepted"] == "no" {
            Accepted::No
        } else {
            Accepted::Unknown
        };
        let cause = format!(
            "The upstream answered {} ({})",
            status.as_u16(),
            problem["code"].as_str().unwrap_or("no code")
        );
        Err(not_queueable(&cause, reason, accepted))
    }

    async fn write_or_keep(&self, head: Parts, body: Bytes, deadline: Instant) -> Answer {
        // Refused now, rather than found dead later.
        extract::idempotency_key(&head.headers, "")?;
        let lane = classify::session_lane(&head.uri);
        if let Some(Lane::Name(name)) = &lane {
            extract::checked_name(name.clone())?;
        }
        let (now, given_key) = (
            self.outbox.clock.now(),
            extract::header(&head.headers, KEY_HEADER),
        );
        let envelope = Envelope {
            outbox_id: random_token()[..16].to_owned(),
            created_at: Time(now),
            method: head.method.to_string(),
            path: classify::kept_path(&head.uri),
            idempotency_key: given_key
                .as_deref()
                .map_or_else(random_token, str::to_owned),
            headers: classify::kept_headers(&head.headers),
            body: Content(body),
        };
        let (mut fate, mut reason) = (Fate::queued(now, None), "unreachable".to_owned());
        let is_behind = match &lane {
            Some(lane) => {
                self.is_behind(lane, u64::MAX, deadline - ANSWER_PATIENCE / 2)
                    .await
            }
            None => false,
        };
        // A try that gets no answer leaves a doubt, which keeps a metadata write from being superseded.
        let is_reachable = *self.upstreams.reachable.borrow();
        if is_behind {
            reason = "behind_queued_writes".to_owned();
        } else if is_reachable
            || self
                .upstreams
                .find_live(deadline.saturating_duration_since(Instant::now()) / 2)
                .await
                .is_some()
        {
            let mut first = envelope.head()?;
            first.headers.extend(
                head.headers
                    .get(AUTHORIZATION)
                    .map(|token| (AUTHORIZATION, token.clone())),
            );
            let Exchange {
                answer,
                is_in_doubt,
            } = self
                .upstreams
                .exchange(&first, &envelope.body.0, deadline)
                .await;
            // A refusal settles nothing while another try may still arrive.
            let is_settled = |answer: &axum::http::Response<Bytes>| {
                !is_outage(answer) && (answer.status().is_success() || !is_in_doubt)
            };
            let trouble = trouble_in(answer.as_ref());
            if let Some(mut answer) = answer.filter(is_settled) {
                if given_key.is_none() && envelope.header("ce-id").is_none() && is_in_doubt {
                    answer.headers_mut().remove("idempotent-replayed");
                }
                return Ok(("passed", answer.map(Body::from)));
            }
            reason.clone_from(&trouble.code);
            (fate.attempts, fate.error, fate.may_have_arrived_at) =
                (1, Some(trouble), is_in_doubt.then_some(Time(now)));
        }
        let accepted = Some(if fate.may_have_arrived_at.is_some() {
            Accepted::Unknown
        } else {
            Accepted::No
        });
        let key = envelope.idempotency_key.clone();
        let id = self
            .outbox
            .add(Item { envelope, fate })
            .await
            .map_err(|error| Error { accepted, ..error })?;
        let receipt = json!({"queued": true, "outbox_id": id, "idempotency_key": key, "upstream": "unreachable", "reason": reason});
        Ok((
            "queued",
            render::with_header(
                render::json(StatusCode::ACCEPTED, &receipt),
                "onelane-queued",
                true,
            ),
        ))
    }
}
