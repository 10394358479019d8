//! Every request that a node serves, and every answer.

use std::time::Duration;

use bytes::Bytes;
use onelane_actors::id::SessionId;
use onelane_actors::machine::TimerSet;
use onelane_actors::units::Seq;
use onelane_checkpoints::Packed;
use serde::{Deserialize, Serialize};

use super::agenda::{Deliveries, TimerView};
use super::checkpoints::{FileChange, Origin};
use super::copies::{self, Holding, Inventory, Opening, Sample, Verdict};
use super::directory::{self, Group, Stamp};
use super::files::{Download, FileInfo, Uploaded};
use super::nodes::{Applicant, Census, Load, Moment, NodeReport, Presence, Shipment, Standing};
use super::sessions::{
    Content, Created, EventPage, Listed, Listing, MessageView, Metadata, OpenQuestion, Operation,
    Page, SessionView, Submitted,
};
use crate::error::{Code, Error, Result};
use crate::level::Level;
use crate::wire::{Framed, Payload, Query};

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Who are you, and will you take work?
    Probe,
    /// Do you know of a reason why this node may not serve?
    Joining(Applicant),
    /// One page of the node's sessions or jobs.
    List(Listing),
    /// An operation on a session that the node owns.
    Session(SessionId, Operation),
    /// A read from the node's copy of a session.
    Copy(SessionId, Operation),
    Directory(Group, directory::Call),
    Copies(copies::Call),
    Open(Opening),
    /// The workspace of a session that is being moved to the node, packed, if it has one.
    Workspace {
        id: SessionId,
        exists: bool,
        #[serde(skip)]
        data: Payload,
    },
    /// How far is your drain?
    Census,
    /// How are you, and whom do you see?
    Report,
    /// What have you seen of this data directory?
    Witness(u64),
    /// What could you give away, with or without pinned sessions?
    Load {
        pinned: bool,
    },
    /// Give these away, while the rebalance with this stamp runs. How many have gone?
    Ship(Stamp, Shipment),
    /// A `List` of only those whose name or id fits one of these.
    ListAmong(Listing, Vec<String>),
}

impl Request {
    pub fn list(mut listing: Listing) -> Self {
        match listing.among.take() {
            Some(patterns) => Self::ListAmong(listing, patterns),
            None => Self::List(listing),
        }
    }
}

impl Framed for Request {
    fn payload(&mut self) -> Option<&mut Payload> {
        match self {
            Self::Session(
                _,
                Operation::PutFile { data, .. } | Operation::PutFileIf { data, .. },
            )
            | Self::Workspace { data, .. } => Some(data),
            _ => None,
        }
    }
}

impl Query for Request {
    type Answer = Response;

    fn is_write(&self) -> bool {
        match self {
            Self::Session(_, operation) => operation.is_write(),
            Self::Directory(_, call) => matches!(
                call,
                directory::Call::Propose(_) | directory::Call::Relay(_)
            ),
            Self::Workspace { .. } | Self::Ship(..) => true,
            _ => false,
        }
    }

    fn level(&self) -> Level {
        match self {
            Self::Directory(_, call) => call.level(),
            Self::Session(_, operation) => operation.level(),
            Self::Witness(_)
            | Self::Load { .. }
            | Self::Ship(..)
            | Self::ListAmong(..)
            | Self::Copies(
                copies::Call::Sample(_)
                | copies::Call::SetAside(..)
                | copies::Call::Hold { .. }
                | copies::Call::Objects(_),
            ) => Level::SECOND,
            _ => Level::FIRST,
        }
    }

    fn is_for_anyone(&self) -> bool {
        matches!(self, Self::Probe | Self::Joining(_) | Self::Witness(_))
    }

    fn opens_channel(&self) -> bool {
        matches!(self, Self::Open(_))
    }
}

macro_rules! responses {
    ($($variant:ident($answer:ty),)*) => {
        #[derive(Serialize, Deserialize)]
        pub enum Response {
            $($variant($answer),)*
        }

        $(
            impl From<$answer> for Response {
                fn from(answer: $answer) -> Self {
                    Self::$variant(answer)
                }
            }

            impl TryFrom<Response> for $answer {
                type Error = Error;

                fn try_from(response: Response) -> Result<Self> {
                    match response {
                        Response::$variant(answer) => Ok(answer),
                        _ => Err(Error::new(Code::Internal, "A peer gave the wrong kind of answer.")),
                    }
                }
            }
        )*
    };
}

responses! {
    Done(()),
    Presence(Presence),
    Standing(Standing),
    Listed(Listed),
    Session(Box<SessionView>),
    Metadata(Metadata),
    State(Bytes),
    Message(Box<MessageView>),
    Submitted(Submitted),
    Messages(Page<MessageView, Seq>),
    Content(Content),
    Events(EventPage),
    Files(Page<FileInfo, String>),
    Uploaded(Uploaded),
    Download(Download),
    Created(Created),
    Directory(directory::Answer),
    Silence(Duration),
    Holdings(Vec<Option<Holding>>),
    Inventory(Inventory),
    Verdicts(Vec<Verdict>),
    Census(Census),
    Report(NodeReport),
    Moments(Vec<Moment>),
    Samples(Vec<Sample>),
    Objects(Vec<Packed>),
    Changes(Page<FileChange, Bytes>),
    Origin(Box<Origin>),
    Questions(Vec<OpenQuestion>),
    Replayed(bool),
    Load(Load),
    Count(u64),
    TimerSet(TimerSet),
    Timers(Vec<TimerView>),
    Deliveries(Deliveries),
}

impl Framed for Response {
    fn payload(&mut self) -> Option<&mut Payload> {
        match self {
            Self::Content(Content::Bytes { data, .. }) | Self::Download(Download { data, .. }) => {
                Some(data)
            }
            _ => None,
        }
    }
}
