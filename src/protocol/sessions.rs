//! Operations on sessions, and what they answer.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use onelane_actors::dialogue::{Answerer, Note, Question, QuestionId};
use onelane_actors::id::{Kind, NodeName, SessionId};
use onelane_actors::log::{Arrival, Failure, RequestKey};
use onelane_actors::machine::{Rider, Submission};
use onelane_actors::records::{Head, Message, Status, Version};
use onelane_actors::units::{Epoch, Seq, Timestamp};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{ByteRange, Conditions, Errand, Footnote, Origin, Reading};
use crate::level::Level;
use crate::wire::Payload;

/// The handler that is used when none is named.
pub const DEFAULT_HANDLER: &str = "default";
/// The built-in handler of a node that has no other.
pub const ECHO_HANDLER: &str = "echo";
/// A body or result longer than this is left out of a message object.
pub const INLINE_LIMIT: u64 = 64 << 10;

#[derive(Clone, Serialize, Deserialize)]
pub enum Operation {
    Create(Box<NewSession>),
    Get,
    Move(NodeName),
    GetMetadata,
    SetMetadata {
        document: Bytes,
        /// Each with the session that it is a version of.
        expected: Option<Vec<(Uuid, Version)>>,
        key: Option<RequestKey>,
    },
    GetState,
    Delete,
    Submit {
        /// Creates the session in the same commit, if it does not exist.
        create: Option<Box<NewSession>>,
        submission: Submission,
    },
    GetMessage {
        seq: Seq,
        wait: Duration,
    },
    ListMessages {
        after: Seq,
        limit: usize,
        status: Option<Status>,
    },
    GetBody(Seq),
    GetResult(Seq),
    Cancel(Seq),
    Retry {
        seq: Seq,
        key: Option<RequestKey>,
    },
    /// The events after a position, waiting for some if there are none.
    Events {
        after: u64,
        seq: Option<Seq>,
        wait: Duration,
    },
    ListFiles {
        after: Option<String>,
        limit: usize,
    },
    PutFile {
        path: String,
        size: Option<u64>,
        #[serde(skip)]
        data: Payload,
    },
    GetFile {
        path: String,
        range: Option<ByteRange>,
    },
    DeleteFile(String),
    PutFileIf {
        path: String,
        size: Option<u64>,
        conditions: Box<Conditions>,
        #[serde(skip)]
        data: Payload,
    },
    DeleteFileIf(String, Box<Conditions>),
    At(Seq, Reading),
    /// What a fork takes: the checkpoint of a message, or the latest.
    Origin(Option<Seq>),
    Fork(Box<NewSession>, Box<Origin>),
    Rewind {
        to: Seq,
        key: Option<RequestKey>,
    },
    ListQuestions,
    /// It gives whether it was a replay.
    Answer {
        question: QuestionId,
        option: String,
        key: Option<RequestKey>,
    },
    /// A `Submit`, with what its submission does not carry between nodes.
    SubmitWith(Option<Box<NewSession>>, Submission, Box<Rider>),
    Agenda(Box<Errand>, Option<RequestKey>),
}

impl Operation {
    pub fn submit(create: Option<Box<NewSession>>, mut submission: Submission) -> Self {
        match submission.rider.take() {
            Some(rider) => Self::SubmitWith(create, submission, rider),
            None => Self::Submit { create, submission },
        }
    }

    /// Whether it changes anything.
    pub fn is_write(&self) -> bool {
        use Operation::*;
        match self {
            Create(_)
            | Move(_)
            | SetMetadata { .. }
            | Delete
            | Submit { .. }
            | Cancel(_)
            | Retry { .. }
            | PutFile { .. }
            | DeleteFile(_)
            | PutFileIf { .. }
            | DeleteFileIf(..)
            | Fork(..)
            | Answer { .. }
            | SubmitWith(..)
            | Rewind { .. } => true,
            Agenda(errand, _) => errand.is_write(),
            Get
            | GetMetadata
            | GetState
            | GetMessage { .. }
            | ListMessages { .. }
            | GetBody(_)
            | GetResult(_)
            | Events { .. }
            | ListFiles { .. }
            | GetFile { .. }
            | At(..)
            | ListQuestions
            | Origin(_) => false,
        }
    }

