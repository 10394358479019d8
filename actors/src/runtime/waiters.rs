//! Those who wait for the outcomes of one session's messages.

use std::collections::BTreeMap;

use tokio::sync::oneshot;

use crate::machine::Outcome;
use crate::units::Seq;

#[derive(Default)]
pub(super) struct Waiters(BTreeMap<Seq, Vec<oneshot::Sender<Outcome>>>);

impl Waiters {
    pub fn add(&mut self, seq: Seq, waiter: oneshot::Sender<Outcome>) {
        let waiters = self.0.entry(seq).or_default();
        if waiters.len() == waiters.capacity() {
            waiters.retain(|waiter| !waiter.is_closed());
        }
        waiters.push(waiter);
    }

    pub fn tell(&mut self, outcome: Outcome) {
        let waiters = self.0.remove(&outcome.message.seq).unwrap_or_default();
        let outcomes = std::iter::repeat_n(outcome, waiters.len());
        for (waiter, outcome) in waiters.into_iter().zip(outcomes) {
            let _ = waiter.send(outcome);
        }
    }

    pub fn drop_departed(&mut self) {
        self.0.retain(|_, waiters| {
            waiters.retain(|waiter| !waiter.is_closed());
            !waiters.is_empty()
        });
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
