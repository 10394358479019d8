//! One attempt from start to end: its input, its timeout, its output and its limits.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use ractor::ActorRef;
use tokio::sync::oneshot;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::input::Input;
use super::line::Line;
use super::output::{Output, Rest};
use super::runner::surviving_panics;
use super::shared::Shared;
use super::slots::Binding;
use crate::durability::{Draft, Shift};
use crate::handler::{Attempt, HandlerError, Reply};
use crate::log::{Completion, ErrorCode, Failure};
use crate::machine::{Ending, Report};
use crate::orders::{MAX_ORDERS, Order, guess_type};
use crate::planted::{self, Bug};
use crate::policy::{Limits, Unfinished, Workspace};
use crate::records::{Head, Message};
use crate::storage::StorageError;

/// Output is gathered for this long, and then logged at the node's next beat.
const BATCH_WINDOW: Duration = Duration::from_millis(22);
const QUICK: Duration = Duration::from_millis(50);
const MAX_ERROR_TEXT: usize = 8 << 10;

/// An attempt that is stored as started.
pub(super) struct Run<S> {
    pub shared: Arc<Shared>,
    pub binding: Arc<Binding>,
    pub actor: ActorRef<Input<S>>,
    pub head: Head,
    /// Whether the session had a checkpoint when the attempt began.
    pub is_durable: bool,
    pub message: Message,
    /// The messages that are merged into it.
    pub guests: Vec<Message>,
    pub line: Arc<Line>,
    /// Its body and the state, unless they must be read.
    pub input: Option<(Bytes, Bytes)>,
    pub stop: CancellationToken,
    pub abandoned: CancellationToken,
    /// The tenure that its actor woke in.
    pub tenure: Option<u64>,
}

