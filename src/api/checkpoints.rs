//! The routes that only durable sessions have.

use axum::http::header::LOCATION;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use bytes::Bytes;
use onelane_actors::id::Kind;
use onelane_actors::log::{Digest, RequestKey};
use onelane_actors::units::Seq;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::objects;
use super::sessions::{checked_title, placement, read_document, title};
use super::state::State;
use super::target::Target;
use crate::error::{Code, Error, Result};
use crate::protocol::directory::Duty;
use crate::protocol::{
    ChangeKind, Created, FileChange, NewSession, Operation, Origin, Page, Reading, SessionView,
};
use crate::routing::{Address, Placement, Read, Wish};
use crate::web::extract::{self, Query};
use crate::web::scope::Caller;
use crate::web::{body, render};

const MAX_LISTED: usize = 10_000;

#[derive(Deserialize, JsonSchema)]
pub struct ChangesQuery {
    limit: Option<usize>,
    cursor: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Change")]
pub struct ChangeObject {
    /// With U+FFFD for bytes that are not UTF-8.
    path: String,
    change: ChangeKind,
    /// Afterwards; or before, if it was removed.
    size: u64,
}

#[derive(Serialize, JsonSchema)]
pub struct ChangePage {
    items: Vec<ChangeObject>,
    next: Option<String>,
}

pub async fn changes(
    api: State,
    target: Target,
    Query(query): Query<ChangesQuery>,
) -> Result<Response> {
    let after = BASE64_URL_SAFE_NO_PAD.decode(query.cursor.unwrap_or_default());
    let after =
        after.map_err(|_| Error::bad_request("The cursor must be the next of an earlier page."))?;
    let limit = query.limit.unwrap_or(MAX_LISTED).clamp(1, MAX_LISTED);
    let operation = api
        .at(
            target.seq,
            Reading::Changes {
                after: after.into(),
                limit,
            },
        )
        .await?;
    let Read { value, stale }: Read<Page<FileChange, Bytes>> =
        api.router.read(&target.session, operation).await?;
    let describe = |change: FileChange| ChangeObject {
        path: String::from_utf8_lossy(&change.path).into_owned(),
        change: change.kind,
        size: change.size,
    };
    let page = ChangePage {
        items: value.items.into_iter().map(describe).collect(),
        next: value.next.map(|path| BASE64_URL_SAFE_NO_PAD.encode(path)),
    };
    Ok(render::mark_stale(
        render::json(StatusCode::OK, &page),
        stale,
    ))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object")]
pub struct ForkBody {
    /// The message whose checkpoint it begins with; the latest checkpoint by default.
    at: Option<u64>,
    /// One that no session has.
    name: Option<String>,
    #[serde(default, deserialize_with = "title")]
    title: Option<String>,
    /// `local`, `spread`, or a node's name; the source's owner by default.
    placement: Option<String>,
}

fn created(session: &SessionView, is_replay: bool) -> Response {
    let response = render::json(StatusCode::CREATED, &objects::session(session));
    let location = format_args!("/sessions/{}", session.head.id);
    render::mark_replay(render::with_header(response, LOCATION, location), is_replay)
}

pub async fn fork(
    api: State,
    caller: Caller,
    target: Target,
    headers: HeaderMap,
    body: body::Content,
) -> Result<Response> {
    let (text, _reservation) = read_document(&api, body).await?;
    let body: ForkBody = body::json_object(&text)?;
    let source = match &target.session {
        Address::Id(id) => id.to_string(),
        Address::Name(name) => name.clone(),
    };
    let key = extract::idempotency_key(&headers, "fork")?.map(|key| RequestKey {
        key,
        request: Digest::of([source.as_bytes(), &text[..]]),
    });
    let (name, title) = (
        body.name.map(extract::checked_name).transpose()?,
        checked_title(body.title)?,
    );
    if let Some(scope) = caller.scope() {
        scope.check_new(name.as_deref())?;
    }
    api.require_second("A fork").await?;
    // The source may have gone on, or away, since the first request.
    if let Some(id) = key
        .map(|key| api.creator.earlier(key, &caller))
        .transpose()?
        .flatten()
    {
        match api
            .router
            .call::<Box<SessionView>>(&Address::Id(id), Operation::Get)
            .await
        {
            Ok(session)
                if session
                    .footnote
                    .latest
                    .as_ref()
                    .is_some_and(|l| l.forked_from.is_some()) =>
            {
                return Ok(created(&session, true));
            }
            _ => {}
        }
    }
    let asked = Operation::Origin(body.at.map(Seq));
    let origin: Box<Origin> = api.router.call(&target.session, asked).await?;
    let placement = match body.placement {
        None if api.peers.roster().duty_of(&origin.node) == Duty::Serving => {
            Placement::Node(origin.node.to_string())
        }
        other => placement(other.as_deref()),
    };
    let source = origin.session.clone();
    let wish = Wish {
        kind: Kind::Session,
        placement,
        new: NewSession {
            name: name.clone(),
            title,
            handler: Some(origin.handler.clone()),
            metadata: origin.metadata.clone(),
            ..NewSession::default()
        },
        key,
        message: None,
        origin: Some(origin),
        caller,
    };
    let (Created { session, is_new }, is_replay) = api.creator.create(wish).await?;
    let forked_from = session
        .footnote
        .latest
        .as_ref()
        .and_then(|latest| latest.forked_from.as_ref());
    if !(is_new || is_replay && forked_from.is_some_and(|(from, _)| *from == source)) {
        let name = name.unwrap_or_default();
        let detail =
            format!("There is a session named {name:?} already. Give the fork another name.");
        return Err(Error::new(Code::Conflict, detail));
    }
    Ok(created(&session, !is_new))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object")]
pub struct RewindBody {
    /// The message whose checkpoint becomes the latest.
    to: u64,
}

pub async fn rewind(
    api: State,
    target: Target,
    headers: HeaderMap,
    body: body::Content,
) -> Result<Response> {
    let (text, _reservation) = read_document(&api, body).await?;
    let RewindBody { to } = body::json_object(&text)?;
    let key = extract::idempotency_key(&headers, "rewind")?.map(|key| RequestKey {
        key,
        request: Digest::of([&to.to_le_bytes()[..]]),
    });
    api.require_second("A rewind").await?;
    let operation = Operation::Rewind { to: Seq(to), key };
    let Created { session, is_new } = api.router.call(&target.session, operation).await?;
    let response = render::json(StatusCode::OK, &objects::session(&session));
    Ok(render::mark_replay(response, !is_new))
}
