//! Sessions at run time: the thin asynchronous layer that drives each [`Machine`].
//!
//! [`Sessions`] wakes one ractor actor per session on demand, under one supervisor, and lets it
//! stop when idle. An actor never waits for the handler or for a sync: attempts run in tasks of
//! their own, and answers and effects are held back until the store reports their commit.
//!
//! [`Machine`]: crate::machine::Machine

mod actor;
mod at_hand;
mod attempt;
mod calls;
mod handover;
pub(crate) mod output;
mod runner;
mod session;
mod slots;
mod supervisor;
mod waiters;

pub use self::calls::CallError;
pub use self::handover::Hold;
pub use self::runner::{InProcess, Runner};
pub use self::supervisor::{Sessions, Setup};
