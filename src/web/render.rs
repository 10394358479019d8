//! Answers of JSON or raw bytes, and the forms that times and text take in them.

use std::fmt::Display;

use axum::body::Body;
use axum::http::header::{
    CONTENT_LENGTH, CONTENT_SECURITY_POLICY, CONTENT_TYPE, HeaderValue, IntoHeaderName,
    X_CONTENT_TYPE_OPTIONS,
};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use onelane_actors::units::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// On `/health`: for how many seconds the node remembers an idempotency key. A relay needs to know.
pub const KEY_TTL_HEADER: &str = "onelane-idempotency-ttl";
/// On every answer: the node that gave it.
pub const NODE_HEADER: &str = "onelane-node";
pub const OCTET_STREAM: &str = "application/octet-stream";

pub fn json(status: StatusCode, value: &impl Serialize) -> Response {
    let mut body = Vec::with_capacity(1024);
    serde_json::to_writer(&mut body, value).expect("plain data always encodes");
    body.push(b'\n');
    let content_type = HeaderValue::from_static("application/json");
    (status, [(CONTENT_TYPE, content_type)], body).into_response()
}

/// JSON that is one line even to a reader that splits at Unicode's line ends, as Python's
/// `splitlines` does. serde_json escapes all the others.
pub fn json_line(value: &impl Serialize) -> serde_json::Result<String> {
    let mut line = serde_json::to_string(value)?;
    for end in ['\u{85}', '\u{2028}', '\u{2029}'] {
        if line.contains(end) {
            line = line.replace(end, &format!("\\u{:04x}", u32::from(end)));
        }
    }
    Ok(line)
}

/// Bytes that a user or a handler made. Whatever their type, a browser runs nothing in them.
pub fn raw(content_type: &str, size: u64, body: Body) -> Response {
    let content_type = HeaderValue::from_bytes(content_type.as_bytes());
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

pub fn is_event_stream(headers: &HeaderMap) -> bool {
    let kind = headers.get(CONTENT_TYPE);
    kind.is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"))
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
        serializer.collect_str(&self.0)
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
