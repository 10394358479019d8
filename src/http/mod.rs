//! The HTTP facade: parse a request, call the router, render the answer.

pub mod body;
mod cloud_events;
mod cluster;
mod connections;
mod events;
pub mod extract;
mod files;
mod form;
mod guard;
mod messages;
mod metrics;
mod nodes;
mod openapi;
mod page;
mod problem;
pub mod render;
mod routes;
mod server;
mod sessions;
mod submission;

use std::sync::Arc;

use axum::http::{Method, Uri};
use axum::routing::get;

use self::server::Health;
pub use self::server::Server;
use crate::budget::Budget;
use crate::cluster::router::Router;
use crate::error::{Code, Error};

/// On `/health`: for how many seconds the node remembers an idempotency key. A relay needs to know.
pub const KEY_TTL_HEADER: &str = "onelane-idempotency-ttl";
/// On every answer: the node that gave it.
pub const NODE_HEADER: &str = "onelane-node";

/// What every route can reach.
struct Api {
    router: Arc<Router>,
    /// For bodies on their way in.
    budget: Budget,
    health: Health,
    connections: Arc<connections::Connections>,
}

type State = axum::extract::State<Arc<Api>>;

fn routes(api: Api) -> axum::Router {
    openapi::router(routes::all())
        .route("/assets/{file}", get(page::serve))
        .fallback(no_route)
        .method_not_allowed_fallback(wrong_method)
        .with_state(Arc::new(api))
}

pub async fn no_route(uri: Uri) -> Error {
    let detail = format!(
        "There is no route {}. Start from /sessions or /jobs.",
        uri.path()
    );
    Error::new(Code::NotFound, detail)
}

pub async fn wrong_method(method: Method, uri: Uri) -> Error {
    let detail = format!(
        "{} does not take {method}. The Allow header lists what it takes.",
        uri.path()
    );
    Error::new(Code::MethodNotAllowed, detail)
}
