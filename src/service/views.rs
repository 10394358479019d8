//! Builds what clients see of sessions and messages from stored records.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use bytes::Bytes;
use onelane_actors::id::{Kind, NodeName};
use onelane_actors::log::{Arrival, Entry, Event};
use onelane_actors::machine::Refusal;
use onelane_actors::orders::is_among;
use onelane_actors::records::{Head, Message, Place, Status};
use onelane_actors::storage::StorageError;
use onelane_actors::units::Seq;

use crate::directory::tables;
use crate::protocol::{
    Footnote, INLINE_LIMIT, ListItem, Listed, Listing, MessageView, OpenQuestion, Page, SessionView,
};
use crate::store::{Reader, go_on};

/// A page ends early, with a cursor, once it is this large or has passed over this many records.
const PAGE_BYTES: usize = 8 << 20;
const PAGE_SCAN: usize = 50_000;

pub fn session(reader: &Reader<'_>, mut head: Head) -> Result<SessionView, StorageError> {
    let (metadata, note) = (reader.metadata(&head.id)?, tables::note(reader, &head.id)?);
    if let Some(title) = note.title {
        head.title = title.map(Into::into);
    }
    let latest = reader.latest(&head.id)?.map(Box::new);
    Ok(SessionView {
        head,
        metadata,
        name_taken: note.name_taken,
        copies: 1,
        footnote: Footnote {
            stale: false,
            latest,
        },
    })
}

/// The record of a message that is in the session's history.
pub fn record(reader: &Reader<'_>, head: &Head, seq: Seq) -> Result<Message, Refusal> {
    if (Seq::FIRST..head.first_seq).contains(&seq) {
        return Err(Refusal::Removed);
    }
    let record = reader.message(&head.id, seq)?.ok_or(Refusal::NoMessage)?;
    Ok(as_shown(reader, head, record)?)
}

/// Until its outcome, a merged message stands where its host does.
fn as_shown(
    reader: &Reader<'_>,
    head: &Head,
    mut record: Message,
) -> Result<Message, StorageError> {
    if record.merged_into() == Some(head.front)
        && let Some(host) = reader.message(&head.id, head.front)?
    {
        (record.status, record.attempts) = (host.status, host.attempts);
        record.marks.cancelling = host.marks.cancelling;
    }
    Ok(record)
}

pub fn questions(reader: &Reader<'_>, head: &Head) -> Result<Vec<OpenQuestion>, StorageError> {
    let (front, mut open) = (reader.message(&head.id, head.front)?, Vec::new());
    for index in front.iter().flat_map(|front| &front.ties().questions) {
        if let Some(Entry {
            at,
            event: Event::Asked {
                seq, id, question, ..
            },
            ..
        }) = reader.entry(&head.id, *index)?
        {
            open.push(OpenQuestion {
                id,
                seq,
                asked_at: at,
                question,
            });
        }
    }
    Ok(open)
}

pub fn message(
    reader: &Reader<'_>,
    head: &Head,
    record: Message,
) -> Result<MessageView, StorageError> {
    let unfinished = !record.status.is_finished();
    let position = unfinished.then(|| position(reader, head, record.seq));
    message_at(reader, head, record, position.transpose()?)
}

fn message_at(
    reader: &Reader<'_>,
    head: &Head,
    record: Message,
    position: Option<u64>,
) -> Result<MessageView, StorageError> {
    let inline = |size: u64, index| {
        let content = (size <= INLINE_LIMIT).then(|| reader.content(&head.id, index));
        content.transpose()
    };
    let result = match (&record.result, record.finished) {
        (Some((size, _)), Some((_, index))) => inline(*size, index)?,
        _ => None,
    };
    Ok(MessageView {
        session: head.id.clone(),
        owner: head.owner.clone(),
        position: position.map(|ahead| record.merged_into().map_or(ahead, |_| 0)),
        body: inline(record.body_size, record.accepted_in)?,
        result,
        record,
        stale: false,
    })
}

/// How many unfinished messages are ahead of the unfinished message `seq`.
fn position(reader: &Reader<'_>, head: &Head, seq: Seq) -> Result<u64, StorageError> {
    let mut ahead = seq.0 - head.front.0;
    let has_gaps = head.next_seq.0 - head.front.0 > head.pending;
    if has_gaps {
        reader.dead_letters(&head.id, head.front..seq, |_, _| {
            ahead -= 1;
            Ok(ControlFlow::Continue(()))
        })?;
    }
    Ok(ahead)
}

/// A page that is being filled.
struct Filling<T, Cursor> {
    page: Page<T, Cursor>,
    limit: usize,
    bytes: usize,
    scanned: usize,
    last_seen: Option<Cursor>,
}

impl<T, Cursor> Filling<T, Cursor> {
    fn new(limit: usize) -> Self {
        Self {
            page: Page {
                items: Vec::new(),
                next: None,
            },
            limit,
            bytes: 0,
            scanned: 0,
            last_seen: None,
        }
    }

    /// Considers the record at `cursor`. `load` gives the item and its size, if it is wanted.
    fn offer(
        &mut self,
        cursor: Cursor,
        load: impl FnOnce() -> Result<Option<(T, usize)>, StorageError>,
    ) -> Result<ControlFlow<()>, StorageError> {
        let full = self.page.items.len() >= self.limit || self.bytes >= PAGE_BYTES;
        let item = load()?;
        // A full page gets a cursor only if something more would be on the next.
        if (full && item.is_some()) || self.scanned >= PAGE_SCAN {
            self.page.next = self.last_seen.take();
            return Ok(go_on(false));
        }
        if let Some((item, size)) = item {
            self.page.items.push(item);
            self.bytes += size;
        }
        self.scanned += 1;
        self.last_seen = Some(cursor);
        Ok(go_on(true))
    }
}