    /// The lowest level at which a node can read it.
    pub fn level(&self) -> Level {
        match self {
            Self::PutFileIf { .. }
            | Self::DeleteFileIf(..)
            | Self::At(..)
            | Self::Origin(_)
            | Self::Fork(..)
            | Self::ListQuestions
            | Self::SubmitWith(..)
            | Self::Agenda(..)
            | Self::Answer { .. }
            | Self::Rewind { .. } => Level::SECOND,
            Self::Submit { submission, .. } if submission.on_busy.joining().is_some() => {
                Level::SECOND
            }
            _ => Level::FIRST,
        }
    }

    /// Whether it may change files, or the kind of workspace.
    pub fn changes_files(&self) -> bool {
        use Operation::*;
        matches!(
            self,
            PutFile { .. }
                | DeleteFile(_)
                | PutFileIf { .. }
                | DeleteFileIf(..)
                | Origin(_)
                | Rewind { .. }
        )
    }

    pub fn works_on_copy(&self) -> bool {
        !self.is_write() && !self.changes_files()
    }

    /// Whether a second arrival changes nothing more.
    pub fn is_repeatable(&self) -> bool {
        use Operation::*;
        match self {
            Submit { submission, .. } | SubmitWith(_, submission, _) => submission.key.is_some(),
            Agenda(_, Some(_)) => true,
            SetMetadata { key, .. }
            | Retry { key, .. }
            | Rewind { key, .. }
            | Answer { key, .. } => key.is_some(),
            other => !other.is_write(),
        }
    }

    /// Whether it is a read that waits for something to happen.
    pub fn waits(&self) -> bool {
        matches!(self, Self::GetMessage { wait, .. } | Self::Events { wait, .. } if !wait.is_zero())
    }

    /// Whether it can be sent again, which an upload cannot once much of it has flowed.
    pub fn is_whole(&self) -> bool {
        !matches!(self, Self::PutFile { data, .. } | Self::PutFileIf { data, .. } if data.is_taken())
    }

    /// Takes up to `spent` off its wait, and returns how much that was.
    pub fn shorten_wait(&mut self, spent: Duration) -> Duration {
        let (Self::GetMessage { wait, .. } | Self::Events { wait, .. }) = self else {
            return Duration::ZERO;
        };
        let spent = spent.min(*wait);
        *wait -= spent;
        spent
    }
}

/// What a client may say about a session that it creates.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct NewSession {
    pub name: Option<String>,
    pub title: Option<String>,
    /// `None` takes the owner's default.
    pub handler: Option<String>,
    pub metadata: Option<Bytes>,
    /// Its id comes from the directory, so it may have been created before.
    pub is_bound: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Listing {
    pub kind: Kind,
    /// Only what is older than this id.
    pub before: Option<Uuid>,
    pub limit: usize,
    /// Only jobs with this status.
    pub status: Option<Status>,
    /// Only what was created at or after this time.
    pub since: Option<Timestamp>,
    /// Only sessions whose id, name or title contains this lower-case text.
    pub search: Option<String>,
    pub handler: Option<String>,
    /// Only sessions with unfinished messages, or only those without.
    pub busy: Option<bool>,
    /// List the copies of these nodes' sessions, instead of the node's own.
    pub copies_of: BTreeSet<NodeName>,
    /// Only those whose name or id fits one of these. `Request::ListAmong` carries it between nodes.
    #[serde(skip)]
    pub among: Option<Vec<String>>,
}

#[derive(Serialize, Deserialize)]
pub struct Page<T, Cursor> {
    pub items: Vec<T>,
    /// Where to go on from, unless everything has been seen.
    pub next: Option<Cursor>,
}

