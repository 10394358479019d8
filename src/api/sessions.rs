//! The routes of a session as a whole.

use axum::http::header::LOCATION;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use bytes::Bytes;
use onelane_actors::id::Kind;
use onelane_actors::log::{Digest, RequestKey};
use onelane_actors::units::Seq;
use schemars::JsonSchema;
use serde::de::{Error as _, IgnoredAny};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::conditions::{self, Refusal};
use super::state::{Api, State};
use super::target::Target;
use super::{cluster, objects};
use crate::budget::{Reservation, SMALL_BODY};
use crate::error::{Accepted, Code, Error, Result};
use crate::protocol::directory::Command;
use crate::protocol::{Created, Listing, NewSession, Operation, Reading, SessionView};
use crate::routing::{Address, Placement, Read, Wish};
use crate::surrogates;
use crate::web::extract::{self, Query};
use crate::web::scope::Caller;
use crate::web::{body, render};

const MAX_TITLE: usize = 1024;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object")]
pub struct CreateBody<'a> {
    /// 1 to 200 bytes, and not an id.
    name: Option<String>,
    #[serde(default, deserialize_with = "title")]
    title: Option<String>,
    handler: Option<String>,
    #[serde(borrow)]
    #[schemars(with = "Option<serde_json::Value>")]
    metadata: Option<&'a RawValue>,
    /// `local` (the default), `spread`, or a node's name.
    placement: Option<String>,
}

/// A JSON body, which may be as long as the metadata and a little more.
pub async fn read_document(api: &Api, body: body::Content) -> Result<(Bytes, Reservation)> {
    let limits = &api.limits;
    let too_large = || limits.metadata_too_large();
    body::read(body, limits.metadata + SMALL_BODY, too_large, &api.budget).await
}

/// One that was cut from a longer text may end in half an emoji.
pub fn title<'de, D: Deserializer<'de>>(value: D) -> Result<Option<String>, D::Error> {
    let not_text = || D::Error::custom("the title must be a string");
    let value = Option::<&RawValue>::deserialize(value)?;
    value
        .map(|value| surrogates::text(value).ok_or_else(not_text))
        .transpose()
}

pub fn placement(text: Option<&str>) -> Placement {
    match text {
        None | Some("local") => Placement::Local,
        Some("spread") => Placement::Spread,
        Some(name) => Placement::Node(name.to_owned()),
    }
}

pub fn checked_title(title: Option<String>) -> Result<Option<String>> {
    if title.as_ref().is_some_and(|title| title.len() > MAX_TITLE) {
        return Err(Error::bad_request(
            "The title is over 1024 bytes. Put long text in the metadata.",
        ));
    }
    Ok(title)
}

pub async fn create(
    api: State,
    caller: Caller,
    headers: HeaderMap,
    body: body::Content,
) -> Result<Response> {
    let (text, _reservation) = read_document(&api, body).await?;
    let body: CreateBody<'_> = body::json_object(&text)?;
    let key = extract::idempotency_key(&headers, "session")?;
    let key = key.map(|key| RequestKey {
        key,
        request: Digest::of([&text[..]]),
    });
    let placement = placement(body.placement.as_deref());
    let new = NewSession {
        name: body.name.map(extract::checked_name).transpose()?,
        title: checked_title(body.title)?,
        handler: body.handler,
        metadata: body
            .metadata
            .map(|json| Bytes::copy_from_slice(json.get().as_bytes())),
        ..NewSession::default()
    };
    if let Some(document) = &new.metadata {
        api.limits.check_metadata(document)?;
    }
    let is_named = new.name.is_some();
    let wish = Wish {
        kind: Kind::Session,
        placement,
        new,
        key,
        message: None,
        origin: None,
        caller,
    };
    let (Created { session, is_new }, is_replay) = api.creator.create(wish).await?;
    let status = if is_named && !is_new {
        StatusCode::OK
    } else {
        StatusCode::CREATED
    };
    let response = render::json(status, &objects::session(&session));
    let response = render::with_header(
        response,
        LOCATION,
        format_args!("/sessions/{}", session.head.id),
    );
    Ok(render::mark_replay(response, is_replay && !is_new))
}

#[derive(Deserialize, JsonSchema)]
pub struct ListQuery {
    limit: Option<usize>,
    cursor: Option<String>,
    /// Only this node's.
    owner: Option<String>,
    /// Only those whose id, name or title contains this, in any case.
    search: Option<String>,
    handler: Option<String>,
    /// Only those with unfinished messages, or only those without.
    busy: Option<bool>,
}

