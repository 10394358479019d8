//! Reads paths, query strings and headers. Whatever is wrong with one becomes a problem answer.

use std::time::Duration;

use axum::extract::{FromRequestParts, RawPathParams};
use axum::http::HeaderMap;
use axum::http::request::Parts;
use onelane_actors::id::{Kind, SessionId};
use onelane_actors::log::Digest;
use onelane_actors::units::Seq;
use serde::de::DeserializeOwned;

use crate::cluster::router::Address;
use crate::config::Span;
use crate::error::{Code, Error, Result};

const MAX_WAIT: Duration = Duration::from_secs(3600);
const MAX_NAME: usize = 200;
const MAX_KEY: usize = 255;
const DEFAULT_LIMIT: usize = 100;
pub const MAX_LIMIT: usize = 1000;

/// What a path points at. A job is a session whose message is the first.
pub struct Target {
    pub session: Address,
    pub seq: Seq,
    /// The file, on a file's route.
    pub path: String,
}

impl<S: Sync + Send> FromRequestParts<S> for Target {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let params = RawPathParams::from_request_parts(parts, state).await;
        let params =
            params.map_err(|_| Error::bad_request("The path is not percent-encoded UTF-8."))?;
        let param = |name| {
            params
                .iter()
                .find(|(key, _)| *key == name)
                .map(|(_, value)| value)
        };
        let session = match (param("session"), param("job")) {
            (Some(text), _) => match text.parse() {
                Ok(id) => Address::Id(id),
                Err(_) => Address::Name(checked_name(text.to_owned())?),
            },
            (None, text) => {
                let text = text.unwrap_or_default();
                let id = text
                    .parse()
                    .ok()
                    .filter(|id: &SessionId| id.kind() == Kind::Job);
                let detail =
                    || format!("There is no job {text:?}. Use the id that POST /jobs gave.");
                Address::Id(id.ok_or_else(|| Error::new(Code::NotFound, detail()))?)
            }
        };
        let seq = param("seq").map_or(Ok(1), |text| {
            let invalid =
                |_| Error::bad_request(format!("The seq {text:?} is not a whole number."));
            text.parse().map_err(invalid)
        })?;
        Ok(Self {
            session,
            seq: Seq(seq),
            path: param("path").unwrap_or_default().to_owned(),
        })
    }
}

pub fn checked_name(name: String) -> Result<String> {
    if !(1..=MAX_NAME).contains(&name.len()) {
        return Err(Error::bad_request(format!(
            "A session's name must be 1 to {MAX_NAME} bytes long, not {}.",
            name.len()
        )));
    }
    if name.parse::<SessionId>().is_ok() {
        return Err(Error::bad_request(
            "A session's name cannot be a session id. Choose another.",
        ));
    }
    Ok(name)
}

/// The query string as a `T`.
pub struct Query<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        // `?cursor=` is how a script's first page often looks.
        let pairs = parts.uri.query().unwrap_or_default().split('&');
        let given = pairs.filter(|pair| {
            pair.split_once('=')
                .is_none_or(|(_, value)| !value.is_empty())
        });
        let query = Vec::from_iter(given).join("&");
        let pairs = serde_urlencoded::Deserializer::new(form_urlencoded::parse(query.as_bytes()));
        serde_path_to_error::deserialize(pairs)
            .map(Self)
            .map_err(|error| Error::bad_request(format!("The query string is not valid: {error}.")))
    }
}

/// A page's size. More than the most is the most.
pub fn page_limit(limit: Option<usize>) -> Result<usize> {
    match limit {
        Some(0) => Err(Error::bad_request("The limit must be from 1 to 1000.")),
        limit => Ok(limit.unwrap_or(DEFAULT_LIMIT).min(MAX_LIMIT)),
    }
}

pub fn cursor<T: std::str::FromStr>(text: Option<&str>) -> Result<Option<T>> {
    let invalid = |_| Error::bad_request("The cursor is not valid. Use the \"next\" of a page.");
    text.map(str::parse).transpose().map_err(invalid)
}

/// A header that must be text if it is there.
pub fn header<'a>(headers: &'a HeaderMap, name: &str) -> Result<Option<&'a str>> {
    let text = headers
        .get(name)
        .map(|value| str::from_utf8(value.as_bytes()));
    let invalid = |_| Error::bad_request(format!("The {name} header is not UTF-8."));
    text.transpose().map_err(invalid)
}

/// How long the caller will wait, from `?wait=` or else `Prefer: wait=`.
pub fn wait(query: Option<Span>, headers: &HeaderMap) -> Duration {
    // RFC 7240: a preference that is not understood is ignored.
    let preferred = || {
        let values = headers
            .get_all("prefer")
            .iter()
            .filter_map(|value| value.to_str().ok());
        values
            .flat_map(|value| value.split([',', ';']))
            .find_map(|preference| {
                let (name, value) = preference.split_once('=')?;
                let is_wait = name.trim().eq_ignore_ascii_case("wait");
                value
                    .trim()
                    .trim_matches('"')
                    .parse()
                    .ok()
                    .filter(|_| is_wait)
            })
    };
    query
        .or_else(preferred)
        .map_or(Duration::ZERO, |Span(wait)| wait.min(MAX_WAIT))
}

/// The digest of the `Idempotency-Key`, quoted or bare. Keys of different `scope`s never meet.
pub fn idempotency_key(headers: &HeaderMap, scope: &str) -> Result<Option<Digest>> {
    let Some(value) = header(headers, "idempotency-key")? else {
        return Ok(None);
    };
    let quoted = value
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'));
    let key = quoted.map_or(value.to_owned(), |key| {
        key.replace("\\\"", "\"").replace("\\\\", "\\")
    });
    if !(1..=MAX_KEY).contains(&key.len()) {
        return Err(Error::bad_request(
            "The Idempotency-Key must be 1 to 255 bytes long.",
        ));
    }
    Ok(Some(Digest::of([scope.as_bytes(), key.as_bytes()])))
}
