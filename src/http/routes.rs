//! Every route of a node, with what it takes, gives and refuses.

use axum::http::StatusCode;
use axum::response::Response;
use serde_json::Value;

use super::openapi::{self, Route};
use super::render::{self, MessageObject as Message, SessionObject as Session};
use super::{cluster, events, files, messages, metrics, nodes, page, sessions};
use crate::error::Code::{self, *};

/// For whatever finds a session or a job, and asks its owner.
const FINDING: &[Code] = &[
    NotFound,
    Gone,
    Overloaded,
    OwnerUnavailable,
    DirectoryUnavailable,
];
const READING_BODY: &[Code] = &[RequestTimeout, TooLarge, Overloaded];
const CREATING: &[Code] = &[
    UnknownHandler,
    IdempotencyKeyReused,
    HandlerUnavailable,
    DiskFull,
];
const SUBMITTING: &[Code] = &[Busy, Conflict, UnsupportedMediaType, MailboxFull];
const CHANGING_NODE: &[Code] = &[NotFound, Conflict, OwnerUnavailable, DirectoryUnavailable];

const KEY: (&str, &str) = (
    "Idempotency-Key",
    "1 to 255 bytes. The same key and request gives the original answer.",
);
const PREFER: (&str, &str) = ("Prefer", "`wait=30` waits as `?wait=30s` does.");
const TRACE: (&str, &str) = (
    "traceparent",
    "W3C trace context, which is passed to the handler.",
);
const RESUME: (&str, &str) = ("Last-Event-ID", "The id of the last event that was read.");

pub fn all() -> Vec<Route> {
    [
        of_sessions(),
        of_messages(),
        of_files(),
        of_jobs(),
        of_cluster(),
        of_node(),
    ]
    .into_iter()
    .flatten()
    .collect()
}

fn of_sessions() -> Vec<Route> {
    vec![
        Route::new(
            "POST /sessions",
            sessions::create,
            "createSession",
            "Create a session",
        )
        .takes::<sessions::CreateBody<'_>>(false)
        .headers(&[KEY])
        .gives::<Session<'_>>(201, "It was created.")
        .gives::<Session<'_>>(200, "A session has that name already.")
        .errors(&[FINDING, READING_BODY, CREATING, &[UnknownNode, Conflict]].concat()),
        Route::new(
            "GET /sessions",
            sessions::list,
            "listSessions",
            "List the cluster's sessions, newest first",
        )
        .query::<sessions::ListQuery>()
        .gives::<cluster::List<'_, Session<'_>>>(
            200,
            "A page. One that is short may still have a next.",
        )
        .errors(&[UnknownNode]),
        Route::new(
            "GET /sessions/{session}",
            sessions::get,
            "getSession",
            "Show a session",
        )
        .gives::<Session<'_>>(200, "The session.")
        .errors(FINDING),
        Route::new(
            "PUT /sessions/{session}",
            sessions::rename,
            "renameSession",
            "Change a session's title",
        )
        .takes::<sessions::RenameBody>(true)
        .gives::<Session<'_>>(200, "The session.")
        .errors(&[FINDING, READING_BODY].concat()),
        Route::new(
            "DELETE /sessions/{session}",
            sessions::delete,
            "deleteSession",
            "Delete a session, with its history, copies and workspace",
        )
        .gives_nothing("It is gone.")
        .errors(FINDING),
        Route::new(
            "POST /sessions/{session}/move",
            sessions::relocate,
            "moveSession",
            "Move a session to another node",
        )
        .takes::<sessions::MoveBody>(true)
        .gives::<Session<'_>>(200, "It has arrived.")
        .errors(
            &[
                FINDING,
                READING_BODY,
                &[UnknownNode, UnknownHandler, Conflict, Moving, DiskFull],
            ]
            .concat(),
        ),
        Route::new(
            "GET /sessions/{session}/metadata",
            sessions::metadata,
            "getMetadata",
            "Read the client's document",
        )
        .gives::<Value>(200, "The document, with its `ETag`.")
        .errors(FINDING),
        Route::new(
            "PUT /sessions/{session}/metadata",
            sessions::set_metadata,
            "setMetadata",
            "Replace the client's document",
        )
        .takes::<Value>(true)
        .headers(&[
            KEY,
            ("If-Match", "The `ETag` that the document must still have."),
        ])
        .gives::<Value>(200, "The document, with its new `ETag`.")
        .errors(
            &[
                FINDING,
                READING_BODY,
                &[IdempotencyKeyReused, PreconditionFailed, DiskFull],
            ]
            .concat(),
        ),
        Route::new(
            "GET /sessions/{session}/state",
            sessions::state,
            "getState",
            "Read the handler's state",
        )
        .gives_bytes(200, "The state.", "*/*")
        .errors(FINDING),
        streaming(Route::new(
            "GET /sessions/{session}/events",
            events::of_session,
            "followSession",
            "Follow a session's events",
        )),
    ]
}

