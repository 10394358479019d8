//! The ractor actor around a [`Session`], and what it can be told.

use std::sync::Arc;
use std::time::Duration;

use ractor::{Actor, ActorProcessingErr, ActorRef};
use tokio::sync::oneshot;

use super::output::Report;
use super::session::Session;
use super::slots::Slot;
use super::supervisor::{Seat, Shared};
use crate::id::SessionId;
use crate::machine::Ending;
use crate::storage::StorageError;
use crate::units::{LogIndex, Seq};

/// A request from outside, run on the actor. It answers through [`Session::once_stored`].
pub(super) type Call = Box<dyn FnOnce(&mut Session) -> Result<(), StorageError> + Send>;

pub(super) enum Input {
    Call(Call),
    /// A commit that reached this far into the log is synced, or has failed.
    Stored(LogIndex, Result<(), StorageError>),
    /// A batch from the running attempt, which waits to hear that it is stored.
    Report(Box<Report>, oneshot::Sender<()>),
    /// The running attempt's last batch, and its end.
    Ended(Box<(Report, Ending)>),
    BackoffOver(Seq),
    QueueDeadline,
    /// The deleted session's workspace is gone.
    Cleared,
    /// It is this session's turn. Sent through its [`Seat`], like a call.
    Granted(Slot),
    /// Nothing has been asked for a while: stop, if nothing is going on.
    Idle,
    /// The node's lease may have lapsed.
    Recheck,
}

/// Ends an actor whose session is no longer this node's to run. Like any failure, it stops the
/// attempt and hands the mailbox to a fresh actor, which looks again.
#[derive(Debug, thiserror::Error)]
#[error("session {0} is not this node's to run")]
pub(super) struct Evicted(pub SessionId);

pub(super) struct SessionActor {
    pub shared: Arc<Shared>,
    pub id: SessionId,
    pub seat: Arc<Seat>,
    /// Keeps an actor that fails on waking from spinning.
    pub start_delay: Duration,
}

impl Actor for SessionActor {
    type Msg = Input;
    type State = Option<Box<Session>>;
    type Arguments = ();

    async fn pre_start(
        &self,
        _: ActorRef<Input>,
        (): (),
    ) -> Result<Self::State, ActorProcessingErr> {
        Ok(None)
    }

    // Waking happens here because the supervisor does not hear of a failure in `pre_start`.
    async fn post_start(
        &self,
        myself: ActorRef<Input>,
        state: &mut Self::State,
    ) -> Result<(), ActorProcessingErr> {
        if !self.start_delay.is_zero() {
            tokio::time::sleep(self.start_delay).await;
        }
        let turn = self.seat.turn.clone().lock_owned().await;
        let session = Session::wake(self, myself, turn)?;
        Ok(state.insert(Box::new(session)).settle()?)
    }

    async fn handle(
        &self,
        myself: ActorRef<Input>,
        input: Input,
        state: &mut Self::State,
    ) -> Result<(), ActorProcessingErr> {
        let Some(session) = state else { return Ok(()) };
        if matches!(input, Input::Call(_) | Input::Granted(_)) {
            self.seat.received();
        }
        let asked_to_stop = matches!(input, Input::Idle);
        if session.has_lost_lease() {
            return Err(Evicted(self.id.clone()).into());
        }
        let handled = session.handle(input).and_then(|()| session.settle());
        if session.has_resigned() || (handled.is_err() && session.has_lost_lease()) {
            return Err(Evicted(self.id.clone()).into());
        }
        handled?;
        if (asked_to_stop || session.is_empty() || self.shared.is_crowded())
            && session.prepare_to_sleep()
            && self.shared.vacate(&self.id)
        {
            *state = None;
            myself.stop(None);
        }
        Ok(())
    }
}