impl<S: 'static> Run<S> {
    /// Runs the attempt and tells the actor how it ended.
    pub async fn execute(&self) {
        let began = Instant::now();
        let (shift, answer) = match self.prepare().await {
            Ok(shift) => (shift, self.call_handler().await),
            Err(ending) => (None, Err(HandlerError::ending(ending))),
        };
        let has_orders = answer.as_ref().is_ok_and(|reply| !reply.orders.is_empty());
        let answer = match has_orders && !Box::pin(self.shared.await_upgrade()).await {
            true => Err(HandlerError::retry(
                "effects can be stored only once every node has been upgraded",
            )),
            false => answer,
        };
        let (mut report, mut ending) = conclude(answer, &self.line.output, &self.shared.limits);
        let (is_steered, kept) = self
            .line
            .change(|inbox| (inbox.is_steered, inbox.kept.take()));
        report.extend(is_steered.then_some(Report::Took(true)));
        report.extend(kept.clone().map(Report::Keep));
        let draft = match shift {
            Some(shift) => Box::pin(self.wind_up(&*shift, &mut ending, kept)).await,
            None => None,
        };
        self.binding
            .is_quick
            .store(began.elapsed() < QUICK, Ordering::Relaxed);
        let end = (report, ending, draft);
        // A dead actor's successor reclaims the message.
        let _ = self.actor.cast(Input::Ended(Box::new(end)));
    }

    /// Gets a durable workspace ready, after making it one or a local one if its handler says so.
    async fn prepare(&self) -> Result<Option<Box<dyn Shift>>, Ending> {
        let is_wanted = self.binding.policy.workspace == Workspace::Durable;
        let durability = self.shared.durability.as_ref();
        let Some(durability) = durability.filter(|_| is_wanted || self.is_durable) else {
            return Ok(None);
        };
        let vacate = || Box::pin(self.binding.dismiss(&self.head.id));
        if is_wanted != self.is_durable {
            vacate().await;
        }
        if is_wanted != self.is_durable
            && let Some(draft) = durability.align(&self.head, &self.stop).await?
        {
            let (stored, on_stored) = oneshot::channel();
            let _ = self.actor.cast(Input::Align(Box::new(draft), stored));
            on_stored.await.map_err(|_| Ending::Stopped)?;
        }
        durability
            .begin(&self.head, self.message.attempts > 1, vacate(), &self.stop)
            .await
    }

    /// Captures what the attempt has left if that may come to count, and otherwise undoes it.
    async fn wind_up(
        &self,
        shift: &dyn Shift,
        ending: &mut Ending,
        kept: Option<Bytes>,
    ) -> Option<Draft> {
        // A cancel or a timeout has stopped the handler, and must not stop this too.
        let stop = self.shared.interrupt.child_token();
        let work = async {
            let keeps = self.binding.policy.unfinished == Unfinished::Keep;
            let paused = match self.binding.runner.residents() {
                Some(residents) => Some(residents.pause(&self.head.id).await),
                None => None,
            };
            let captured = match &*ending {
                Ending::Completed(done) => {
                    shift.capture(done.state.clone(), &stop).await.map_err(Some)
                }
                Ending::Unreached(_) => Err(None),
                _ if keeps => shift.capture(kept, &stop).await.or(Err(None)),
                _ => Err(None),
            };
            drop(paused);
            if captured.is_err() {
                self.binding.dismiss(&self.head.id).await;
                shift.undo(&stop).await;
            }
            captured
        };
        let give_up = async {
            self.abandoned.cancelled().await;
            stop.cancel();
            std::future::pending().await
        };
        let captured = tokio::select! {
            biased;
            never = give_up => never,
            captured = work => captured,
        };
        captured
            .map_err(|failure| failure.map(|failure| *ending = failure))
            .ok()
    }

    /// The bodies of the message and its guests, with newlines between, and the state.
    async fn read_input(&self) -> Result<(Bytes, Bytes), StorageError> {
        let read = |message| self.shared.storage.input(&self.head.id, message);
        let (body, state) = match self.input.clone() {
            Some(input) => input,
            None => read(&self.message).await?,
        };
        if self.guests.is_empty() {
            return Ok((body, state));
        }
        let mut joined = body.to_vec();
        for guest in &self.guests {
            joined.push(b'\n');
            joined.extend_from_slice(&read(guest).await?.0);
        }
        Ok((joined.into(), state))
    }

    async fn call_handler(&self) -> Result<Reply, HandlerError> {
        let output = &self.line.output;
        let (body, state) = self.read_input().await.map_err(|error| {
            let text = format!("the message could not be read: {error}");
            HandlerError::ending(Ending::Lost(Failure::new(ErrorCode::Crashed, text)))
        })?;
        if self.stop.is_cancelled() {
            return Err(HandlerError::ending(Ending::Stopped));
        }
        let tenure = self.tenure.filter(|_| self.head.fails_over());
        let attempt = Box::new(Attempt {
            id: self.head.id.clone(),
            name: self.head.name.clone(),
            node: self.head.owner.clone(),
            epoch: self.head.epoch,
            message: self.message.clone(),
            body,
            state,
            line: self.line.clone(),
            workspaces: self.shared.workspaces.clone(),
            abandoned: self.abandoned.clone(),
            storage: self.shared.storage.clone(),
            tenure,
        });
        let (runner, stop) = (self.binding.runner.clone(), self.stop.clone());
        let stop = if planted::is_on(Bug::StartEarly) {
            CancellationToken::new()
        } else {
            stop
        };
        let mut work = Box::pin(surviving_panics(async move {
            runner.run(*attempt, &stop).await
        }));
        let timeout = self.binding.policy.timeout;
        let mut ending = tokio::select! {
            biased;
            () = self.stop.cancelled() => Ending::Stopped,
            answer = &mut work => return answer,
            () = output.overflowed.notified() => too_large("output", self.shared.limits.result),
            () = self.line.run_out(timeout) => {
                let text = format!("the attempt ran longer than its timeout of {timeout:?}");
                Ending::Lost(Failure::new(ErrorCode::Timeout, text))
            }
            () = self.log_output(output) => Ending::Stopped,
        };
        if planted::is_on(Bug::StartEarly) {
            tokio::spawn(work);
            return Err(HandlerError::ending(ending));
        }
        self.stop.cancel();
        // It may take a while to stop, and take its questions back meanwhile. What the first logger
        // had been told of is still to be logged.
        output.changed.notify_one();
        let answer = tokio::select! {
            biased;
            answer = &mut work => answer,
            () = self.log_output(output) => work.await,
        };
        let last_words = answer.err().map(|error| *error.0);
        if let (Ending::Lost(failure), Some(Ending::Lost(more))) = (&mut ending, last_words)
            && more.code == ErrorCode::Timeout
        {
            failure.text = format!("{}; {}", failure.text, more.text);
        }
        Err(HandlerError::ending(ending))
    }

    /// Logs output as it comes, one stored batch at a time. Returns if the actor dies.
    async fn log_output(&self, output: &Output) {
        // A quick handler's first output can go with its outcome.
        let mut is_eager = !self.binding.is_quick.load(Ordering::Relaxed);
        loop {
            output.changed.notified().await;
            if !(is_eager && output.has_unlogged_text()) {
                let beat = self.shared.beat_after(BATCH_WINDOW);
                let _ = tokio::time::timeout_at(beat, output.urgent.notified()).await;
            }
            is_eager &= !output.has_unlogged_text();
            let batch = output.take_batch();
            if batch.is_empty() {
                continue;
            }
            let (stored, on_stored) = oneshot::channel();
            let _ = self.actor.cast(Input::Report(batch, stored));
            if on_stored.await.is_err() {
                return;
            }
        }
    }
}

