//! The routes of messages, and of jobs, which are messages with a session to themselves.

use std::time::Duration;

use axum::body::Body;
use axum::http::header::LOCATION;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use onelane_actors::id::Kind;
use onelane_actors::log::{Digest, RequestKey};
use onelane_actors::machine::{OnBusy, Rider, Submission};
use onelane_actors::records::Status;
use onelane_actors::units::Seq;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::time::Instant;

use super::objects::MessageObject;
use super::state::{Api, State};
use super::target::Target;
use super::{objects, submission};
use crate::config::Span;
use crate::error::{Code, Error, Result};
use crate::protocol::{Content, MessageView, NewSession, Operation, Page, Submitted};
use crate::routing::{Address, Placement, Read, Wish};
use crate::web::extract::{self, Query};
use crate::web::render::Text;
use crate::web::scope::Caller;
use crate::web::{body, render};

#[derive(Deserialize, JsonSchema)]
pub struct SubmitQuery {
    wait: Option<Span>,
    handler: Option<String>,
    /// The name of a configured callback, which is told of the outcome.
    callback: Option<String>,
    #[serde(default)]
    on_busy: OnBusy,
}

#[derive(Deserialize, JsonSchema)]
pub struct WaitQuery {
    pub wait: Option<Span>,
}

pub async fn submit(
    api: State,
    caller: Caller,
    target: Target,
    Query(query): Query<SubmitQuery>,
    headers: HeaderMap,
    body: body::Content,
) -> Result<Response> {
    let (router, creator, caller) = (&api.router, &api.creator, &caller);
    let accept = |submission| async move {
        match target.session {
            Address::Name(name) => Ok(creator
                .create(Wish::named(
                    name,
                    query.handler,
                    Some(submission),
                    caller.clone(),
                ))
                .await?
                .0),
            id => router.call(&id, Operation::submit(None, submission)).await,
        }
    };
    take(
        (&api, caller),
        headers,
        body,
        query.wait,
        query.on_busy,
        query.callback,
        accept,
    )
    .await
}

pub async fn submit_job(
    api: State,
    caller: Caller,
    Query(query): Query<SubmitQuery>,
    headers: HeaderMap,
    body: body::Content,
) -> Result<Response> {
    let (creator, caller) = (&api.creator, &caller);
    if let Some(scope) = caller.scope() {
        scope.check_new(None)?;
    }
    let accept = |submission: Submission| async move {
        let handler = query.handler.as_deref().unwrap_or_default();
        let wish = Wish {
            kind: Kind::Job,
            placement: Placement::Spread,
            // The same body for another handler is another request.
            key: submission
                .key
                .map(|RequestKey { key, request }| RequestKey {
                    key,
                    request: Digest::of([&request.0, handler.as_bytes()]),
                }),
            new: NewSession {
                handler: query.handler,
                ..NewSession::default()
            },
            message: Some(submission),
            origin: None,
            caller: caller.clone(),
        };
        Ok(creator.create(wish).await?.0)
    };
    take(
        (&api, caller),
        headers,
        body,
        query.wait,
        OnBusy::Queue,
        query.callback,
        accept,
    )
    .await
}

/// Reads a message, has `accept` store it, and answers.
async fn take<F: Future<Output = Result<Submitted>>>(
    (api, caller): (&Api, &Caller),
    headers: HeaderMap,
    body: body::Content,
    wait: Option<Span>,
    on_busy: OnBusy,
    callback: Option<String>,
    accept: impl FnOnce(Submission) -> F,
) -> Result<Response> {
    if callback.is_some() && caller.scope().is_some() {
        let detail = "A scoped token cannot name a callback. Set one in the handler's settings.";
        return Err(Error::new(Code::OutOfScope, detail));
    }
    if on_busy.joining().is_some() {
        Box::pin(api.require_second("Steering or collecting")).await?;
    }
    let wait = extract::wait(wait, &headers);
    let (mut submission, reservation) =
        submission::read(api, &headers, body, on_busy, wait).await?;
    if let Some(name) = &callback {
        if !api.callbacks.contains(name) {
            let detail = format!(
                "There is no callback named {name:?}. Name one from this node's configuration: {:?}.",
                api.callbacks
            );
            return Err(Error::bad_request(detail));
        }
        Box::pin(api.require_second("A callback")).await?;
        submission.rider = Some(Box::new(Rider {
            sender: None,
            callback,
        }));
    }
    // They hold on to a buffer of the connection's.
    drop(headers);
    let began = Instant::now();
    let submitted = Box::pin(accept(submission)).await?;
    drop(reservation);
    Ok(answer(api, caller, submitted, wait, began).await)
}

