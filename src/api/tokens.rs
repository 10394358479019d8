//! The route that makes scoped tokens.

use std::time::Duration;

use axum::Extension;
use axum::http::StatusCode;
use axum::http::header::CACHE_CONTROL;
use axum::response::Response;
use onelane_actors::orders::MAX_NAME;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::sessions::read_document;
use super::state::State;
use crate::config::Span;
use crate::error::{Error, Result};
use crate::web::render::Time;
use crate::web::scope::{Right, Scope};
use crate::web::token::Keys;
use crate::web::{body, render};

const DEFAULT_TTL: Duration = Duration::from_secs(3600);
const MAX_TTL: Duration = Duration::from_secs(366 * 24 * 3600);

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object")]
pub struct TokenBody {
    /// Ids, names, and patterns of names in which `*` stands for any text.
    sessions: Vec<String>,
    can: Vec<Right>,
    /// Only sessions of these handlers may be created or changed. By default, those of any.
    handlers: Option<Vec<String>>,
    /// For how long it holds: 1 hour by default, and 366 days at most.
    ttl: Option<Span>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Token")]
pub struct TokenObject {
    token: String,
    expires_at: Time,
}

/// In order and with no repeats, so that equal scopes are written alike.
fn as_set<T: Ord>(mut items: Vec<T>, field: &str, remedy: &str) -> Result<Vec<T>> {
    if items.is_empty() {
        let detail = format!("The token's {field:?} is empty. {remedy}");
        return Err(Error::bad_request(detail));
    }
    items.sort();
    items.dedup();
    Ok(items)
}

pub async fn issue(
    api: State,
    Extension(keys): Extension<Keys>,
    body: body::Content,
) -> Result<Response> {
    let (text, _reservation) = read_document(&api, body).await?;
    let body: TokenBody = body::json_object(&text)?;
    let ttl = body.ttl.map_or(DEFAULT_TTL, |Span(ttl)| ttl);
    if !(Duration::from_millis(1)..=MAX_TTL).contains(&ttl) {
        return Err(Error::bad_request(
            "The token's \"ttl\" must be more than nothing, and at most 366 days.",
        ));
    }
    let handlers = body
        .handlers
        .map(|names| as_set(names, "handlers", "Name one, or leave it out to allow any."));
    let scope = Scope {
        sessions: as_set(
            body.sessions,
            "sessions",
            "Give a pattern such as \"user:42:*\".",
        )?,
        can: as_set(body.can, "can", "Give any of read, send, files and manage.")?,
        handlers: handlers.transpose()?,
    };
    let mut names = scope.sessions.iter().chain(scope.handlers.iter().flatten());
    if let Some(name) = names.find(|name| !(1..=MAX_NAME).contains(&name.len())) {
        return Err(Error::bad_request(format!(
            "Each of the token's sessions and handlers must be 1 to {MAX_NAME} bytes long, not {}.",
            name.len()
        )));
    }
    api.require_second("A scoped token").await?;
    let expires_at = api.clock.now().plus(ttl);
    let token = TokenObject {
        token: keys.issue(scope, expires_at)?,
        expires_at: Time(expires_at),
    };
    api.metrics.tokens_issued.inc();
    let response = render::json(StatusCode::CREATED, &token);
    Ok(render::with_header(response, CACHE_CONTROL, "no-store"))
}