/// Settles what is still to be logged, and holds the answer to the limits.
fn conclude(
    answer: Result<Reply, HandlerError>,
    output: &Output,
    limits: &Limits,
) -> (Vec<Report>, Ending) {
    let over = |part: &Option<Bytes>, limit| part.as_ref().is_some_and(|b| b.len() as u64 > limit);
    let answer = match answer {
        Ok(_) if output.has_overflowed() => Err(too_large("output", limits.result)),
        Ok(reply) if over(&reply.result, limits.result) => Err(too_large("result", limits.result)),
        Ok(reply) if over(&reply.state, limits.state) => Err(too_large("state", limits.state)),
        Ok(reply) if reply.orders.len() > MAX_ORDERS => {
            let text =
                format!("the handler has asked for more than the limit of {MAX_ORDERS} effects");
            Err(Ending::Failed(Failure::new(ErrorCode::TooLarge, text)))
        }
        Ok(reply) if reply.orders.iter().map(Order::size).sum::<u64>() > limits.result => {
            Err(too_large("list of effects", limits.result))
        }
        Ok(reply) => Ok(reply),
        Err(error) => Err(*error.0),
    };
    let Rest {
        mut batch,
        data: all,
        logged,
        progress,
    } = output.take_rest();
    let streamed = !all.is_empty();
    let mut data = all.slice(logged..);
    let ending = match answer {
        Ok(reply) => {
            batch.extend((!reply.orders.is_empty()).then_some(Report::Orders(reply.orders)));
            let (unlogged_from, result) = match reply.result {
                Some(result) if streamed => (result.len(), result),
                Some(result) => (0, result),
                None => {
                    data.clear();
                    (logged, all)
                }
            };
            Ending::Completed(Completion {
                content_type: reply.content_type.unwrap_or_else(|| guess_type(&result)),
                unlogged_from: unlogged_from as u64,
                result,
                state: reply.state,
            })
        }
        Err(mut ending) => {
            if let Ending::Failed(failure)
            | Ending::Retry(failure, _)
            | Ending::Unreached(failure)
            | Ending::Lost(failure) = &mut ending
            {
                let end = failure.text.floor_char_boundary(MAX_ERROR_TEXT);
                failure.text.truncate(end);
            }
            ending
        }
    };
    batch.extend((!data.is_empty()).then_some(Report::Output(data)));
    batch.extend(progress.map(Report::Progress));
    (batch, ending)
}

fn too_large(what: &str, limit: u64) -> Ending {
    Ending::Failed(Failure::too_large(what, limit))
}
