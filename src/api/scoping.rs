//! Holds a request that comes with a scoped token to its scope.
//!
//! Such requests have a router of their own, with only the routes that name a right. Here a route's
//! session is checked. `Creator` checks what is created, and each node what it lists.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{FromRequestParts, Request};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use futures_util::StreamExt;
use onelane_actors::id::{Kind, SessionId};

use super::sessions::look_up;
use super::state::Api;
use super::target::{Pinned, Target};
use crate::error::{Code, Error, Result};
use crate::protocol::directory::Label;
use crate::routing::Address;
use crate::web::scope::{Caller, Right, Scope, out_of_scope};
use crate::web::{render, token};

/// Which scoped tokens may use a route.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rule {
    /// It needs no token at all.
    Open,
    /// None may.
    Unscoped,
    /// Those with this right, within their sessions.
    Needs(Right),
}

impl Rule {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Open => "open",
            Self::Unscoped => "no",
            Self::Needs(right) => right.as_str(),
        }
    }
}

pub async fn refuse() -> Error {
    let detail = "No scoped token can do that. Use the node's ONELANE_TOKEN.";
    Error::new(Code::OutOfScope, detail)
}

/// `has_target` is whether the route's path names a session or a job.
pub async fn admit(
    api: Arc<Api>,
    right: Right,
    has_target: bool,
    request: Request,
    next: Next,
) -> Result<Response> {
    let (mut parts, body) = request.into_parts();
    let caller = Caller::from_request_parts(&mut parts, &()).await?;
    let grant = caller.0.clone().ok_or_else(out_of_scope)?;
    let scope = &grant.scope;
    scope.check_right(right)?;
    if has_target {
        let target = Target::from_request_parts(&mut parts, &()).await;
        let target = target.map_err(|error| match error.code {
            Code::NotFound => out_of_scope(),
            _ => error,
        })?;
        let session = within(&api, scope, target.session).await?;
        if right != Right::Read && scope.handlers.is_some() {
            check_handler(&api, scope, &session).await?;
        }
        parts.extensions.insert(Pinned(session));
    }
    let answer = next.run(Request::from_parts(parts, body));
    if right != Right::Read {
        return Ok(answer.await);
    }
    let response = caller.while_valid(answer).await.ok_or_else(token::ended)?;
    if !render::is_event_stream(response.headers()) {
        return Ok(response);
    }
    let (head, events) = response.into_parts();
    let events = events.into_data_stream().take_until(grant.ended());
    Ok((head, Body::from_stream(events)).into_response())
}

/// The address to go on with, if the session is in scope by its name or by its id.
async fn within(api: &Api, scope: &Scope, session: Address) -> Result<Address> {
    match &session {
        Address::Name(name) if scope.covers(name) => Ok(session),
        // The name could go to another session meanwhile, so the request goes on with the id.
        Address::Name(name) => listed_id(api, scope, name).await.map(Address::Id),
        Address::Id(id) if scope.covers(&id.to_string()) => Ok(session),
        Address::Id(id) if is_covered_by_name(api, scope, id).await? => Ok(session),
        Address::Id(_) => Err(out_of_scope()),
    }
}

async fn listed_id(api: &Api, scope: &Scope, name: &str) -> Result<SessionId> {
    let find = || -> Result<Option<SessionId>> {
        let binding = api.directory.binding(&Label::Name(name.to_owned()))?;
        let id = binding.map(|binding| binding.id);
        Ok(id.filter(|id| scope.covers(&id.to_string())))
    };
    let has_ids = scope.patterns().count() < scope.sessions.len();
    if has_ids && find()?.is_none() {
        api.directory.sync().await?;
    }
    find()?.ok_or_else(out_of_scope)
}

async fn is_covered_by_name(api: &Api, scope: &Scope, id: &SessionId) -> Result<bool> {
    if id.kind() == Kind::Job || scope.patterns().next().is_none() {
        return Ok(false);
    }
    // A name never changes, so any copy can say what it is.
    let name = match api.store.head(id)? {
        Some(head) => head.name,
        None => match look_up(api, &Address::Id(id.clone())).await {
            Ok(view) => view.head.name,
            Err(error) if error.absence.is_some() => None,
            // Only a caller who has the session in scope may hear what is wrong with it.
            Err(_) => {
                let start = |pattern: &str| pattern.split('*').next().map(str::to_owned);
                let starts = scope.patterns().filter_map(start).collect();
                api.directory.name_of(id, starts).await?.map(Into::into)
            }
        },
    };
    Ok(name.is_some_and(|name| scope.covers(&name)))
}

async fn check_handler(api: &Api, scope: &Scope, session: &Address) -> Result<()> {
    match look_up(api, session).await {
        Ok(view) => scope.check_handler(Some(&view.head.handler)),
        // If the request creates it, that is checked.
        Err(error) if error.code == Code::NotFound => Ok(()),
        Err(error) => Err(error),
    }
}
