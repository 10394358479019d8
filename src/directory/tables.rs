//! The directory's tables, in this node's store. Their keys follow the byte `D`.
//!
//! | Key | Value |
//! |---|---|
//! | `e` time digest | the digest of a creation key that was claimed then |
//! | `g` slot home | the [`GroupPlaces`] of a group that has failed over |
//! | `h` uuid | the id of a lent session, and the node that it goes back to |
//! | `k` digest | the [`Binding`] of a creation key |
//! | `l` | the cluster's level, once it is above the first |
//! | `n` name | the [`Binding`] of a session's name |
//! | `p` uuid | the id and [`Place`] of a session that has left its home |
//! | `q` | the quorums of the nodes that have lost a follower |
//! | `r` | the [`Roster`] |
//! | `t` uuid | the id and [`Note`] of a session |
//! | `x` | the roster's annex |

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use onelane_actors::id::{NodeName, SessionId};
use onelane_actors::log::Digest;
use onelane_actors::records::Place;
use onelane_actors::storage::StorageError;
use onelane_actors::units::Timestamp;

use crate::protocol::directory::{
    Binding, Contents, GroupPlaces, Label, Note, Roster, Row, SessionGroup,
};
use crate::store::keys::{self, DIRECTORY, Key};
use crate::store::{Order, Reader, Store, Walk, decode, go_on};

type Result<T> = std::result::Result<T, StorageError>;

pub(super) fn label_key(label: &Label) -> Key {
    match label {
        Label::Name(name) => keys::key(DIRECTORY, b"n", name.as_bytes()),
        Label::Key(digest) => keys::key(DIRECTORY, b"k", &digest.0),
    }
}

pub(super) fn place_key(id: &SessionId) -> Key {
    keys::key(DIRECTORY, b"p", id.uuid().as_bytes())
}

pub(super) fn group_key(group: &SessionGroup) -> Key {
    keys::key(
        DIRECTORY,
        &[b'g', group.slot],
        group.home.as_str().as_bytes(),
    )
}

pub(super) fn loan_key(id: &SessionId) -> Key {
    keys::key(DIRECTORY, b"h", id.uuid().as_bytes())
}

pub(super) fn annex_key() -> Key {
    keys::key(DIRECTORY, b"x", &[])
}

/// The keys of one table.
pub(super) fn whole(table: u8) -> Range<Key> {
    vec![DIRECTORY, table]..vec![DIRECTORY, table + 1]
}

pub(super) fn note_key(id: &SessionId) -> Key {
    keys::key(DIRECTORY, b"t", id.uuid().as_bytes())
}

pub(super) fn roster_key() -> Key {
    keys::key(DIRECTORY, b"r", &[])
}

pub(super) fn level_key() -> Key {
    keys::key(DIRECTORY, b"l", &[])
}

pub(super) fn quorums_key() -> Key {
    keys::key(DIRECTORY, b"q", &[])
}

pub(super) fn expiry_key(at: Timestamp, digest: &[u8]) -> Key {
    keys::key(DIRECTORY, b"e", &[&at.0.to_be_bytes(), digest].concat())
}

/// The rows of the creation keys that were claimed before `until`.
pub(super) fn expired(until: Timestamp) -> Range<Key> {
    expiry_key(Timestamp(0), &[])..expiry_key(until, &[])
}

pub fn binding(reader: &Reader<'_>, label: &Label) -> Result<Option<Binding>> {
    reader.record(&label_key(label))
}

pub(super) fn name_of(
    reader: &Reader<'_>,
    id: &SessionId,
    starts: &[String],
) -> Result<Option<String>> {
    let mut found = None;
    for start in starts {
        let first = label_key(&Label::Name(start.clone()));
        // UTF-8 has no such byte.
        let range = first.clone()..[&first[..], &[0xff]].concat();
        reader.scan_raw(range, Order::Ascending, |key, value| {
            if let Some(Row::Binding(Label::Name(name), binding)) = row(key, value)?
                && binding.id == *id
            {
                found = Some(name);
            }
            Ok(go_on(found.is_none()))
        })?;
    }
    Ok(found)
}

pub fn place(reader: &Reader<'_>, id: &SessionId) -> Result<Place> {
    if let Some(place) = own_place(reader, id)? {
        return Ok(place);
    }
    let group = SessionGroup::of(id).map(|group| group_places(reader, &group));
    Ok(group.transpose()?.unwrap_or_default().place(id))
}