fn submitting(route: Route) -> Route {
    route
        .takes_bytes()
        .query::<messages::SubmitQuery>()
        .headers(&[KEY, PREFER, TRACE])
        .gives::<Message<'_>>(202, "It is stored. `Location` says where.")
        .gives::<Message<'_>>(200, "It finished within the wait.")
        .errors(&[FINDING, READING_BODY, CREATING, SUBMITTING].concat())
}

fn polling(route: Route) -> Route {
    route
        .query::<messages::WaitQuery>()
        .headers(&[PREFER])
        .errors(FINDING)
}

fn with_result(route: Route) -> Route {
    let when = "The raw result or, if `Onelane-Status` is not `completed`, JSON with `status` and `error`.";
    polling(route)
        .gives_bytes(200, when, "*/*")
        .errors(&[NotFinished])
}

fn cancelling(route: Route) -> Route {
    route
        .gives::<Message<'_>>(200, "It is cancelled, and its work has stopped.")
        .gives::<Message<'_>>(202, "Its work is still stopping.")
        .errors(&[FINDING, &[AlreadyFinished]].concat())
}

fn streaming(route: Route) -> Route {
    route
        .query::<events::EventsQuery>()
        .headers(&[RESUME])
        .gives_bytes(200, "Server-sent events.", "text/event-stream")
        .gives_nothing("The message has no more events.")
        .errors(FINDING)
}

fn of_messages() -> Vec<Route> {
    vec![
        submitting(Route::new(
            "POST /sessions/{session}/messages",
            messages::submit,
            "submitMessage",
            "Add a message, of any media type, to a session",
        )),
        Route::new(
            "GET /sessions/{session}/messages",
            messages::list,
            "listMessages",
            "List a session's messages, in order",
        )
        .query::<messages::ListQuery>()
        .gives::<messages::MessageList<'_>>(200, "A page.")
        .errors(FINDING),
        polling(Route::new(
            "GET /sessions/{session}/messages/{seq}",
            messages::get,
            "getMessage",
            "Show a message",
        ))
        .gives::<Message<'_>>(200, "The message."),
        Route::new(
            "GET /sessions/{session}/messages/{seq}/body",
            messages::body,
            "getMessageBody",
            "Read a message's body",
        )
        .gives_bytes(200, "The raw body.", "*/*")
        .errors(FINDING),
        with_result(Route::new(
            "GET /sessions/{session}/messages/{seq}/result",
            messages::result,
            "getMessageResult",
            "Read a message's result",
        )),
        cancelling(Route::new(
            "POST /sessions/{session}/messages/{seq}/cancel",
            messages::cancel,
            "cancelMessage",
            "Cancel a message",
        )),
        polling(Route::new(
            "POST /sessions/{session}/messages/{seq}/retry",
            messages::retry,
            "retryMessage",
            "Queue a failed or cancelled message again",
        ))
        .headers(&[KEY])
        .gives::<Message<'_>>(202, "It is stored under a new seq.")
        .gives::<Message<'_>>(200, "It finished within the wait.")
        .errors(&[
            NotRetryable,
            IdempotencyKeyReused,
            Conflict,
            MailboxFull,
            HandlerUnavailable,
            TooLarge,
            DiskFull,
        ]),
    ]
}

fn of_files() -> Vec<Route> {
    let of_path = &[FINDING, &[InvalidPath, Conflict]].concat();
    let uploading = &[of_path, READING_BODY, CREATING].concat();
    vec![
        Route::new(
            "GET /sessions/{session}/files",
            files::list,
            "listFiles",
            "List a workspace's files, by path",
        )
        .query::<files::ListQuery>()
        .gives::<files::FilePage>(200, "A page.")
        .errors(of_path),
        Route::new(
            "POST /sessions/{session}/files",
            files::upload_form,
            "uploadFiles",
            "Upload each file of a form",
        )
        .takes_form()
        .query::<files::UploadQuery>()
        .gives::<files::FilePage>(201, "The files.")
        .errors(&[uploading, &[UnsupportedMediaType][..]].concat()),
        Route::new(
            "PUT /sessions/{session}/files/{*path}",
            files::upload,
            "uploadFile",
            "Upload a file, whole or not at all",
        )
        .takes_bytes()
        .query::<files::UploadQuery>()
        .gives::<files::File>(201, "It is new.")
        .gives::<files::File>(200, "It took another's place.")
        .errors(uploading),
        Route::new(
            "GET /sessions/{session}/files/{*path}",
            files::download,
            "downloadFile",
            "Download a file",
        )
        .headers(&[
            ("Range", "One range of bytes."),
            ("If-Range", "The file's `ETag`."),
        ])
        .gives_bytes(200, "The file.", render::OCTET_STREAM)
        .gives_bytes(206, "The range.", render::OCTET_STREAM)
        .errors(&[of_path, &[RangeNotSatisfiable][..]].concat()),
        Route::new(
            "DELETE /sessions/{session}/files/{*path}",
            files::delete,
            "deleteFile",
            "Delete a file",
        )
        .gives_nothing("It is gone.")
        .errors(of_path),
    ]
}