pub async fn retry(
    api: State,
    caller: Caller,
    Target { session, seq, .. }: Target,
    Query(query): Query<WaitQuery>,
    headers: HeaderMap,
) -> Result<Response> {
    let key = extract::idempotency_key(&headers, submission::KEY_SCOPE)?.map(|key| RequestKey {
        key,
        request: Digest::of([&seq.0.to_le_bytes()[..]]),
    });
    let wait = extract::wait(query.wait, &headers);
    drop(headers);
    let submitted = api
        .router
        .call(&session, Operation::Retry { seq, key })
        .await?;
    Ok(answer(&api, &caller, submitted, wait, Instant::now()).await)
}

/// Answers for an accepted message, after waiting for its outcome until `wait` after `began`.
async fn answer(
    api: &Api,
    caller: &Caller,
    submitted: Submitted,
    wait: Duration,
    began: Instant,
) -> Response {
    let mut view = submitted.message;
    let (id, seq) = (view.session.clone(), view.record.seq);
    // The owner has said that the message is stored, so a wait that fails still ends in 202.
    if !wait.is_zero() && !view.record.status.is_finished() {
        let (session, wait) = (
            Address::Id(id.clone()),
            wait.saturating_sub(began.elapsed()),
        );
        let later = api
            .router
            .call(&session, Operation::GetMessage { seq, wait });
        if let Some(Ok(later)) = caller.while_valid(later).await {
            view = later;
        }
    }
    let done = !wait.is_zero() && view.record.status.is_finished();
    let status = if done {
        StatusCode::OK
    } else {
        StatusCode::ACCEPTED
    };
    let response = render::json(status, &objects::message(&view));
    let location = match id.kind() {
        Kind::Session => format!("/sessions/{id}/messages/{seq}"),
        Kind::Job => format!("/jobs/{id}"),
    };
    render::mark_replay(
        render::with_header(response, LOCATION, location),
        submitted.replayed,
    )
}

pub async fn get(
    api: State,
    Target { session, seq, .. }: Target,
    Query(query): Query<WaitQuery>,
    headers: HeaderMap,
) -> Result<Response> {
    let wait = extract::wait(query.wait, &headers);
    drop(headers);
    let Read { value, stale } = api
        .router
        .read::<Box<MessageView>>(&session, Operation::GetMessage { seq, wait })
        .await?;
    Ok(render::mark_stale(
        render::json(StatusCode::OK, &objects::message(&value)),
        stale,
    ))
}

pub async fn cancel(api: State, Target { session, seq, .. }: Target) -> Result<Response> {
    let view: Box<MessageView> = api.router.call(&session, Operation::Cancel(seq)).await?;
    let stopped = view.record.status.is_finished();
    let status = if stopped {
        StatusCode::OK
    } else {
        StatusCode::ACCEPTED
    };
    Ok(render::json(status, &objects::message(&view)))
}

#[derive(Deserialize, JsonSchema)]
pub struct ListQuery {
    limit: Option<usize>,
    cursor: Option<String>,
    status: Option<Status>,
}

#[derive(Serialize, JsonSchema)]
pub struct MessageList<'a> {
    items: Vec<MessageObject<'a>>,
    next: Option<Text<Seq>>,
    stale: bool,
}

pub async fn list(api: State, target: Target, Query(query): Query<ListQuery>) -> Result<Response> {
    let operation = Operation::ListMessages {
        after: Seq(extract::cursor(query.cursor.as_deref())?.unwrap_or(0)),
        limit: extract::page_limit(query.limit)?,
        status: query.status,
    };
    let Read { value: page, stale } = api
        .router
        .read::<Page<MessageView, Seq>>(&target.session, operation)
        .await?;
    let list = MessageList {
        items: page.items.iter().map(objects::message).collect(),
        next: page.next.map(Text),
        stale,
    };
    Ok(render::mark_stale(
        render::json(StatusCode::OK, &list),
        stale,
    ))
}

pub async fn body(api: State, Target { session, seq, .. }: Target) -> Result<Response> {
    Ok(render_content(
        api.router.read(&session, Operation::GetBody(seq)).await?,
    ))
}

pub async fn result(
    api: State,
    Target { session, seq, .. }: Target,
    Query(query): Query<WaitQuery>,
    headers: HeaderMap,
) -> Result<Response> {
    let wait = extract::wait(query.wait, &headers);
    drop(headers);
    if !wait.is_zero() {
        let _: Read<Box<MessageView>> = api
            .router
            .read(&session, Operation::GetMessage { seq, wait })
            .await?;
    }
    Ok(render_content(
        api.router.read(&session, Operation::GetResult(seq)).await?,
    ))
}

fn render_content(content: Read<Content>) -> Response {
    let (status, response) = match content.value {
        Content::Bytes {
            status,
            content_type,
            size,
            mut data,
        } => (
            status,
            render::raw(&content_type, size, Body::from_stream(data.take())),
        ),
        Content::Missing(status, failure) => {
            let (error, code) = failure.map(|failure| (failure.text, failure.code)).unzip();
            let outcome = json!({"status": status, "error": error, "error_code": code});
            (status, render::json(StatusCode::OK, &outcome))
        }
    };
    render::mark_stale(
        render::with_header(response, "onelane-status", status.as_str()),
        content.stale,
    )
}
