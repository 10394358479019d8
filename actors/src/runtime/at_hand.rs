//! What the next attempt needs, kept as it goes to the store so that it need not be read back.

use bytes::Bytes;

use crate::log::Event;
use crate::records::Head;
use crate::storage::Change;
use crate::units::Seq;

/// Thousands of sessions may be awake, so nothing larger is kept.
const MAX_SIZE: usize = 4 << 10;

#[derive(Default)]
pub(super) struct AtHand {
    body: Option<(Seq, Bytes)>,
    state: Option<Bytes>,
}

impl AtHand {
    /// Sees every change of the session.
    pub fn note(&mut self, changes: &[Change], front: Seq) {
        // A copy, since the bytes may be a slice of something large.
        let small =
            |bytes: &Bytes| (bytes.len() <= MAX_SIZE).then(|| Bytes::copy_from_slice(bytes));
        for change in changes {
            match change {
                Change::State(state) => self.state = small(state),
                Change::Entry(_, entry) => {
                    if let Event::Accepted { seq, body, .. } = &entry.event
                        && *seq == front
                    {
                        self.body = small(body).map(|body| (front, body));
                    }
                }
                _ => {}
            }
        }
    }

    /// The body of the message `seq` and the state, if both are here.
    pub fn take(&mut self, head: &Head, seq: Seq) -> Option<(Bytes, Bytes)> {
        let (_, body) = self.body.take_if(|(of, _)| *of == seq)?;
        let state = (head.state_size == 0).then(Bytes::new);
        Some((body, state.or_else(|| self.state.clone())?))
    }
}