fn length(content: &Option<Bytes>) -> usize {
    content.as_ref().map_or(0, Bytes::len)
}

fn weight(view: &MessageView) -> usize {
    length(&view.body) + length(&view.result)
}

pub fn messages(
    reader: &Reader<'_>,
    head: &Head,
    after: Seq,
    limit: usize,
    status: Option<Status>,
) -> Result<Page<MessageView, Seq>, StorageError> {
    let mut filling = Filling::new(limit);
    let mut last_position: Option<u64> = None;
    let mut offer = |seq: Seq, record: Option<Message>| {
        filling.offer(seq, || {
            let record = record
                .map(|record| as_shown(reader, head, record))
                .transpose()?;
            if record
                .as_ref()
                .is_some_and(|record| record.merged_into().is_some())
            {
                last_position = None;
            }
            let Some(record) = record.filter(|m| status.is_none_or(|wanted| m.status == wanted))
            else {
                return Ok(None);
            };
            let view = match last_position {
                Some(before) if !record.status.is_finished() => {
                    message_at(reader, head, record, Some(before + 1))?
                }
                _ => message(reader, head, record)?,
            };
            if view.record.merged_into().is_none() {
                last_position = view.position.or(last_position);
            }
            let size = weight(&view);
            Ok(Some((view, size)))
        })
    };
    let from = after.next().max(head.first_seq);
    let has_gaps = head.next_seq.0 - head.front.0 > head.pending;
    let seqs = match status {
        Some(Status::Pending) => from.max(head.front)..head.next_seq,
        Some(Status::Processing) => {
            let front = reader.message(&head.id, head.front)?;
            let guests = front.iter().flat_map(|front| &front.ties().guests);
            for seq in BTreeSet::from_iter(guests.chain([&head.front])).split_off(&from) {
                if offer(*seq, reader.message(&head.id, *seq)?)?.is_break() {
                    break;
                }
            }
            return Ok(filling.page);
        }
        Some(Status::Completed) if !has_gaps => from..head.front,
        _ => from..head.next_seq,
    };
    if matches!(status, Some(Status::Failed | Status::Cancelled)) {
        reader.dead_letters(&head.id, seqs, |seq, found| {
            let wanted = (Some(found) == status).then(|| reader.message(&head.id, seq));
            offer(seq, wanted.transpose()?.flatten())
        })?;
    } else {
        reader.messages(&head.id, seqs, |record| offer(record.seq, Some(record)))?;
    }
    Ok(filling.page)
}

fn fits(head: &Head, patterns: &[String]) -> bool {
    head.name
        .as_ref()
        .is_some_and(|name| is_among(patterns, name))
        || is_among(patterns, &head.id.to_string())
}

fn mentions(reader: &Reader<'_>, head: &Head, text: &str) -> Result<bool, StorageError> {
    let (id, renamed) = (head.id.to_string(), tables::note(reader, &head.id)?.title);
    let title = renamed
        .as_ref()
        .map_or(head.title.as_deref(), Option::as_deref);
    Ok([Some(&*id), head.name.as_deref(), title]
        .into_iter()
        .flatten()
        .any(|field| field.to_lowercase().contains(text)))
}

pub fn listing(
    reader: &Reader<'_>,
    listing: &Listing,
    me: &NodeName,
) -> Result<Listed, StorageError> {
    let has_places = tables::roster(reader)?.has_places;
    let is_listed = |head: &Head| {
        let Place { owner, arrival, .. } = if has_places {
            tables::place(reader, &head.id)?
        } else {
            Place::home(&head.id)
        };
        // Its group has failed over from here, so this may be a creation that no other node has had.
        if owner != *me && head.owner == *me && arrival == Some(Arrival::Failover) {
            return Ok(false);
        }
        Ok(if owner == *me {
            listing.copies_of.is_empty()
        } else {
            listing.copies_of.contains(&owner)
        })
    };
    let mut filling = Filling::new(listing.limit);
    reader.heads(listing.kind, listing.since, listing.before, |head| {
        filling.offer(head.id.uuid(), || match listing.kind {
            _ if !listing
                .among
                .as_ref()
                .is_none_or(|patterns| fits(&head, patterns))
                || !is_listed(&head)?
                || listing
                    .handler
                    .as_ref()
                    .is_some_and(|handler| **handler != *head.handler)
                || listing.busy.is_some_and(|busy| busy != (head.pending > 0))
                || !listing
                    .search
                    .as_ref()
                    .map_or(Ok(true), |text| mentions(reader, &head, text))? =>
            {
                Ok(None)
            }
            Kind::Session => {
                let view = session(reader, head)?;
                let size = length(&view.metadata);
                Ok(Some((ListItem::Session(view), size)))
            }
            Kind::Job => {
                let record = reader.message(&head.id, Seq::FIRST)?;
                let wanted = |job: &Message| listing.status.is_none_or(|s| job.status == s);
                let Some(record) = record.filter(wanted) else {
                    return Ok(None);
                };
                let view = message(reader, &head, record)?;
                let size = weight(&view);
                Ok(Some((ListItem::Job(view), size)))
            }
        })
    })?;
    let is_whole = listing.copies_of.is_empty() && listing.among.is_none();
    let mut count = (listing.kind == Kind::Job && is_whole).then_some(0);
    if let Some(count) = &mut count {
        reader.heads(Kind::Job, None, None, |head| {
            *count += u64::from(is_listed(&head)?);
            Ok(go_on(true))
        })?;
    }
    Ok(Listed {
        page: filling.page,
        count,
        partial: false,
    })
}