pub async fn list(api: State, caller: Caller, Query(query): Query<ListQuery>) -> Result<Response> {
    let listing = Listing {
        kind: Kind::Session,
        before: extract::cursor(query.cursor.as_deref())?,
        limit: extract::page_limit(query.limit)?,
        status: None,
        since: None,
        search: query.search.map(|text| text.to_lowercase()),
        handler: query.handler,
        busy: query.busy,
        copies_of: Default::default(),
        among: None,
    };
    cluster::list(&api, &caller, listing, query.owner.as_deref()).await
}

pub async fn look_up(api: &Api, session: &Address) -> Result<Box<SessionView>> {
    Ok(api.router.read(session, Operation::Get).await?.value)
}

fn show(view: &SessionView) -> Response {
    render::mark_stale(
        render::json(StatusCode::OK, &objects::session(view)),
        view.footnote.stale,
    )
}

pub async fn get(api: State, target: Target) -> Result<Response> {
    Ok(show(&*look_up(&api, &target.session).await?))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object")]
pub struct MoveBody {
    to: String,
}

pub async fn relocate(api: State, target: Target, body: body::Content) -> Result<Response> {
    let (body, _reservation) = read_document(&api, body).await?;
    let MoveBody { to } = body::json_object(&body)?;
    let to = api.peers.node_named(&to).await?;
    let () = api
        .router
        .call(&target.session, Operation::Move(to.clone()))
        .await?;
    let arrived = api
        .router
        .call::<Box<SessionView>>(&target.session, Operation::Get)
        .await;
    let silent = |error: Error| match error.code {
        // It was deleted on arrival.
        Code::NotFound => error,
        _ => Error::unavailable(
            &to,
            Accepted::Unknown,
            "has been given the session, and has not answered since",
        ),
    };
    Ok(show(&*arrived.map_err(silent)?))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object")]
pub struct RenameBody {
    /// Required, but it may be null.
    #[serde(deserialize_with = "title")]
    title: Option<String>,
}

pub async fn rename(
    api: State,
    target: Target,
    headers: HeaderMap,
    body: body::Content,
) -> Result<Response, Refusal> {
    body::check_whole(&headers)?;
    check_conditions(&api, &target.session, &headers).await?;
    let (body, _reservation) = read_document(&api, body).await?;
    let RenameBody { title } = body::json_object(&body)?;
    let title = checked_title(title)?;
    let mut view = look_up(&api, &target.session).await?;
    view.head.title = title.as_deref().map(Into::into);
    // Titles are kept in the directory, so that they can change while the owner is down.
    api.directory
        .announce(Command::Retitle {
            id: view.head.id.clone(),
            title,
        })
        .await?;
    Ok(show(&view))
}

/// A session that is missing is reported as that, whatever the preconditions.
async fn check_conditions(api: &Api, session: &Address, headers: &HeaderMap) -> Result<()> {
    match conditions::objection_without_tag(headers) {
        Some(objection) => look_up(api, session).await.and(Err(objection)),
        None => Ok(()),
    }
}

pub async fn delete(api: State, target: Target, headers: HeaderMap) -> Result<StatusCode, Refusal> {
    check_conditions(&api, &target.session, &headers).await?;
    let () = api.router.call(&target.session, Operation::Delete).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, JsonSchema)]
pub struct StateQuery {
    /// In a durable workspace: as it was when this message got its outcome.
    at: Option<Seq>,
}

pub async fn state(
    api: State,
    target: Target,
    Query(StateQuery { at }): Query<StateQuery>,
) -> Result<Response> {
    let operation = match at {
        Some(seq) => api.at(seq, Reading::State).await?,
        None => Operation::GetState,
    };
    let Read {
        value: state,
        stale,
    } = api.router.read::<Bytes>(&target.session, operation).await?;
    let content_type = match str::from_utf8(&state) {
        Ok(text) if serde_json::from_str::<IgnoredAny>(text).is_ok() => "application/json",
        Ok(_) => "text/plain; charset=utf-8",
        Err(_) => render::OCTET_STREAM,
    };
    Ok(render::mark_stale(
        render::raw(content_type, state.len() as u64, state.into()),
        stale,
    ))
}
