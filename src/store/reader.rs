//! Typed reads from one consistent view of the store.

use std::ops::{ControlFlow, Range};

use bytes::Bytes;
use onelane_actors::id::{Kind, SessionId};
use onelane_actors::log::{Entry, Event, Share};
use onelane_actors::records::{Head, Message, Status};
use onelane_actors::storage::StorageError;
use onelane_actors::units::{LogIndex, Seq, Timestamp};
use serde::de::DeserializeOwned;
use uuid::Uuid;

use super::engine::{Order, View};
use super::keys::{self, Key};
use super::misreads::Misreads;
use crate::budget::SMALL_BODY;
use crate::codec;

type Result<T> = std::result::Result<T, StorageError>;
/// So many are looked up one by one, which is quicker than a scan.
const FEW_ENTRIES: u64 = 8;

/// What a visitor of a scan returns.
type Step = Result<ControlFlow<()>>;

pub struct Reader<'a> {
    view: Box<dyn View + 'a>,
    misread: Option<&'a Misreads>,
}

impl<'a> Reader<'a> {
    pub(super) fn new(view: Box<dyn View + 'a>) -> Self {
        Self {
            view,
            misread: None,
        }
    }

    /// Has `misread` told if the engine fails a read.
    pub(super) fn reporting_to(self, misread: &'a Misreads) -> Self {
        Self {
            misread: Some(misread),
            ..self
        }
    }

    fn report(&self, _: &StorageError) {
        self.misread.into_iter().for_each(Misreads::note);
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.view.get(key).inspect_err(|error| self.report(error))
    }

    pub fn record<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>> {
        let value = self.get(key)?;
        value.map(|value| decode(key, &value)).transpose()
    }

    pub fn scan_raw(
        &self,
        range: Range<Key>,
        order: Order,
        mut visit: impl FnMut(&[u8], &[u8]) -> Step,
    ) -> Result<()> {
        let mut outcome = Ok(());
        if range.start < range.end {
            let mut step = |key: &[u8], value: &[u8]| {
                visit(key, value).unwrap_or_else(|error| {
                    outcome = Err(error);
                    ControlFlow::Break(())
                })
            };
            self.view
                .scan(&range.start[..]..&range.end[..], order, &mut step)
                .inspect_err(|error| self.report(error))?;
        }
        outcome
    }

    pub fn scan<T: DeserializeOwned>(
        &self,
        range: Range<Key>,
        order: Order,
        mut visit: impl FnMut(&[u8], T) -> Step,
    ) -> Result<()> {
        self.scan_raw(range, order, |key, value| visit(key, decode(key, value)?))
    }

    /// The first `limit` records in `range`.
    pub fn first<T: DeserializeOwned>(
        &self,
        range: Range<Key>,
        limit: usize,
    ) -> Result<Vec<(Key, T)>> {
        let mut found = Vec::new();
        self.scan(range, Order::Ascending, |key, record| {
            found.push((key.to_vec(), record));
            Ok(go_on(found.len() < limit))
        })?;
        Ok(found)
    }

