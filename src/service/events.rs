//! A session's log, read as a stream of events.
//!
//! A reader pulls pages from the store at its own pace, so a slow one costs the session nothing.
//!
//! An event's id is its log index times 1,000. An entry that holds output yields it in pieces
//! first, and those take the ids just after the previous entry's.

use std::time::Duration;

use bytes::Bytes;
use onelane_actors::agenda::Deed;
use onelane_actors::id::SessionId;
use onelane_actors::log::{Entry, Event, Share};
use onelane_actors::machine::Refusal;
use onelane_actors::records::Head;
use onelane_actors::runtime::CallError;
use onelane_actors::units::{LogIndex, Seq};
use tokio::time::Instant;

use super::{Service, views};
use crate::error::{Accepted, Error, Result};
use crate::protocol::{EventPage, Happening, SessionEvent};
use crate::store::{Reader, go_on};

const IDS_PER_ENTRY: u64 = 1000;
/// Line readers often give up at 64 KiB, and JSON can make text six times longer.
const PIECE: usize = 8 << 10;
const PAGE_EVENTS: usize = 1000;
/// What a reader that stalls can keep in memory.
const PAGE_BYTES: usize = 512 << 10;
const PAGE_SCAN: usize = 10_000;

impl Service {
    pub(super) async fn events(
        &self,
        id: &SessionId,
        mut after: u64,
        seq: Option<Seq>,
        wait: Duration,
    ) -> Result<EventPage> {
        let deadline = Instant::now() + wait;
        let mut is_fresh = false;
        loop {
            let (page, seen) = self.page(id, after, seq, is_fresh).await?;
            let left = deadline.saturating_duration_since(Instant::now());
            if !page.events.is_empty() || page.ended || left.is_zero() {
                return Ok(page);
            }
            if self.stopping.is_cancelled() {
                let cause = "is shutting down";
                return Err(Error::unavailable(&self.name, Accepted::No, cause));
            }
            after = page.next;
            is_fresh = after / IDS_PER_ENTRY >= seen.0;
            if is_fresh
                && let Some(Err(moved)) = self.wait_for(left, self.log_passes(id, seen)).await
            {
                return Err(Error::from_call(moved, id, &self.name));
            }
        }
    }

    /// With how far the log went when it was read. If all that follows `after` `is_fresh`, it is still
    /// in memory, so that looking at its size costs nothing.
    async fn page(
        &self,
        id: &SessionId,
        after: u64,
        seq: Option<Seq>,
        is_fresh: bool,
    ) -> Result<(EventPage, LogIndex)> {
        let read = move |reader: &Reader<'_>, head: Head| {
            Ok((page(reader, &head, after, seq)?, head.last_index))
        };
        let read_if_short = |reader: &Reader<'_>, head: Head| {
            let read_up_to = LogIndex(after / IDS_PER_ENTRY);
            if read_up_to >= head.last_index
                || is_fresh && reader.has_short_tail(&head, read_up_to)?
            {
                return read(reader, head).map(Some);
            }
            // A miss is looked at again here, and not in a long read.
            seq.map(|seq| views::record(reader, &head, seq))
                .transpose()
                .map(|_| None)
        };
        if let Some(found) = self.read(id, read_if_short).await? {
            return Ok(found);
        }
        let _turn = self.event_reads.acquire().await;
        self.read_long(id, read).await
    }

    /// Fails if the session stops being this node's.
    async fn log_passes(&self, id: &SessionId, index: LogIndex) -> Result<(), CallError> {
        loop {
            match self.sessions.follow(id).await {
                Ok(mut stored) => {
                    if stored.wait_for(|stored| *stored > index).await.is_ok() {
                        return Ok(());
                    }
                }
                Err(CallError::NotOwner) => return Err(CallError::NotOwner),
                // It cannot be followed just now. The reader asks again when its wait is over.
                Err(_) => return std::future::pending().await,
            }
        }
    }
}

fn page(
    reader: &Reader<'_>,
    head: &Head,
    after: u64,
    only: Option<Seq>,
) -> Result<EventPage, Refusal> {
    let everything = head.first_index..head.last_index.next();
    let (mut spans, mut last) = (vec![everything.clone()], None);
    if let Some(seq) = only {
        // Between its acceptance and its start, the log holds nothing about a message.
        let record = views::record(reader, head, seq)?;
        last = record.finished.map(|(_, index)| index);
        let first = record.started.map(|(_, index)| index).or(last);
        spans = vec![
            record.accepted_in..record.accepted_in.next(),
            first.unwrap_or(everything.end)..last.map_or(everything.end, LogIndex::next),
        ];
    }
    let mut page = EventPage {
        events: Vec::new(),
        next: after,
        ended: false,
    };
    let (mut bytes, mut scanned, mut full) = (0, 0, false);
    for span in spans {
        let from = span.start.max(LogIndex(after / IDS_PER_ENTRY).next());
        reader.entries(&head.id, from..span.end, |index, entry| {
            let wanted = |seq: &Seq| *seq >= head.first_seq && only.is_none_or(|only| only == *seq);
            let seq = match entry.event {
                Event::Moved { front, .. }
                | Event::MovedWhole { front, .. }
                | Event::PathChanged { front, .. } => Some(only.unwrap_or(front)),
                Event::Rewound {
                    ref inheritance, ..
                } => only.is_none().then_some(inheritance.seq),
                Event::Agenda(ref minute) => match &minute.deed {
                    Deed::GivenUp(dead) => {
                        only.is_none_or(|only| only == dead.seq).then_some(dead.seq)
                    }
                    _ => None,
                },
                _ => entry.event.seq().filter(wanted),
            };
            let events = seq.map(|seq| events_in(index, seq, entry));
            for mut event in events.into_iter().flatten().filter(|e| e.id > after) {
                if let Happening::Output(data) = &mut event.what {
                    // A slice would keep the whole of a large result alive.
                    *data = Bytes::copy_from_slice(data);
                    bytes += data.len();
                } else if let Happening::Noted(note) = &event.what {
                    bytes += note.size();
                }
                page.next = event.id;
                page.events.push(event);
                full = page.events.len() >= PAGE_EVENTS || bytes >= PAGE_BYTES;
                if full {
                    return Ok(go_on(false));
                }
            }
            page.next = index.0 * IDS_PER_ENTRY;
            scanned += 1;
            full = scanned >= PAGE_SCAN;
            Ok(go_on(!full))
        })?;
        if full {
            break;
        }
    }
    if !full {
        page.next = page.next.max(head.last_index.0 * IDS_PER_ENTRY);
    }
    page.ended = last.is_some_and(|last| page.next >= last.0 * IDS_PER_ENTRY);
    Ok(page)
}

