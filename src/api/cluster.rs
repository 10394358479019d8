//! The routes about all of a node's or a cluster's work.

use axum::body::Body;
use axum::http::StatusCode;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use onelane_actors::id::{Kind, NodeName};
use onelane_actors::records::Status;
use onelane_actors::units::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::fmt::Simple;

use super::objects;
use super::state::{Api, State};
use crate::config::Span;
use crate::error::{Error, Result};
use crate::protocol::Listing;
use crate::web::extract::{self, Query};
use crate::web::render::{self, Text};
use crate::web::scope::Caller;

pub async fn metrics(api: State) -> Response {
    api.scraper.scrape().await
}

pub async fn backup(api: State) -> Result<Response> {
    let name = format!("attachment; filename=\"{}.tar\"", api.peers.name);
    let headers = [
        (CONTENT_TYPE, "application/x-tar"),
        (CONTENT_DISPOSITION, &name),
    ];
    Ok((headers, Body::from_stream(api.archiver.backup()?)).into_response())
}

#[derive(Deserialize, JsonSchema)]
pub struct JobsQuery {
    limit: Option<usize>,
    cursor: Option<String>,
    status: Option<Status>,
    /// An RFC 3339 time, or how long ago, such as `10m`.
    since: Option<String>,
    handler: Option<String>,
}

pub async fn jobs(api: State, caller: Caller, Query(query): Query<JobsQuery>) -> Result<Response> {
    list(&api, &caller, job_listing(&api, query)?, None).await
}

pub async fn own_jobs(
    api: State,
    caller: Caller,
    Query(query): Query<JobsQuery>,
) -> Result<Response> {
    list(
        &api,
        &caller,
        job_listing(&api, query)?,
        Some(api.peers.name.as_str()),
    )
    .await
}

fn job_listing(api: &Api, query: JobsQuery) -> Result<Listing> {
    let now = api.clock.now();
    Ok(Listing {
        kind: Kind::Job,
        before: extract::cursor(query.cursor.as_deref())?,
        limit: extract::page_limit(query.limit)?,
        status: query.status,
        search: None,
        handler: query.handler,
        busy: None,
        copies_of: Default::default(),
        among: None,
        since: query
            .since
            .map(|text| parse_since(&text, now))
            .transpose()?,
    })
}

/// A time, or how long ago.
fn parse_since(text: &str, now: Timestamp) -> Result<Timestamp> {
    // The plus of an offset that was not percent-encoded arrives as a space.
    let spellings = [text.to_owned(), text.replace(' ', "+")];
    if let Some(time) = spellings
        .iter()
        .find_map(|text| text.parse::<jiff::Timestamp>().ok())
    {
        return Ok(Timestamp(time.as_millisecond().try_into().unwrap_or(0)));
    }
    // A bare number could be seconds ago or seconds since 1970.
    match text.parse() {
        Ok(Span(ago)) if text.parse::<f64>().is_err() => Ok(now.minus(ago)),
        _ => Err(Error::bad_request(format!(
            "since={text:?} is neither an RFC 3339 time nor a duration such as 10m."
        ))),
    }
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "{T}ClusterPage")]
pub struct List<'a, T> {
    items: Vec<T>,
    next: Option<Text<Simple>>,
    nodes: Vec<NodeRow<'a>>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "NodeReach")]
pub struct NodeRow<'a> {
    name: &'a NodeName,
    reachable: bool,
    /// Only in a list of jobs; null for a node that did not answer.
    #[serde(skip_serializing_if = "Option::is_none")]
    job_count: Option<Option<u64>>,
}

pub(super) async fn list(
    api: &Api,
    caller: &Caller,
    listing: Listing,
    only: Option<&str>,
) -> Result<Response> {
    let is_counted = listing.kind == Kind::Job && caller.scope().is_none();
    let found = match caller.scope() {
        Some(scope) => {
            api.lister
                .list_among(&scope.sessions, listing, only)
                .await?
        }
        None => api.lister.list(listing, only).await?,
    };
    let nodes = found.nodes.iter().map(|node| NodeRow {
        name: &node.name,
        reachable: node.reachable,
        job_count: is_counted.then_some(node.count),
    });
    let list = List {
        items: Vec::from_iter(found.page.items.iter().map(objects::item)),
        next: found.page.next.map(|uuid| Text(uuid.simple())),
        nodes: nodes.collect(),
    };
    Ok(render::json(StatusCode::OK, &list))
}
