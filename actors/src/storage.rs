//! What sessions need from a store and from the file system.

use std::io;
use std::path::PathBuf;

use async_trait::async_trait;
use bytes::Bytes;

use crate::id::SessionId;
use crate::log::{Digest, Entry};
use crate::records::{Head, KeyRecord, Message};
use crate::units::{LogIndex, Seq, Timestamp};

/// The store could not be read or written.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct StorageError(pub String);

/// One write to a session's stored form.
#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    /// Append to the log.
    Entry(LogIndex, Entry),
    /// Replace the head.
    Head(Head),
    /// Replace a message's record.
    Message(Message),
    /// Replace the handler's state.
    State(Bytes),
    /// Replace the client's metadata.
    Metadata(Bytes),
    /// Remember an idempotency key until it expires.
    Key(Digest, KeyRecord),
    /// The head has let go of history that began here; the store may drop it at leisure.
    Discard(Seq, LogIndex),
    /// Move the time at which the session is woken for retention.
    Alarm {
        /// The time to forget.
        from: Option<Timestamp>,
        /// The time to remember.
        to: Option<Timestamp>,
    },
    /// Whether the session must be woken when the node starts.
    Unsettled(bool),
}

/// Point reads of small records. They show only what has been synced.
pub trait Records: Send + Sync {
    /// A session's head, or its tombstone.
    fn head(&self, id: &SessionId) -> Result<Option<Head>, StorageError>;
    /// A message's record.
    fn message(&self, id: &SessionId, seq: Seq) -> Result<Option<Message>, StorageError>;
    /// What an idempotency key was used for. The record may have expired.
    fn key(&self, id: &SessionId, key: &Digest) -> Result<Option<KeyRecord>, StorageError>;
}

/// Called once a commit is synced, or has failed.
pub type OnStored = Box<dyn FnOnce(Result<(), StorageError>) + Send>;

/// A durable store of sessions.
#[async_trait]
pub trait Storage: Records + 'static {
    /// A message's body and the session's state.
    async fn input(
        &self,
        id: &SessionId,
        message: &Message,
    ) -> Result<(Bytes, Bytes), StorageError>;

    /// Queues `changes` as one atomic write, without blocking.
    ///
    /// Commits are synced in the order they were queued. After one has failed, all later ones do.
    fn commit(&self, id: &SessionId, changes: Vec<Change>, done: OnStored);
}

/// Each session's directory.
#[async_trait]
pub trait Workspaces: Send + Sync + 'static {
    /// The directory's absolute path. It is created on first use.
    async fn open(&self, id: &SessionId) -> io::Result<PathBuf>;
    /// Removes the directory, if there is one.
    async fn remove(&self, id: &SessionId) -> io::Result<()>;
}
