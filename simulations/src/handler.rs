//! The user's code in a simulation. A message's body is a unique tag and what to do with it.
//!
//! The state is a count of the completed messages and a digest of their bodies in order, so it
//! betrays any message that was skipped, repeated or swapped.

use std::sync::Arc;
use std::time::Duration;

use onelane::{Attempt, Handler, HandlerError, Reply};
use onelane_actors::log::Digest;

use crate::history::{self, Seen};
use crate::world::World;

/// The plain handler, and one that keeps a short history and does not wait long in a queue.
pub const PLAIN: &str = "default";
pub const BRIEF: &str = "brief";

/// Each of them also has a twin whose sessions fail over.
pub fn handler_name(kind: &str, fails_over: bool) -> String {
    format!("{}{kind}", if fails_over { "failover-" } else { "" })
}

pub struct Worker {
    pub world: Arc<World>,
    pub fails_over: bool,
}

/// The state after `body` has completed on top of `state`.
pub fn next_state(state: &str, body: &str) -> String {
    let Digest([a, b, c, ..]) = Digest::of([state.as_bytes(), body.as_bytes()]);
    format!("{}:{a:02x}{b:02x}{c:02x}", count_in(state) + 1)
}

pub fn count_in(state: &str) -> u64 {
    let count = state.split(':').next().and_then(|count| count.parse().ok());
    count.unwrap_or(0)
}

/// The state that came with this result.
pub fn state_in(result: &str) -> &str {
    result.split(' ').next().unwrap_or_default()
}

/// Records the end of an attempt, however it comes.
struct Running<'a> {
    world: &'a World,
    attempt: history::Attempt,
    result: Option<String>,
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        let ended = Seen::AttemptEnded(self.attempt.clone(), self.result.take());
        self.world.record(ended);
    }
}

impl Handler for Worker {
    async fn handle(&self, attempt: Attempt) -> Result<Reply, HandlerError> {
        let (body, state) = (
            str::from_utf8(attempt.body())?,
            str::from_utf8(attempt.state())?,
        );
        let seen = history::Attempt {
            node: attempt.node().to_owned(),
            session: attempt.session(),
            epoch: attempt.epoch(),
            seq: attempt.seq(),
            number: attempt.number(),
            fails_over: self.fails_over,
            body: body.to_owned(),
            state: state.to_owned(),
        };
        self.world.record(Seen::AttemptBegan(seen.clone()));
        let mut running = Running {
            world: &self.world,
            attempt: seen,
            result: None,
        };

        let state = next_state(state, body);
        let result = format!("{state} from {}.{}", attempt.epoch(), attempt.number());
        let (first, second) = result.split_at(state.len());
        attempt.output(first);
        let mut words = body.split(' ').skip(1);
        let (verb, amount) = (words.next(), words.next().unwrap_or("0").parse()?);
        let is_early = u64::from(attempt.number()) <= amount;
        match verb {
            Some("work") => tokio::time::sleep(Duration::from_millis(amount)).await,
            Some("fail") => return Err(HandlerError::fail("as asked")),
            Some("retry") if is_early => return Err(HandlerError::retry("as asked")),
            // Unlike `panic!`, this passes the hook that reports the nodes' own panics.
            Some("panic") if is_early => std::panic::resume_unwind(Box::new("as asked")),
            Some("hang") if is_early => std::future::pending().await,
            _ => {}
        }
        attempt.output(second);
        running.result = Some(result);
        Ok(Reply::streamed().state(state))
    }
}
