//! Server-sent events. The stream is a series of ordinary long polls of the owner, so it resumes
//! through any node, and asks for more only as fast as its reader reads.

use std::convert::Infallible;
use std::io::Write;
use std::time::Duration;

use axum::body::Body;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use onelane_actors::id::SessionId;
use onelane_actors::log::ErrorCode;
use onelane_actors::units::{Epoch, Seq};
use serde::{Deserialize, Serialize};

use super::State;
use super::extract::{self, Query, Target};
use super::render::{self, Time};
use crate::error::{Error, Result};
use crate::protocol::{EventPage, Happening, Operation, SessionEvent};

const KEEP_ALIVE: Duration = Duration::from_secs(10);

#[derive(Deserialize)]
pub struct EventsQuery {
    seq: Option<u64>,
    /// Stands in for `Last-Event-ID`, which a browser cannot set on its first request.
    after: Option<u64>,
}

pub async fn of_session(
    api: State,
    target: Target,
    Query(query): Query<EventsQuery>,
    headers: HeaderMap,
) -> Result<Response> {
    respond(api, target.id, query.seq.map(Seq), query.after, headers).await
}

pub async fn of_job(
    api: State,
    target: Target,
    Query(query): Query<EventsQuery>,
    headers: HeaderMap,
) -> Result<Response> {
    respond(api, target.id, Some(target.seq), query.after, headers).await
}

async fn respond(
    api: State,
    id: SessionId,
    seq: Option<Seq>,
    after: Option<u64>,
    headers: HeaderMap,
) -> Result<Response> {
    let last_seen = extract::header(&headers, "last-event-id")?.filter(|text| !text.is_empty());
    let invalid =
        |_| Error::bad_request("Last-Event-ID must be the id of an event of this stream.");
    let last_seen = last_seen.map(str::parse).transpose().map_err(invalid)?;
    let poll = move |after: u64, wait: Duration| {
        let (router, id) = (api.router.clone(), id.clone());
        async move {
            router
                .call::<EventPage>(&id, Operation::Events { after, seq, wait })
                .await
        }
    };
    let first = poll(last_seen.or(after).unwrap_or(0), Duration::ZERO).await?;
    if first.ended && first.events.is_empty() {
        // The one answer that stops a browser from reconnecting.
        return Ok(StatusCode::NO_CONTENT.into_response());
    }
    let go_on = |page: &EventPage| (!page.ended).then_some(page.next);
    // An error ends the stream; the reader learns why when it reconnects.
    let rest = stream::unfold(go_on(&first), move |after| {
        let page = after.map(|after| poll(after, KEEP_ALIVE));
        async move {
            let page = page?.await.ok()?;
            Some((encode(&page), go_on(&page)))
        }
    });
    let chunks = stream::iter([encode(&first)]).chain(rest);
    let headers = [
        ("content-type", "text/event-stream"),
        ("cache-control", "no-store"),
        ("x-accel-buffering", "no"),
    ];
    Ok((headers, Body::from_stream(chunks.map(Ok::<_, Infallible>))).into_response())
}

#[derive(Serialize)]
struct Data<'a> {
    seq: Seq,
    attempt: u32,
    epoch: Epoch,
    at: Time,
    #[serde(flatten)]
    detail: Detail<'a>,
}

#[derive(Default, Serialize)]
struct Detail<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    text: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error_code: Option<ErrorCode>,
    #[serde(skip_serializing_if = "Option::is_none")]
    retry_at: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    result_size: Option<u64>,
}

fn encode(page: &EventPage) -> Bytes {
    if page.events.is_empty() {
        return Bytes::from_static(b": keep-alive\n\n");
    }
    let mut text = Vec::new();
    for event in &page.events {
        write_event(event, &mut text).expect("writing to memory cannot fail");
    }
    text.into()
}

fn write_event(event: &SessionEvent, out: &mut Vec<u8>) -> std::io::Result<()> {
    let (mut detail, mut failure) = (Detail::default(), None);
    let name = match &event.what {
        Happening::Accepted => "accepted",
        Happening::Started => "started",
        Happening::Output(data) => {
            (detail.text, detail.base64) = render::text_or_base64(data);
            "output"
        }
        Happening::Progress(text) => {
            detail.text = Some(text);
            "progress"
        }
        Happening::Requeued(cause, retry_at) => {
            (failure, detail.retry_at) = (cause.as_ref(), retry_at.map(Time));
            "requeued"
        }
        Happening::Completed { result_size } => {
            detail.result_size = Some(*result_size);
            "completed"
        }
        Happening::Failed(cause) => {
            failure = Some(cause);
            "failed"
        }
        Happening::Cancelled => "cancelled",
    };
    (detail.error, detail.error_code) = failure.map(|f| (f.text.as_str(), f.code)).unzip();
    let data = Data {
        seq: event.seq,
        attempt: event.attempt,
        epoch: event.epoch,
        at: Time(event.at),
        detail,
    };
    write!(out, "id: {}\nevent: {name}\ndata: ", event.id)?;
    serde_json::to_writer(&mut *out, &data)?;
    out.write_all(b"\n\n")
}