fn of_jobs() -> Vec<Route> {
    let listing = |route: Route| {
        route
            .query::<cluster::JobsQuery>()
            .gives::<cluster::List<'_, Message<'_>>>(200, "A page.")
    };
    vec![
        submitting(Route::new(
            "POST /jobs",
            messages::submit_job,
            "submitJob",
            "Run one message on the next node in turn",
        )),
        polling(Route::new(
            "GET /jobs/{job}",
            messages::get,
            "getJob",
            "Show a job",
        ))
        .gives::<Message<'_>>(200, "The job."),
        Route::new(
            "DELETE /jobs/{job}",
            sessions::delete,
            "deleteJob",
            "Stop a job, and delete it",
        )
        .gives_nothing("It is gone.")
        .errors(FINDING),
        Route::new(
            "GET /jobs/{job}/body",
            messages::body,
            "getJobBody",
            "Read a job's body",
        )
        .gives_bytes(200, "The raw body.", "*/*")
        .errors(FINDING),
        with_result(Route::new(
            "GET /jobs/{job}/result",
            messages::result,
            "getJobResult",
            "Read a job's result",
        )),
        cancelling(Route::new(
            "POST /jobs/{job}/cancel",
            messages::cancel,
            "cancelJob",
            "Cancel a job",
        )),
        streaming(Route::new(
            "GET /jobs/{job}/events",
            events::of_job,
            "followJob",
            "Follow a job's events, to its end",
        )),
        listing(Route::new(
            "GET /admin/jobs",
            cluster::own_jobs,
            "listOwnJobs",
            "List this node's jobs, newest first",
        )),
        listing(Route::new(
            "GET /cluster/jobs",
            cluster::jobs,
            "listJobs",
            "List the cluster's jobs, newest first",
        )),
    ]
}

fn of_cluster() -> Vec<Route> {
    let draining = |route: Route| {
        route
            .query::<messages::WaitQuery>()
            .headers(&[PREFER])
            .errors(CHANGING_NODE)
    };
    vec![
        Route::new(
            "GET /cluster/nodes",
            nodes::list,
            "listNodes",
            "List the nodes, as this one sees them",
        )
        .gives::<nodes::Nodes>(200, "One row for each name."),
        Route::new(
            "GET /cluster/status",
            nodes::status,
            "getClusterStatus",
            "Ask every node for its load, and whom it sees",
        )
        .gives::<nodes::ClusterStatus>(200, "What the status page shows."),
        draining(Route::new(
            "POST /cluster/nodes/{node}/drain",
            nodes::drain,
            "drainNode",
            "Move everything off a node",
        ))
        .gives::<nodes::Drain>(202, "The drain is under way.")
        .gives::<nodes::Drain>(200, "The node is empty."),
        draining(Route::new(
            "GET /cluster/nodes/{node}/drain",
            nodes::drain_progress,
            "getDrain",
            "Show how far a drain has come",
        ))
        .gives::<nodes::Drain>(200, "Its progress."),
        Route::new(
            "DELETE /cluster/nodes/{node}/drain",
            nodes::cancel_drain,
            "cancelDrain",
            "Have a node take sessions again",
        )
        .gives_nothing("It does.")
        .errors(CHANGING_NODE),
        Route::new(
            "DELETE /cluster/nodes/{node}",
            nodes::remove,
            "removeNode",
            "Remove a drained node or, by force, a dead one",
        )
        .query::<nodes::RemoveQuery>()
        .gives_nothing("It is removed, and its sessions have their new owners.")
        .gives::<nodes::UnfinishedRemoval>(
            202,
            "It is removed, and its sessions are still being taken over.",
        )
        .errors(CHANGING_NODE),
    ]
}

fn of_node() -> Vec<Route> {
    vec![
        Route::new("GET /", page::serve, "getStatusPage", "The status page").gives_bytes(
            200,
            "The page.",
            "text/html",
        ),
        Route::new(
            "GET /health",
            cluster::health,
            "getHealth",
            "Say whether this node can do its job",
        )
        .gives::<cluster::Healthy<'_>>(200, "It can.")
        .errors(&[Unhealthy]),
        Route::new(
            "GET /metrics",
            metrics::scrape,
            "getMetrics",
            "This node's metrics",
        )
        .gives_bytes(200, "Prometheus text.", "text/plain"),
        Route::new(
            "GET /openapi.json",
            description,
            "getDescription",
            "This description",
        )
        .gives::<Value>(200, "OpenAPI 3.1."),
        Route::new(
            "GET /admin/backup",
            cluster::backup,
            "getBackup",
            "Archive this node's sessions and workspaces",
        )
        .gives_bytes(
            200,
            "The archive. The connection breaks if it cannot be completed.",
            "application/x-tar",
        )
        .errors(&[OwnerUnavailable]),
    ]
}

async fn description() -> Response {
    render::json(StatusCode::OK, &openapi::describe(&all()))
}
