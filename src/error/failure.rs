//! Why a request failed, in the form that travels between nodes.

use onelane_actors::agenda::MAX_TIMERS;
use onelane_actors::id::{Kind, NodeName, SessionId};
use onelane_actors::machine::Refusal;
use onelane_actors::records::Place;
use onelane_actors::runtime::CallError;
use onelane_actors::storage::StorageError;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::level::Level;

pub type Result<T, E = Error> = std::result::Result<T, E>;

macro_rules! codes {
    ($($name:ident = $status:literal $title:literal,)*) => {
        /// The stable kinds of error. Peers exchange them by position: add only at the end.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
        #[serde(rename_all = "snake_case")]
        #[schemars(description = "The stable name of a kind of error.")]
        pub enum Code {
            $(#[doc = $title] $name,)*
        }

        impl Code {
            #[cfg(test)]
            pub(crate) const ALL: &[Self] = &[$(Self::$name,)*];

            /// The HTTP status and the problem's title.
            pub fn describe(self) -> (u16, &'static str) {
                match self {
                    $(Self::$name => ($status, $title),)*
                }
            }
        }
    };
}

codes! {
    BadRequest = 400 "Bad request",
    UnknownHandler = 400 "Unknown handler",
    UnknownNode = 400 "Unknown node",
    InvalidPath = 400 "Invalid file path",
    Unauthorized = 401 "Token required",
    Forbidden = 403 "Foreign host or origin",
    NotFound = 404 "Not found",
    MethodNotAllowed = 405 "Method not allowed",
    RequestTimeout = 408 "Request body stalled",
    Busy = 409 "Session is busy",
    NotFinished = 409 "Message has not finished",
    AlreadyFinished = 409 "Message has already finished",
    NotRetryable = 409 "Message cannot be retried",
    IdempotencyKeyReused = 409 "Idempotency key was used for another request",
    Conflict = 409 "Conflict",
    Gone = 410 "Gone",
    PreconditionFailed = 412 "Metadata has changed",
    TooLarge = 413 "Too large",
    UnsupportedMediaType = 415 "Unsupported media type",
    RangeNotSatisfiable = 416 "Range not satisfiable",
    MailboxFull = 429 "Mailbox is full",
    Overloaded = 429 "Node is overloaded",
    Internal = 500 "Internal error",
    OwnerUnavailable = 503 "Session host unavailable",
    HandlerUnavailable = 503 "Handler unavailable",
    Unhealthy = 503 "Node is unhealthy",
    DiskFull = 507 "Disk is nearly full",
    Moving = 409 "Session is being moved",
    DirectoryUnavailable = 503 "Directory unavailable",
    NotOwner = 503 "Session is not this node's",
    NotQueueable = 503 "Request cannot be kept by the relay",
    UpstreamUnreachable = 503 "Cluster unreachable",
    OutboxFull = 507 "Outbox is full",
    ReadOnly = 403 "Token may only read",
    UpgradePending = 409 "Some node has not been upgraded",
    OutOfScope = 403 "Not in the token's scope",
}

/// Whether a write that failed with a 503 may have been stored all the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Accepted {
    /// It certainly was not.
    No,
    /// It may have been.
    Unknown,
}

const UNCHANGED: &str = "Nothing was changed. Try again when it is back.";
const MAY_BE_STORED: &str = "The write may have been stored. Check when it is back, or repeat the \
                             request with the same Idempotency-Key.";

impl Accepted {
    /// What a client should make of it.
    pub fn remedy(self) -> &'static str {
        match self {
            Self::No => UNCHANGED,
            Self::Unknown => MAY_BE_STORED,
        }
    }
}

/// Why there is certainly no such session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Absence {
    /// There is no trace of it.
    Unknown,
    Deleted,
}

/// A failed request.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[error("{detail}")]
pub struct Error {
    /// Its kind.
    pub code: Code,
    /// The cause and the remedy.
    pub detail: String,
    /// The node that could not serve.
    pub node: Option<NodeName>,
    /// With a 503, whether a write may have been stored.
    pub accepted: Option<Accepted>,
    /// The session or job that a write of unknown fate would have created.
    pub id: Option<Box<SessionId>>,
    /// With [`Code::NotOwner`], which the router never passes on: whose the session seems to be.
    pub place: Option<Box<Place>>,
    /// Set if it is the session itself that is missing.
    pub absence: Option<Absence>,
}

