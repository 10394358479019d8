//! Messages and jobs.

use super::common::{
    CREATING, FINDING, KEY, LOCATION, PREFER, READING_BODY, REPLAYED, STALE, STATUS,
};
use crate::api::objects::MessageObject as Message;
use crate::api::route::Route;
use crate::api::{cluster, events, messages, questions, sessions};
use crate::error::Code::{self, *};
use crate::web::scope::Right;

const SUBMITTING: &[Code] = &[Busy, Conflict, MailboxFull];
const TRACE: (&str, &str) = (
    "traceparent",
    "W3C trace context, which is passed to the handler.",
);
const RESUME: (&str, &str) = ("Last-Event-ID", "The id of the last event that was read.");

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

pub fn streaming(route: Route) -> Route {
    route
        .query::<events::EventsQuery>()
        .headers(&[RESUME])
        .gives_bytes(200, "Server-sent events.", "text/event-stream")
        .gives_nothing("The message has no more events.")
        .errors(FINDING)
}

pub fn of_messages() -> Vec<Route> {
    vec![
        submitting(
            Route::new(
                "POST /sessions/{session}/messages",
                messages::submit,
                "submitMessage",
                "Add a message, of any media type, to a session",
            )
            .needs(Right::Send)
            .gives_headers(&[LOCATION, REPLAYED]),
        ),
        Route::new(
            "GET /sessions/{session}/messages",
            messages::list,
            "listMessages",
            "List a session's messages, in order",
        )
        .needs(Right::Read)
        .gives_headers(&[STALE])
        .query::<messages::ListQuery>()
        .gives::<messages::MessageList<'_>>(200, "A page.")
        .errors(FINDING),
        polling(
            Route::new(
                "GET /sessions/{session}/messages/{seq}",
                messages::get,
                "getMessage",
                "Show a message",
            )
            .needs(Right::Read)
            .gives_headers(&[STALE]),
        )
        .gives::<Message<'_>>(200, "The message."),
        Route::new(
            "GET /sessions/{session}/messages/{seq}/body",
            messages::body,
            "getMessageBody",
            "Read a message's body",
        )
        .needs(Right::Read)
        .gives_headers(&[STATUS, STALE])
        .gives_bytes(200, "The raw body.", "*/*")
        .errors(FINDING),
        with_result(
            Route::new(
                "GET /sessions/{session}/messages/{seq}/result",
                messages::result,
                "getMessageResult",
                "Read a message's result",
            )
            .needs(Right::Read)
            .gives_headers(&[STATUS, STALE]),
        ),
        cancelling(
            Route::new(
                "POST /sessions/{session}/messages/{seq}/cancel",
                messages::cancel,
                "cancelMessage",
                "Cancel a message",
            )
            .needs(Right::Send),
        ),
        polling(
            Route::new(
                "POST /sessions/{session}/messages/{seq}/retry",
                messages::retry,
                "retryMessage",
                "Queue a failed or cancelled message again",
            )
            .needs(Right::Send)
            .gives_headers(&[LOCATION, REPLAYED]),
        )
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

pub fn of_questions() -> Vec<Route> {
    vec![
        Route::new(
            "GET /sessions/{session}/questions",
            questions::list,
            "listQuestions",
            "List the questions that wait for an answer",
        )
        .needs(Right::Read)
        .gives_headers(&[STALE])
        .gives::<questions::QuestionList>(200, "All of them, the oldest first.")
        .errors(&[FINDING, &[UpgradePending]].concat()),
        Route::new(
            "POST /sessions/{session}/questions/{question}",
            questions::answer,
            "answerQuestion",
            "Answer a question",
        )
        .needs(Right::Send)
        .gives_headers(&[REPLAYED])
        .takes::<questions::AnswerBody>(true)
        .headers(&[KEY])
        .gives::<questions::AnswerObject>(200, "That is its answer.")
        .errors(
            &[
                FINDING,
                READING_BODY,
                &[Conflict, IdempotencyKeyReused, UpgradePending],
            ]
            .concat(),
        ),
    ]
}

pub fn of_jobs() -> Vec<Route> {
    let listing = |route: Route| {
        route
            .query::<cluster::JobsQuery>()
            .gives::<cluster::List<'_, Message<'_>>>(200, "A page.")
    };
    vec![
        submitting(
            Route::new(
                "POST /jobs",
                messages::submit_job,
                "submitJob",
                "Run one message on the next node in turn",
            )
            .needs(Right::Send)
            .gives_headers(&[LOCATION, REPLAYED]),
        ),
        polling(
            Route::new("GET /jobs/{job}", messages::get, "getJob", "Show a job")
                .needs(Right::Read)
                .gives_headers(&[STALE]),
        )
        .gives::<Message<'_>>(200, "The job."),
        Route::new(
            "DELETE /jobs/{job}",
            sessions::delete,
            "deleteJob",
            "Stop a job, and delete it",
        )
        .needs(Right::Manage)
        .gives_nothing("It is gone.")
        .errors(&[FINDING, &[PreconditionFailed]].concat()),
        Route::new(
            "GET /jobs/{job}/body",
            messages::body,
            "getJobBody",
            "Read a job's body",
        )
        .needs(Right::Read)
        .gives_headers(&[STATUS, STALE])
        .gives_bytes(200, "The raw body.", "*/*")
        .errors(FINDING),
        with_result(
            Route::new(
                "GET /jobs/{job}/result",
                messages::result,
                "getJobResult",
                "Read a job's result",
            )
            .needs(Right::Read)
            .gives_headers(&[STATUS, STALE]),
        ),
        cancelling(
            Route::new(
                "POST /jobs/{job}/cancel",
                messages::cancel,
                "cancelJob",
                "Cancel a job",
            )
            .needs(Right::Send),
        ),
        streaming(
            Route::new(
                "GET /jobs/{job}/events",
                events::of_job,
                "followJob",
                "Follow a job's events, to its end",
            )
            .needs(Right::Read)
            .gives_headers(&[STALE]),
        ),
        listing(
            Route::new(
                "GET /admin/jobs",
                cluster::own_jobs,
                "listOwnJobs",
                "List this node's jobs, newest first",
            )
            .needs(Right::Read),
        ),
        listing(
            Route::new(
                "GET /cluster/jobs",
                cluster::jobs,
                "listJobs",
                "List the cluster's jobs, newest first",
            )
            .needs(Right::Read),
        ),
    ]
}
