//! How a session's changes are laid out as keys and values.

use bytes::Bytes;
use onelane_actors::id::SessionId;
use onelane_actors::records::Status;
use onelane_actors::storage::Change;
use onelane_actors::units::Timestamp;
use serde::Serialize;

use super::keys::{self, Key};
use super::writer::Write;
use crate::codec;

pub(super) fn to_writes(id: &SessionId, changes: Vec<Change>) -> Vec<Write> {
    let mut writes = Vec::with_capacity(changes.len());
    let alarm = |at| keys::timed(keys::ALARM, at, id.uuid().as_bytes());
    for change in changes {
        match change {
            Change::Entry(index, entry) => writes.push(put(keys::entry(id, index), &entry)),
            Change::Head(head) if head.deleted => {
                writes.push(Write::Delete(keys::head(id)));
                let key = keys::of(keys::TOMBSTONE, id);
                writes.extend(expiring(key, head.updated_at, &head));
            }
            Change::Head(head) => writes.push(put(keys::head(id), &head)),
            Change::Message(message) => {
                if matches!(message.status, Status::Failed | Status::Cancelled) {
                    let key = keys::numbered(keys::DEAD_LETTER, id, message.seq.0);
                    writes.push(put(key, &message.status));
                }
                writes.push(put(keys::message(id, message.seq), &message));
            }
            Change::State(state) => writes.push(Write::Put(keys::of(keys::STATE, id), state)),
            Change::Metadata(document) => {
                writes.push(Write::Put(keys::of(keys::METADATA, id), document));
            }
            Change::Key(digest, record) => {
                writes.extend(expiring(keys::idempotency(id, &digest), record.at, &record));
            }
            Change::Discard(seq, index) => {
                let key = keys::numbered(keys::GARBAGE, id, index.0);
                writes.push(put(key, &(id, seq)));
            }
            Change::Alarm { from, to } => {
                writes.extend(from.map(|at| Write::Delete(alarm(at))));
                writes.extend(to.map(|at| put(alarm(at), id)));
            }
            Change::Unsettled(true) => writes.push(put(keys::of(keys::UNSETTLED, id), id)),
            Change::Unsettled(false) => writes.push(Write::Delete(keys::of(keys::UNSETTLED, id))),
        }
    }
    writes
}

fn put(key: Key, value: &impl Serialize) -> Write {
    Write::Put(key, codec::encode(value).into())
}

/// A record that is deleted `idempotency_ttl` after `at`, unless it has been replaced by then.
fn expiring(key: Key, at: Timestamp, value: &impl Serialize) -> [Write; 2] {
    let value = Bytes::from(codec::encode(value));
    let expiry = keys::timed(keys::EXPIRY, at, &key);
    [Write::Put(expiry, value.clone()), Write::Put(key, value)]
}
