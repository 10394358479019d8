//! The JSON objects and raw bodies that routes answer with.

use std::collections::BTreeMap;
use std::fmt::Display;

use axum::body::Body;
use axum::http::StatusCode;
use axum::http::header::{
    CONTENT_LENGTH, CONTENT_SECURITY_POLICY, CONTENT_TYPE, HeaderValue, IntoHeaderName,
    X_CONTENT_TYPE_OPTIONS,
};
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use onelane_actors::id::{Kind, NodeName, SessionId};
use onelane_actors::log::ErrorCode;
use onelane_actors::policy::OnOwnerLoss;
use onelane_actors::records::Status;
use onelane_actors::units::{Epoch, Seq, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::value::RawValue;

use crate::protocol::{ListItem, MessageView, SessionView};

pub const OCTET_STREAM: &str = "application/octet-stream";
pub const EMPTY_METADATA: &[u8] = b"{}";

pub fn json(status: StatusCode, value: &impl Serialize) -> Response {
    let mut body = Vec::with_capacity(1024);
    serde_json::to_writer(&mut body, value).expect("plain data always encodes");
    body.push(b'\n');
    let content_type = HeaderValue::from_static("application/json");
    (status, [(CONTENT_TYPE, content_type)], body).into_response()
}

/// Bytes that a user or a handler made. Whatever their type, a browser runs nothing in them.
pub fn raw(content_type: &str, size: u64, body: Body) -> Response {
    let content_type = HeaderValue::from_str(content_type);
    let headers = [
        (
            CONTENT_TYPE,
            content_type.unwrap_or(HeaderValue::from_static(OCTET_STREAM)),
        ),
        (CONTENT_LENGTH, size.into()),
        (X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
        (
            CONTENT_SECURITY_POLICY,
            HeaderValue::from_static("sandbox; default-src 'none'"),
        ),
    ];
    (headers, body).into_response()
}

/// Adds a header whose value the node made itself.
pub fn with_header(
    mut response: Response,
    name: impl IntoHeaderName,
    value: impl Display,
) -> Response {
    let value = value
        .to_string()
        .try_into()
        .expect("the node's own text is a valid header");
    response.headers_mut().insert(name, value);
    response
}

pub fn mark_replay(response: Response, replayed: bool) -> Response {
    if replayed {
        return with_header(response, "idempotent-replayed", true);
    }
    response
}

/// Says so in a header too, since not every body has a place for it.
pub fn mark_stale(response: Response, stale: bool) -> Response {
    if stale {
        return with_header(response, "onelane-stale", true);
    }
    response
}

/// Serialises as its `Display`.
#[derive(JsonSchema)]
#[schemars(inline, description = "", bound = "", with = "String", rename = "Text")]
pub struct Text<T>(pub T);

impl<T: Display> Serialize for Text<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

/// RFC 3339 in UTC, always with milliseconds, so that times also sort as text.
#[derive(Clone, Copy, Debug, PartialEq, JsonSchema)]
#[schemars(inline, description = "", with = "String", extend("format" = "date-time"))]
pub struct Time(pub Timestamp);

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let time = jiff::Timestamp::from_millisecond(self.0.0.try_into().unwrap_or(i64::MAX));
        serializer.collect_str(&format_args!("{:.3}", time.unwrap_or(jiff::Timestamp::MAX)))
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let time: jiff::Timestamp = String::deserialize(deserializer)?
            .parse()
            .map_err(serde::de::Error::custom)?;
        Ok(Self(Timestamp(
            time.as_millisecond().try_into().unwrap_or(0),
        )))
    }
}

/// `bytes` as text or, if they are not UTF-8, as base64.
pub fn text_or_base64(bytes: &[u8]) -> (Option<&str>, Option<String>) {
    match str::from_utf8(bytes) {
        Ok(text) => (Some(text), None),
        Err(_) => (None, Some(BASE64_STANDARD.encode(bytes))),
    }
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Session")]
pub struct SessionObject<'a> {
    id: Text<&'a SessionId>,
    name: Option<&'a str>,
    title: Option<&'a str>,
    owner: &'a NodeName,
    epoch: Epoch,
    handler: &'a str,
    on_owner_loss: OnOwnerLoss,
    /// The client's own document.
    #[schemars(with = "serde_json::Value")]
    metadata: Option<&'a RawValue>,
    /// Unfinished messages, the running one included.
    pending: u64,
    /// The seq of the newest message, or 0.
    last_seq: u64,
    copies: u32,
    workspace_lost: bool,
    name_taken: bool,
    created_at: Time,
    updated_at: Time,
    stale: bool,
}