/// The place of a session that has changed owner by itself.
pub fn own_place(reader: &Reader<'_>, id: &SessionId) -> Result<Option<Place>> {
    let row: Option<(SessionId, Place)> = reader.record(&place_key(id))?;
    Ok(row.map(|(_, place)| place))
}

pub(super) fn group_places(reader: &Reader<'_>, group: &SessionGroup) -> Result<GroupPlaces> {
    let row: Option<(SessionGroup, GroupPlaces)> = reader.record(&group_key(group))?;
    Ok(row.map(|(_, places)| places).unwrap_or_default())
}

/// The node that a lent session goes back to.
pub fn lender(reader: &Reader<'_>, id: &SessionId) -> Result<Option<NodeName>> {
    let row: Option<(SessionId, NodeName)> = reader.record(&loan_key(id))?;
    Ok(row.map(|(_, lender)| lender))
}

/// Each lent session, with the node that it goes back to.
pub fn loans(reader: &Reader<'_>) -> Result<BTreeMap<SessionId, NodeName>> {
    let rows = reader.first(whole(b'h'), usize::MAX)?;
    Ok(rows.into_iter().map(|(_, loan)| loan).collect())
}

pub fn note(reader: &Reader<'_>, id: &SessionId) -> Result<Note> {
    let row: Option<(SessionId, Note)> = reader.record(&note_key(id))?;
    Ok(row.map(|(_, note)| note).unwrap_or_default())
}

pub fn roster(reader: &Reader<'_>) -> Result<Roster> {
    Ok(Roster {
        level: reader.record(&level_key())?.unwrap_or_default(),
        quorums: reader.record(&quorums_key())?.unwrap_or_default(),
        annex: reader.record(&annex_key())?.unwrap_or_default(),
        ..reader.record(&roster_key())?.unwrap_or_default()
    })
}

pub fn contents(reader: &Reader<'_>) -> Result<Contents> {
    Ok(piece(reader, keys::whole(DIRECTORY), u64::MAX)?.0)
}

/// The first rows in `range`, of about `bytes` in all, and the rest of the range if there is more.
pub(super) fn piece(
    reader: &Reader<'_>,
    range: Range<Key>,
    mut bytes: u64,
) -> Result<(Contents, Option<Range<Key>>)> {
    let (mut rows, mut rest) = (Vec::new(), None);
    reader.scan_raw(range.clone(), Order::Ascending, |key, value| {
        if bytes == 0 {
            rest = Some(key.to_vec()..range.end.clone());
            return Ok(go_on(false));
        }
        bytes = bytes.saturating_sub((key.len() + value.len()) as u64);
        rows.push((key.to_vec(), Bytes::copy_from_slice(value)));
        Ok(go_on(true))
    })?;
    Ok((rows, rest))
}

/// The row under `key`, unless that is part of the roster, a loan or an index.
pub fn row(key: &[u8], value: &[u8]) -> Result<Option<Row>> {
    let bound = |label| decode(key, value).map(|binding| Row::Binding(label, binding));
    let row = match key {
        [_, b'n', name @ ..] => bound(Label::Name(String::from_utf8_lossy(name).into_owned())),
        [_, b'k', ..] => bound(Label::Key(Digest(
            key.last_chunk().copied().unwrap_or_default(),
        ))),
        [_, b'g', ..] => decode(key, value).map(|(group, places)| Row::Group(group, places)),
        [_, b'p', ..] => decode(key, value).map(|(id, place)| Row::Place(id, place)),
        [_, b't', ..] => decode(key, value).map(|(id, note)| Row::Note(id, note)),
        _ => return Ok(None),
    };
    row.map(Some)
}

/// Goes through the store's sessions, each with its place by this node's copy of the directory.
pub fn walk(store: &Store, failover_only: bool) -> Walk {
    store.walk(failover_only, place)
}

/// The sessions of `node` in the store, each with whether only its tombstone is left.
pub async fn owned_by(store: &Store, node: &NodeName) -> Result<Vec<(SessionId, bool)>> {
    let (mut walk, mut owned) = (walk(store, false), Vec::new());
    while let Some(page) = walk.next().await? {
        let theirs = page.into_iter().filter(|(_, place)| place.owner == *node);
        owned.extend(theirs.map(|(head, _)| (head.id, head.deleted)));
    }
    Ok(owned)
}