    pub fn node_record<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        self.record(&keys::node(name))
    }

    /// A session's head, or its tombstone.
    pub fn head(&self, id: &SessionId) -> Result<Option<Head>> {
        match self.record(&keys::head(id))? {
            None => self.record(&keys::of(keys::TOMBSTONE, id)),
            head => Ok(head),
        }
    }

    /// Visits live heads, newest first.
    pub fn heads(
        &self,
        kind: Kind,
        since: Option<Timestamp>,
        before: Option<Uuid>,
        mut visit: impl FnMut(Head) -> Step,
    ) -> Result<()> {
        let range = keys::heads(kind, since, before);
        self.scan(range, Order::Descending, |_, head| visit(head))
    }

    pub fn state(&self, id: &SessionId) -> Result<Bytes> {
        let state = self.get(&keys::of(keys::STATE, id))?;
        Ok(state.unwrap_or_default())
    }

    pub fn metadata(&self, id: &SessionId) -> Result<Option<Bytes>> {
        self.get(&keys::of(keys::METADATA, id))
    }

    pub fn message(&self, id: &SessionId, seq: Seq) -> Result<Option<Message>> {
        self.record(&keys::message(id, seq))
    }

    pub fn messages(
        &self,
        id: &SessionId,
        seqs: Range<Seq>,
        mut visit: impl FnMut(Message) -> Step,
    ) -> Result<()> {
        let range = keys::span(keys::MESSAGE, id, seqs.start.0..seqs.end.0);
        self.scan(range, Order::Ascending, |_, message| visit(message))
    }

    /// Visits the failed, cancelled and finished merged messages among `seqs`, without reading the
    /// others.
    pub fn dead_letters(
        &self,
        id: &SessionId,
        seqs: Range<Seq>,
        mut visit: impl FnMut(Seq, Status) -> Step,
    ) -> Result<()> {
        let range = keys::span(keys::DEAD_LETTER, id, seqs.start.0..seqs.end.0);
        self.scan(range, Order::Ascending, |key, status| {
            visit(Seq(keys::number_in(key)), status)
        })
    }

    pub fn entries(
        &self,
        id: &SessionId,
        indexes: Range<LogIndex>,
        mut visit: impl FnMut(LogIndex, Entry) -> Step,
    ) -> Result<()> {
        if indexes.end.0.saturating_sub(indexes.start.0) <= FEW_ENTRIES {
            for index in (indexes.start.0..indexes.end.0).map(LogIndex) {
                if let Some(entry) = self.entry(id, index)?
                    && visit(index, entry)?.is_break()
                {
                    break;
                }
            }
            return Ok(());
        }
        let range = keys::span(keys::LOG, id, indexes.start.0..indexes.end.0);
        self.scan(range, Order::Ascending, |key, entry| {
            visit(LogIndex(keys::number_in(key)), entry)
        })
    }

    /// Whether the log has so little after `index` that it can be decoded on any thread. It
    /// loads those entries.
    pub fn has_short_tail(&self, head: &Head, index: LogIndex) -> Result<bool> {
        let (mut bytes, tail) = (0, index.0.saturating_add(1)..head.last_index.0 + 1);
        if tail.end.saturating_sub(tail.start) > FEW_ENTRIES {
            return Ok(false);
        }
        for index in tail {
            let entry = self.get(&keys::entry(&head.id, LogIndex(index)))?;
            bytes += entry.map_or(0, |entry| entry.len() as u64);
            if bytes > SMALL_BODY {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn entry(&self, id: &SessionId, index: LogIndex) -> Result<Option<Entry>> {
        self.record(&keys::entry(id, index))
    }

    /// The body or the result that the entry at `index` holds, or points to.
    pub fn content(&self, id: &SessionId, index: LogIndex) -> Result<Bytes> {
        match self.entry(id, index)?.map(|entry| entry.event) {
            Some(Event::Accepted { body, .. }) => Ok(body),
            Some(Event::Completed { completion, .. }) => Ok(completion.result),
            Some(Event::Concluded {
                share: Share::Completed { holder, .. },
                ..
            }) if holder < index => self.content(id, holder),
            _ => Err(StorageError(format!(
                "log entry {index} of session {id} is missing"
            ))),
        }
    }

    /// Up to `limit` of the sessions that may have work to resume, after `after`.
    pub fn unsettled(&self, after: Option<&SessionId>, limit: usize) -> Result<Vec<SessionId>> {
        let mut range = keys::whole(keys::UNSETTLED);
        if let Some(id) = after {
            range.start = keys::successor(&keys::of(keys::UNSETTLED, id));
        }
        let found = self.first(range, limit)?;
        Ok(found.into_iter().map(|(_, id)| id).collect())
    }
}

/// Continues a scan while `condition` holds.
pub fn go_on(condition: bool) -> ControlFlow<()> {
    if condition {
        ControlFlow::Continue(())
    } else {
        ControlFlow::Break(())
    }
}

pub fn decode<T: DeserializeOwned>(key: &[u8], value: &[u8]) -> Result<T> {
    codec::decode(value).map_err(|error| {
        let key = key.escape_ascii();
        StorageError(format!("the record under \"{key}\" is damaged: {error}"))
    })
}

/// The head or tombstone that a write of `value` under `key` stores, if it stores one.
pub fn head_in(key: &[u8], value: &[u8]) -> Option<Head> {
    let is_head = keys::HEADS.contains(key.first()?);
    is_head.then(|| decode(key, value).ok()).flatten()
}