#[derive(Serialize, Deserialize)]
pub struct Listed {
    pub page: Page<ListItem, Uuid>,
    /// How many jobs the node holds, whatever the filter. Sessions are not counted.
    pub count: Option<u64>,
    /// Some of the node's sessions are left out, because it may not run them just now.
    pub partial: bool,
}

#[derive(Serialize, Deserialize)]
pub enum ListItem {
    Session(SessionView),
    Job(MessageView),
}

impl ListItem {
    pub fn id(&self) -> &SessionId {
        match self {
            Self::Session(session) => &session.head.id,
            Self::Job(job) => &job.session,
        }
    }

    pub fn is_stale(&self) -> bool {
        match self {
            Self::Session(session) => session.footnote.stale,
            Self::Job(job) => job.stale,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct SessionView {
    /// With its current title.
    pub head: Head,
    pub metadata: Option<Bytes>,
    pub name_taken: bool,
    /// How many nodes are known to hold it.
    pub copies: u32,
    pub footnote: Footnote,
}

#[derive(Serialize, Deserialize)]
pub struct Created {
    pub session: Box<SessionView>,
    /// False if it was there already.
    pub is_new: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Metadata {
    pub session: Uuid,
    pub document: Option<Bytes>,
    pub version: Version,
    pub replayed: bool,
}

#[derive(Serialize, Deserialize)]
pub struct MessageView {
    pub session: SessionId,
    pub owner: NodeName,
    pub record: Message,
    /// How many unfinished messages are ahead of it, while it is unfinished.
    pub position: Option<u64>,
    /// Present up to [`INLINE_LIMIT`].
    pub body: Option<Bytes>,
    pub result: Option<Bytes>,
    pub stale: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Submitted {
    pub message: Box<MessageView>,
    pub replayed: bool,
}

/// A message's body or result.
#[derive(Serialize, Deserialize)]
pub enum Content {
    Bytes {
        status: Status,
        content_type: String,
        size: u64,
        #[serde(skip)]
        data: Payload,
    },
    /// The message finished without a result.
    Missing(Status, Option<Failure>),
}

#[derive(Serialize, Deserialize)]
pub struct EventPage {
    pub events: Vec<SessionEvent>,
    /// The position to ask from next.
    pub next: u64,
    /// Whether the one message that was asked about has no more events.
    pub ended: bool,
}

#[derive(Serialize, Deserialize)]
pub struct SessionEvent {
    /// Its position in the session's stream.
    pub id: u64,
    pub at: Timestamp,
    pub epoch: Epoch,
    pub seq: Seq,
    pub attempt: u32,
    pub what: Happening,
}

#[derive(Serialize, Deserialize)]
pub enum Happening {
    Accepted,
    Started,
    Output(Bytes),
    Progress(String),
    Requeued(Option<Failure>, Option<Timestamp>),
    Completed {
        result_size: u64,
    },
    Failed(Failure),
    Cancelled,
    Moved {
        from: NodeName,
        to: NodeName,
        arrival: Arrival,
    },
    /// As `Moved`, of a durable session. This and the later ones are of level 2.
    MovedWhole {
        from: NodeName,
        to: NodeName,
        arrival: Arrival,
    },
    /// To the event's message.
    Rewound,
    PathChanged {
        from: String,
        to: String,
    },
    MergedInto(Seq),
    Noted(Note),
    Asked(QuestionId, Box<Question>),
    Answered(QuestionId, Option<String>, Answerer),
    /// A send of the event's message, to this session, has been given up for this cause.
    Undeliverable {
        to: String,
        error: String,
    },
}

/// A question that waits for its answer.
#[derive(Serialize, Deserialize)]
pub struct OpenQuestion {
    pub id: QuestionId,
    pub seq: Seq,
    pub asked_at: Timestamp,
    pub question: Box<Question>,
}
