//! The routes of a session as a whole.

use axum::body::Body;
use axum::http::header::{ETAG, LOCATION};
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use bytes::Bytes;
use onelane_actors::id::{Kind, SessionId};
use onelane_actors::log::{Digest, RequestKey};
use onelane_actors::records::Version;
use onelane_actors::units::{Epoch, LogIndex};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use super::extract::{self, Query, Target};
use super::{Api, State, body, cluster, render};
use crate::budget::{Reservation, SMALL_BODY};
use crate::cluster::placement::Placement;
use crate::error::{Code, Error, Result};
use crate::protocol::{Listing, Metadata, NewSession, Operation, SessionView};

const MAX_TITLE: usize = 1024;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
struct CreateBody<'a> {
    name: Option<String>,
    title: Option<String>,
    handler: Option<String>,
    #[serde(borrow)]
    metadata: Option<&'a RawValue>,
    placement: Option<String>,
}

/// A JSON body, which may be as long as the metadata and a little more.
async fn read_document(api: &Api, body: Body) -> Result<(Bytes, Reservation)> {
    let limits = &api.router.service.limits;
    let too_large = || limits.metadata_too_large();
    body::read(body, limits.metadata + SMALL_BODY, too_large, &api.budget).await
}

fn checked_title(title: Option<String>) -> Result<Option<String>> {
    if title.as_ref().is_some_and(|title| title.len() > MAX_TITLE) {
        return Err(Error::bad_request(
            "The title is over 1024 bytes. Put long text in the metadata.",
        ));
    }
    Ok(title)
}

/// Refuses what needs agreement between nodes, rather than seeming to honour it.
pub fn needs_directory(what: &str, remedy: &str) -> Error {
    let detail = format!("This release does not support {what}. {remedy}");
    Error::new(Code::NotImplemented, detail)
}

pub async fn create(api: State, headers: HeaderMap, body: Body) -> Result<Response> {
    let (body, _reservation) = read_document(&api, body).await?;
    let body: CreateBody<'_> = body::json_object(&body)?;
    if body.name.is_some() {
        return Err(needs_directory(
            "named sessions",
            "Leave the name out, and use the id.",
        ));
    }
    if extract::idempotency_key(&headers, "session")?.is_some() {
        return Err(needs_directory(
            "Idempotency-Key on POST /sessions",
            "Leave it out.",
        ));
    }
    let placement = match body.placement.as_deref() {
        None | Some("local") => Placement::Local,
        Some("spread") => Placement::Spread,
        Some(name) => Placement::Node(name.to_owned()),
    };
    let new = NewSession {
        name: None,
        title: checked_title(body.title)?,
        handler: body.handler,
        metadata: body
            .metadata
            .map(|json| Bytes::copy_from_slice(json.get().as_bytes())),
    };
    let view = api.router.create_session(placement, new).await?;
    let response = render::json(StatusCode::CREATED, &render::session(&view));
    Ok(render::with_header(
        response,
        LOCATION,
        format_args!("/sessions/{}", view.head.id),
    ))
}

#[derive(Deserialize)]
pub struct ListQuery {
    limit: Option<usize>,
    cursor: Option<String>,
    owner: Option<String>,
}

pub async fn list(api: State, Query(query): Query<ListQuery>) -> Result<Response> {
    let listing = Listing {
        kind: Kind::Session,
        before: extract::cursor(query.cursor.as_deref())?,
        limit: extract::page_limit(query.limit)?,
        status: None,
        since: None,
    };
    cluster::list(&api, listing, query.owner.as_deref()).await
}

async fn show(api: &Api, id: &SessionId, operation: Operation) -> Result<Response> {
    let view: Box<SessionView> = api.router.call(id, operation).await?;
    Ok(render::json(StatusCode::OK, &render::session(&view)))
}

pub async fn get(api: State, target: Target) -> Result<Response> {
    show(&api, &target.id, Operation::Get).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
struct RenameBody {
    /// Required, but it may be null.
    #[serde(deserialize_with = "Option::deserialize")]
    title: Option<String>,
}

pub async fn rename(api: State, target: Target, body: Body) -> Result<Response> {
    let (body, _reservation) = read_document(&api, body).await?;
    let RenameBody { title } = body::json_object(&body)?;
    show(&api, &target.id, Operation::Retitle(checked_title(title)?)).await
}

pub async fn delete(api: State, target: Target) -> Result<StatusCode> {
    let () = api.router.call(&target.id, Operation::Delete).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn state(api: State, target: Target) -> Result<Response> {
    let state: Bytes = api.router.call(&target.id, Operation::GetState).await?;
    let content_type = match str::from_utf8(&state) {
        Ok(text) if serde_json::from_str::<IgnoredAny>(text).is_ok() => "application/json",
        Ok(_) => "text/plain; charset=utf-8",
        Err(_) => render::OCTET_STREAM,
    };
    Ok(render::raw(content_type, state.len() as u64, state.into()))
}

pub async fn metadata(api: State, target: Target) -> Result<Response> {
    let metadata = api.router.call(&target.id, Operation::GetMetadata).await?;
    Ok(render_metadata(&target.id, metadata))
}

pub async fn set_metadata(
    api: State,
    Target { id, .. }: Target,
    headers: HeaderMap,
    body: Body,
) -> Result<Response> {
    let (body, _reservation) = read_document(&api, body).await?;
    let document = body.slice_ref(body::json::<&RawValue>(&body)?.get().as_bytes());
    let if_match = extract::header(&headers, "if-match")?.filter(|tags| *tags != "*");
    let key = extract::idempotency_key(&headers, "metadata")?.map(|key| RequestKey {
        key,
        request: Digest::of([if_match.unwrap_or_default().as_bytes(), &document]),
    });
    let versions = |tags: &str| {
        tags.split(',')
            .filter_map(|tag| version_in(tag, &id))
            .collect()
    };
    let operation = Operation::SetMetadata {
        document,
        expected: if_match.map(versions),
        key,
    };
    Ok(render_metadata(&id, api.router.call(&id, operation).await?))
}

fn render_metadata(id: &SessionId, metadata: Metadata) -> Response {
    let document = metadata
        .document
        .unwrap_or(Bytes::from_static(render::EMPTY_METADATA));
    let response = render::raw("application/json", document.len() as u64, document.into());
    // The id is part of the tag, so that it cannot match in another session.
    let Version { epoch, index } = metadata.version;
    let tag = format_args!("\"{}.{epoch}.{index}\"", id.uuid().simple());
    render::mark_replay(render::with_header(response, ETAG, tag), metadata.replayed)
}

fn version_in(tag: &str, id: &SessionId) -> Option<Version> {
    let tag = tag.trim().trim_matches('"');
    let rest = tag.strip_prefix(&format!("{}.", id.uuid().simple()))?;
    let (epoch, index) = rest.split_once('.')?;
    Some(Version {
        epoch: Epoch(epoch.parse().ok()?),
        index: LogIndex(index.parse().ok()?),
    })
}
