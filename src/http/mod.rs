//! The HTTP facade: parse a request, call the router, render the answer.

pub mod body;
mod cloud_events;
mod cluster;
mod events;
pub mod extract;
mod files;
mod form;
mod guard;
mod messages;
mod nodes;
mod problem;
pub mod render;
mod server;
mod sessions;
mod submission;

use std::sync::Arc;

use axum::http::{Method, Uri};
use axum::routing::{delete, get, post};

use self::server::Health;
pub use self::server::Server;
use crate::budget::Budget;
use crate::cluster::router::Router;
use crate::error::{Code, Error};

/// On `/health`: for how many seconds the node remembers an idempotency key. A relay needs to know.
pub const KEY_TTL_HEADER: &str = "onelane-idempotency-ttl";

/// What every route can reach.
struct Api {
    router: Arc<Router>,
    /// For bodies on their way in.
    budget: Budget,
    health: Health,
}

type State = axum::extract::State<Arc<Api>>;

fn routes(api: Api) -> axum::Router {
    let file = get(files::download)
        .put(files::upload)
        .delete(files::delete);
    axum::Router::new()
        .route("/sessions", post(sessions::create).get(sessions::list))
        .route(
            "/sessions/{session}",
            get(sessions::get)
                .put(sessions::rename)
                .delete(sessions::delete),
        )
        .route(
            "/sessions/{session}/metadata",
            get(sessions::metadata).put(sessions::set_metadata),
        )
        .route("/sessions/{session}/move", post(sessions::relocate))
        .route("/sessions/{session}/state", get(sessions::state))
        .route(
            "/sessions/{session}/messages",
            post(messages::submit).get(messages::list),
        )
        .route("/sessions/{session}/messages/{seq}", get(messages::get))
        .route(
            "/sessions/{session}/messages/{seq}/body",
            get(messages::body),
        )
        .route(
            "/sessions/{session}/messages/{seq}/result",
            get(messages::result),
        )
        .route(
            "/sessions/{session}/messages/{seq}/cancel",
            post(messages::cancel),
        )
        .route(
            "/sessions/{session}/messages/{seq}/retry",
            post(messages::retry),
        )
        .route("/sessions/{session}/events", get(events::of_session))
        .route(
            "/sessions/{session}/files",
            get(files::list).post(files::upload_form),
        )
        .route("/sessions/{session}/files/{*path}", file)
        .route("/jobs", post(messages::submit_job))
        .route("/jobs/{job}", get(messages::get).delete(sessions::delete))
        .route("/jobs/{job}/body", get(messages::body))
        .route("/jobs/{job}/result", get(messages::result))
        .route("/jobs/{job}/cancel", post(messages::cancel))
        .route("/jobs/{job}/events", get(events::of_job))
        .route("/admin/jobs", get(cluster::own_jobs))
        .route("/cluster/jobs", get(cluster::jobs))
        .route("/admin/backup", get(cluster::backup))
        .route("/cluster/nodes", get(nodes::list))
        .route("/cluster/nodes/{node}", delete(nodes::remove))
        .route(
            "/cluster/nodes/{node}/drain",
            post(nodes::drain)
                .get(nodes::drain_progress)
                .delete(nodes::cancel_drain),
        )
        .route("/health", get(cluster::health))
        .fallback(no_route)
        .method_not_allowed_fallback(wrong_method)
        .with_state(Arc::new(api))
}

async fn no_route(uri: Uri) -> Error {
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