impl Error {
    /// An error of kind `code`.
    pub fn new(code: Code, detail: impl Into<String>) -> Self {
        Self {
            code,
            detail: detail.into(),
            node: None,
            accepted: None,
            id: None,
            place: None,
            absence: None,
        }
    }

    /// The caller's mistake.
    pub fn bad_request(detail: impl Into<String>) -> Self {
        Self::new(Code::BadRequest, detail)
    }

    /// `what` is over the `limit` that the configuration key `setting` sets.
    pub fn too_large(what: &str, limit: u64, setting: &str) -> Self {
        let detail = format!(
            "The {what} is over the limit of {limit} bytes. Send less, or raise {setting}."
        );
        Self::new(Code::TooLarge, detail)
    }

    /// `node` could not serve because it `cause`, as in "is shutting down".
    pub fn unavailable(node: &NodeName, accepted: Accepted, cause: &str) -> Self {
        let remedy = accepted.remedy();
        Self {
            node: Some(node.clone()),
            accepted: Some(accepted),
            ..Self::new(
                Code::OwnerUnavailable,
                format!("Node {node} {cause}. {remedy}"),
            )
        }
    }

    /// `node` may not run a session because it `cause`. Nothing was changed, so the router tries again.
    pub fn not_owner(node: &NodeName, place: Place, cause: &str) -> Self {
        let detail = format!("Node {node} {cause}. Nothing was changed. Try again shortly.");
        Self {
            node: Some(node.clone()),
            accepted: Some(Accepted::No),
            place: Some(Box::new(place)),
            ..Self::new(Code::NotOwner, detail)
        }
    }

    /// The same error, with a code that a node of `level` can read.
    pub fn readable_at(mut self, level: Level) -> Self {
        if level < Level::SECOND && self.code == Code::UpgradePending {
            self.code = Code::Conflict;
        }
        self
    }

    /// The same error, from a step that changes nothing a client can see, whatever became of it.
    pub fn not_accepted(mut self) -> Self {
        if self.accepted == Some(Accepted::Unknown) {
            self.accepted = Some(Accepted::No);
            self.detail = self.detail.replace(MAY_BE_STORED, UNCHANGED);
        }
        self
    }

    /// Explains why `node` could not make a call to session `id`.
    pub fn from_call(error: CallError, id: &SessionId, node: &NodeName) -> Self {
        match error {
            CallError::Refused(refusal) => Self::refused(refusal, id),
            CallError::MissingHandler(handler) => Self {
                code: Code::HandlerUnavailable,
                ..Self::unavailable(
                    node,
                    Accepted::No,
                    &format!("is no longer configured with the session's handler, {handler:?}"),
                )
            },
            CallError::NotOwner => {
                Self::not_owner(node, Place::home(id), "does not run the session just now")
            }
            CallError::Closing => Self::unavailable(node, Accepted::No, "is shutting down"),
            CallError::Overloaded => Self::new(
                Code::Overloaded,
                "Too many requests are waiting for this session. Try again shortly.",
            ),
            CallError::Unloadable => Self::unavailable(
                node,
                Accepted::No,
                "cannot load the session (its log says why)",
            ),
            CallError::NotUpgraded => Self::new(
                Code::UpgradePending,
                "A handler with a callback takes messages only once every node has been upgraded.",
            ),
            CallError::Interrupted => Self::unavailable(
                node,
                Accepted::Unknown,
                "failed while it was handling the request",
            ),
        }
    }

