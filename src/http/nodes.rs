//! The routes of the cluster's members: listing, draining and removing them.

use std::time::Duration;

use axum::extract::{FromRequestParts, RawPathParams};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use onelane_actors::id::NodeName;
use serde::Deserialize;
use serde_json::json;

use super::extract::{self, Query};
use super::messages::WaitQuery;
use super::render::{self, Time};
use super::{Api, State};
use crate::directory::Duty;
use crate::error::{Code, Error, Result};
use crate::handover::DrainProgress;

/// The node in the path, which need not exist.
pub struct Named(String);

impl<S: Sync + Send> FromRequestParts<S> for Named {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let params = RawPathParams::from_request_parts(parts, state).await.ok();
        let name = params.and_then(|params| Some(params.iter().next()?.1.to_owned()));
        name.map(Self)
            .ok_or_else(|| Error::bad_request("The path is not percent-encoded UTF-8."))
    }
}

/// In a body an unknown node is a bad request; in the path it is a missing resource.
fn in_path(mut error: Error) -> Error {
    if error.code == Code::UnknownNode {
        error.code = Code::NotFound;
    }
    error
}

pub async fn list(api: State) -> Response {
    let (peers, roles) = (&api.router.peers, api.router.directory.roles());
    let roster = peers.roster();
    let rows = peers.names().into_iter().map(|name| {
        let member = peers.membership.get(&name);
        let (member, enrolment) = (member.as_ref(), roster.nodes.get(&name));
        json!({
            "name": name,
            "status": peers.status(&name),
            "last_seen": member.map(|member| Time(member.last_seen)),
            "address": member.map(|member| member.address),
            "http": member.and_then(|member| member.profile.http),
            "generation": member.map(|member| member.generation),
            "version": member.map(|member| &member.profile.version),
            "handlers": member.map_or(&[][..], |member| &member.profile.handlers),
            "directory": roles.get(&name),
            "followers": Vec::from_iter(enrolment.into_iter().flat_map(|node| &node.followers)),
            "drained": roster.duty_of(&name) == Duty::Drained,
        })
    });
    render::json(StatusCode::OK, &json!({"nodes": Vec::from_iter(rows)}))
}

async fn progress(api: &Api, node: &NodeName, wait: Duration) -> Result<(Duty, serde_json::Value)> {
    let DrainProgress { duty, census } = api.router.drain_progress(node, wait).await?;
    let progress = json!({
        "name": node,
        "draining": duty != Duty::Serving,
        "drained": duty == Duty::Drained,
        "remaining": census.remaining,
        "obstacle": census.obstacle.filter(|_| duty == Duty::Draining),
    });
    Ok((duty, progress))
}

pub async fn drain(
    api: State,
    Named(name): Named,
    Query(query): Query<WaitQuery>,
    headers: HeaderMap,
) -> Result<Response> {
    let node = api.router.node_named(&name).await.map_err(in_path)?;
    if api.router.peers.roster().duty_of(&node) == Duty::Serving {
        // Only the node itself can move its sessions, so it has to be there.
        progress(&api, &node, Duration::ZERO).await?;
    }
    api.router.set_draining(&node, true).await?;
    let (duty, progress) = progress(&api, &node, extract::wait(query.wait, &headers)).await?;
    let status = if duty == Duty::Drained {
        StatusCode::OK
    } else {
        StatusCode::ACCEPTED
    };
    Ok(render::json(status, &progress))
}

pub async fn drain_progress(
    api: State,
    Named(name): Named,
    Query(query): Query<WaitQuery>,
    headers: HeaderMap,
) -> Result<Response> {
    let node = api.router.node_named(&name).await.map_err(in_path)?;
    let (_, progress) = progress(&api, &node, extract::wait(query.wait, &headers)).await?;
    Ok(render::json(StatusCode::OK, &progress))
}

pub async fn cancel_drain(api: State, Named(name): Named) -> Result<StatusCode> {
    let node = api.router.node_named(&name).await.map_err(in_path)?;
    api.router.set_draining(&node, false).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
pub struct RemoveQuery {
    #[serde(default)]
    force: bool,
}

pub async fn remove(
    api: State,
    Named(name): Named,
    Query(query): Query<RemoveQuery>,
) -> Result<Response> {
    if api
        .router
        .remove_node(&name, query.force)
        .await
        .map_err(in_path)?
    {
        return Ok(StatusCode::NO_CONTENT.into_response());
    }
    let detail = "The node is removed, and its sessions are still being taken over. That waits for each \
                  of its followers to be up or removed. Repeat the request to wait again.";
    Ok(render::json(
        StatusCode::ACCEPTED,
        &json!({"name": name, "detail": detail}),
    ))
}
