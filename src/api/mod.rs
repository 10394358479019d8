//! The HTTP facade: parse a request, call the part that performs it, render the answer.
//!
//! `routes` is the table of routes, from which `route` makes the routers and `openapi` their description.

mod checkpoints;
mod cloud_events;
mod cluster;
mod conditions;
mod deliveries;
mod disposition;
mod events;
mod files;
mod form;
mod messages;
mod metadata;
mod metrics;
mod nodes;
pub mod objects;
mod openapi;
mod probes;
mod questions;
mod rebalance;
mod route;
mod routes;
mod scoping;
mod sessions;
mod state;
mod submission;
mod target;
mod timers;
mod tokens;
mod trace;
mod verify;

use std::sync::Arc;

use axum::routing::get;

pub use self::metrics::Scraper;
pub use self::state::Api;
use crate::web::{Routes, no_route, page, wrong_method};

pub fn routes(api: Api) -> Routes {
    let (api, all) = (Arc::new(api), routes::all());
    Routes {
        scoped: route::scoped_router(&all, &api)
            .fallback(scoping::refuse)
            .method_not_allowed_fallback(scoping::refuse)
            .with_state(api.clone()),
        unscoped: route::router(all)
            .route("/assets/{file}", get(page::serve))
            .fallback(no_route)
            .method_not_allowed_fallback(wrong_method)
            .with_state(api),
    }
}

/// Each route's method and path with its OpenAPI operation, in the order of the table.
#[cfg(test)]
pub fn operations() -> Vec<(String, serde_json::Value)> {
    let routes = routes::all();
    let description = openapi::describe(&routes);
    let find = |route: &route::Route| {
        let (method, path) = route.place();
        let operation = description["paths"][&path][&method].clone();
        (format!("{} {path}", method.to_uppercase()), operation)
    };
    routes.iter().map(find).collect()
}