    /// Explains why session `id` refused a request.
    pub fn refused(refusal: Refusal, id: &SessionId) -> Self {
        let absence = match refusal {
            Refusal::NoSession => Some(Absence::Unknown),
            Refusal::Deleted => Some(Absence::Deleted),
            _ => None,
        };
        let (code, detail) = match (refusal, id.kind()) {
            (Refusal::Storage(error), _) => return error.into(),
            (Refusal::StaleCheckpoint, _) => (
                Code::Conflict,
                "The workspace changed meanwhile. Nothing was stored. Try again.".to_owned(),
            ),
            (Refusal::NoSession, Kind::Session) => (
                Code::NotFound,
                format!("There is no session {id}. Create one with POST /sessions."),
            ),
            (Refusal::NoSession, Kind::Job) => (
                Code::NotFound,
                format!("There is no job {id}. Submit it again with POST /jobs."),
            ),
            (Refusal::Deleted, Kind::Session) => (
                Code::NotFound,
                format!("Session {id} was deleted or has expired. Create another."),
            ),
            (Refusal::Deleted, Kind::Job) => (
                Code::Gone,
                format!("Job {id} was deleted or has expired, and its result is gone."),
            ),
            (Refusal::NoMessage, _) => (
                Code::NotFound,
                format!("Session {id} has no such message. List its messages to see their seqs."),
            ),
            (Refusal::Removed, _) => (
                Code::Gone,
                "That was accepted earlier, and has since been deleted or has expired.".to_owned(),
            ),
            (Refusal::KeyReused, _) => (
                Code::IdempotencyKeyReused,
                "This key was already used for a different request. Use a new key.".to_owned(),
            ),
            (Refusal::Busy(pending), _) => (
                Code::Busy,
                format!(
                    "The session has {pending} unfinished message(s). Try later, or use \
                     on_busy=queue or on_busy=interrupt."
                ),
            ),
            (Refusal::MailboxFull, _) => (
                Code::MailboxFull,
                "The session holds its limit of unfinished messages. Wait for some to finish, or \
                 raise max_pending."
                    .to_owned(),
            ),
            (Refusal::JobHasMessage, _) => (
                Code::Conflict,
                "A job holds one message. Submit another job with POST /jobs.".to_owned(),
            ),
            (Refusal::Finished(status), _) => (
                Code::AlreadyFinished,
                format!(
                    "The message has {}; there is nothing to cancel.",
                    status.as_str()
                ),
            ),
            (Refusal::NoQuestion, _) => (
                Code::NotFound,
                format!("Session {id} has no such question. List its questions to see their ids."),
            ),
            (Refusal::QuestionGone, _) => (
                Code::Gone,
                "The attempt that asked this question has ended, or has taken it back.".to_owned(),
            ),
            (Refusal::Answered(Some(option)), _) => (
                Code::Conflict,
                format!("The question has been answered already, with {option:?}."),
            ),
            (Refusal::Answered(None), _) => (
                Code::Conflict,
                "The question has been denied, since nobody answered it in time.".to_owned(),
            ),
            (Refusal::NoOption(options), _) => (
                Code::BadRequest,
                format!("The question has no such option. It takes one of {options:?}."),
            ),
            (Refusal::NoTimer, _) => (
                Code::NotFound,
                format!(
                    "Session {id} has no such timer. One that fires once is gone when it has fired."
                ),
            ),
            (Refusal::TooManyTimers, _) => (
                Code::Conflict,
                format!("The session has its limit of {MAX_TIMERS} timers. Delete some."),
            ),
            (Refusal::Schedule(cause), _) => (
                Code::BadRequest,
                format!("The timer cannot be set: {cause}."),
            ),
            (Refusal::NoCallback, _) => (
                Code::Conflict,
                "The message has no callback. Name one in its handler's settings, or with \
                 ?callback=."
                    .to_owned(),
            ),
            (Refusal::Unfinished, _) => (
                Code::NotFinished,
                "The message has no outcome to send yet.".to_owned(),
            ),
            (Refusal::StaleVersion, _) => (
                Code::PreconditionFailed,
                "If-Match is not the metadata's current ETag. Read it again and redo the change."
                    .to_owned(),
            ),
        };
        Self {
            absence,
            ..Self::new(code, detail)
        }
    }
}

impl From<StorageError> for Error {
    fn from(error: StorageError) -> Self {
        tracing::error!(%error, "the store could not be read");
        let detail = format!("The node's store could not be read: {error}. Check its disk.");
        Self::new(Code::Internal, detail)
    }
}

impl From<onelane_checkpoints::Error> for Error {
    fn from(error: onelane_checkpoints::Error) -> Self {
        use onelane_checkpoints::Error::{Escapes, Missing, NotADirectory, TooLarge, TooLong};
        let (code, remedy) = match error.cause() {
            TooLarge(_) => (Code::TooLarge, " Remove or exclude some."),
            Escapes | TooLong => (Code::InvalidPath, ""),
            NotADirectory => (Code::Conflict, " Choose another path."),
            Missing => (
                Code::OwnerUnavailable,
                " No copy within reach has it. Bring one back, or see `onelane verify`.",
            ),
            _ if error.is_full() => (Code::DiskFull, " Free some space."),
            _ => (Code::Internal, ""),
        };
        let mut detail = format!("{error}.{remedy}");
        detail
            .get_mut(..1)
            .into_iter()
            .for_each(str::make_ascii_uppercase);
        Self {
            accepted: (code == Code::OwnerUnavailable).then_some(Accepted::No),
            ..Self::new(code, detail)
        }
    }
}