pub fn session(view: &SessionView) -> SessionObject<'_> {
    let head = &view.head;
    SessionObject {
        id: Text(&head.id),
        name: head.name.as_deref(),
        title: head.title.as_deref(),
        owner: &head.owner,
        epoch: head.epoch,
        handler: &head.handler,
        on_owner_loss: head.on_owner_loss,
        metadata: serde_json::from_slice(view.metadata.as_deref().unwrap_or(EMPTY_METADATA)).ok(),
        pending: head.pending,
        last_seq: head.next_seq.0.saturating_sub(1),
        copies: view.copies,
        workspace_lost: head.workspace_lost,
        name_taken: view.name_taken,
        created_at: Time(head.id.created_at()),
        updated_at: Time(head.updated_at),
        stale: view.stale,
    }
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Message")]
pub struct MessageObject<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<Text<&'a SessionId>>,
    session: Text<&'a SessionId>,
    seq: Seq,
    status: Status,
    attempts: u32,
    owner: &'a NodeName,
    position: Option<u64>,
    progress: Option<&'a str>,
    attributes: &'a BTreeMap<String, String>,
    /// Absent when it is too long or not text.
    #[serde(skip_serializing_if = "Option::is_none")]
    body: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body_base64: Option<String>,
    body_size: u64,
    body_content_type: &'a str,
    /// Null when there is none, and absent when it is too long or not text.
    #[serde(skip_serializing_if = "Option::is_none")]
    result: Option<Option<&'a str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    result_base64: Option<String>,
    result_size: Option<u64>,
    result_content_type: Option<&'a str>,
    error: Option<&'a str>,
    error_code: Option<ErrorCode>,
    #[serde(skip_serializing_if = "Option::is_none")]
    last_error: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    retry_at: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    retry_of: Option<Seq>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    cancelling: bool,
    created_at: Time,
    started_at: Option<Time>,
    finished_at: Option<Time>,
    stale: bool,
}

pub fn message(view: &MessageView) -> MessageObject<'_> {
    fn inline(content: &Option<Bytes>) -> (Option<&str>, Option<String>) {
        content.as_deref().map(text_or_base64).unwrap_or_default()
    }
    let record = &view.record;
    let ((body, body_base64), (result, result_base64)) = (inline(&view.body), inline(&view.result));
    let has_failed = record.status == Status::Failed;
    let failure = record.failure.as_ref().filter(|_| has_failed);
    let setback = record.failure.as_ref().filter(|_| !has_failed);
    MessageObject {
        id: (view.session.kind() == Kind::Job).then_some(Text(&view.session)),
        session: Text(&view.session),
        seq: record.seq,
        status: record.status,
        attempts: record.attempts,
        owner: &view.owner,
        position: view.position,
        progress: record.progress.as_deref(),
        attributes: &record.envelope.attributes,
        body,
        body_base64,
        body_size: record.body_size,
        body_content_type: &record.envelope.content_type,
        result: (record.result.is_none() || result.is_some()).then_some(result),
        result_base64,
        result_size: record.result.as_ref().map(|(size, _)| *size),
        result_content_type: record.result.as_ref().map(|(_, kind)| kind.as_str()),
        error: failure.map(|failure| failure.text.as_str()),
        error_code: failure.map(|failure| failure.code),
        last_error: setback.map(|failure| failure.text.as_str()),
        retry_at: record.backoff.map(|backoff| Time(backoff.until)),
        retry_of: record.envelope.retry_of,
        cancelling: record.cancelling,
        created_at: Time(record.created_at),
        started_at: record.started.map(|(at, _)| Time(at)),
        finished_at: record.finished.map(|(at, _)| Time(at)),
        stale: view.stale,
    }
}

#[derive(Serialize)]
#[serde(untagged)]
pub enum ItemObject<'a> {
    Session(SessionObject<'a>),
    Job(Box<MessageObject<'a>>),
}

pub fn item(item: &ListItem) -> ItemObject<'_> {
    match item {
        ListItem::Session(view) => ItemObject::Session(session(view)),
        ListItem::Job(view) => ItemObject::Job(Box::new(message(view))),
    }
}