fn events_in(index: LogIndex, seq: Seq, entry: Entry) -> Vec<SessionEvent> {
    let mut output = Bytes::new();
    let (attempt, what) = match entry.event {
        Event::Accepted { .. } => (0, Some(Happening::Accepted)),
        Event::Started { attempt, .. } => (attempt, Some(Happening::Started)),
        Event::Output { attempt, data, .. } => {
            output = data;
            (attempt, None)
        }
        Event::Progress { attempt, text, .. } => (attempt, Some(Happening::Progress(text))),
        Event::Requeued {
            attempt,
            failure,
            backoff,
            ..
        } => {
            let retry_at = backoff.map(|backoff| backoff.until);
            (attempt, Some(Happening::Requeued(failure, retry_at)))
        }
        Event::Completed {
            attempt,
            completion,
            ..
        } => {
            let result_size = completion.result.len() as u64;
            let unlogged = completion.unlogged_from.min(result_size) as usize;
            output = completion.result.slice(unlogged..);
            (attempt, Some(Happening::Completed { result_size }))
        }
        Event::Failed {
            attempt, failure, ..
        } => (attempt, Some(Happening::Failed(failure))),
        Event::Cancelled { attempt, .. } => (attempt, Some(Happening::Cancelled)),
        Event::Moved {
            from, to, arrival, ..
        } => (0, Some(Happening::Moved { from, to, arrival })),
        Event::MovedWhole {
            from, to, arrival, ..
        } => (0, Some(Happening::MovedWhole { from, to, arrival })),
        Event::Rewound { .. } => (0, Some(Happening::Rewound)),
        Event::PathChanged { from, to, .. } => (0, Some(Happening::PathChanged { from, to })),
        Event::Merged { host, .. } => (0, Some(Happening::MergedInto(host))),
        Event::Concluded { attempt, share, .. } => {
            let outcome = match share {
                Share::Completed { size, .. } => Happening::Completed { result_size: size },
                Share::Failed(failure) => Happening::Failed(failure),
                Share::Cancelled => Happening::Cancelled,
            };
            (attempt, Some(outcome))
        }
        Event::Noted { attempt, note, .. } => (attempt, Some(Happening::Noted(note))),
        Event::Asked {
            attempt,
            id,
            question,
            ..
        } => (attempt, Some(Happening::Asked(id, question))),
        Event::Answered {
            attempt,
            id,
            option,
            by,
            ..
        } => (attempt, Some(Happening::Answered(id, option, by))),
        Event::Agenda(minute) => match minute.deed {
            Deed::GivenUp(dead) => (
                0,
                dead.way.target().map(|to| Happening::Undeliverable {
                    to,
                    error: dead.error,
                }),
            ),
            _ => (0, None),
        },
        _ => return Vec::new(),
    };
    let own_id = index.0 * IDS_PER_ENTRY;
    let pieces = pieces(output).map(Happening::Output);
    (own_id - IDS_PER_ENTRY + 1..)
        .zip(pieces)
        .chain(what.map(|what| (own_id, what)))
        .map(|(id, what)| SessionEvent {
            id,
            at: entry.at,
            epoch: entry.epoch,
            seq,
            attempt,
            what,
        })
        .collect()
}

/// Cuts output between characters, into fewer than [`IDS_PER_ENTRY`] pieces.
fn pieces(mut output: Bytes) -> impl Iterator<Item = Bytes> {
    let size = PIECE.max(output.len() / (IDS_PER_ENTRY as usize - 10));
    std::iter::from_fn(move || {
        let is_boundary = |end: &usize| output.get(*end).is_none_or(|byte| byte & 0xc0 != 0x80);
        let end = (size..size + 4).find(is_boundary).unwrap_or(size);
        (!output.is_empty()).then(|| output.split_to(end.min(output.len())))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_output_is_cut_between_characters_and_fits_its_ids() {
        for characters in [1, 10_000, 11_000_000] {
            let text = "€".repeat(characters);
            let pieces: Vec<_> = pieces(text.clone().into()).collect();
            assert!(pieces.len() < IDS_PER_ENTRY as usize);
            assert!(pieces.iter().all(|piece| str::from_utf8(piece).is_ok()));
            assert!(pieces.concat() == text.as_bytes());
        }
    }
}
