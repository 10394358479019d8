//! A client for a onelane cluster. The `onelane` crate has it as `onelane::client`.
//!
//! ```no_run
//! use onelane_client::{Client, NewSession, Outgoing};
//!
//! # async fn run() -> Result<(), onelane_client::Error> {
//! let client = Client::new(["http://127.0.0.1:7400", "http://127.0.0.1:7402"])?;
//! let session = client.create_session(&NewSession::default()).await?;
//! let accepted = client.send(&session.id, &Outgoing::text("hello")).await?;
//! let finished = client.wait(&accepted).await?;
//! println!("{:?}: {:?}", finished.status, finished.result);
//! # Ok(())
//! # }
//! ```
//!
//! The URLs are tried in turn. A request is repeated only if that is safe: it certainly had no
//! effect, or it is a read, or it carries an idempotency key, as whatever creates something does.
//! No HTTP call lasts over 30 seconds, except a transfer that is making progress.

mod balance;
mod calls;
mod checkpoints;
mod connector;
mod deliveries;
mod files;
mod jobs;
mod messages;
mod metadata;
mod nodes;
#[doc(hidden)]
pub mod outbound;
mod outbox;
mod pool;
mod proxies;
mod questions;
mod sending;
mod sessions;
mod socket;
mod sse;
mod timers;
mod tokens;
mod types;
mod words;

pub use self::balance::{NodeShare, Rebalance};
pub use self::checkpoints::{Change, NewFork};
pub use self::deliveries::{Deliveries, Delivery};
pub use self::pool::Client;
pub use self::questions::{Choice, Question};
pub use self::timers::{NewTimer, Schedule, Timer};
pub use self::tokens::{NewToken, Token};
pub use self::types::{
    Callback, Drain, Error, Event, File, ListOptions, Message, NewSession, NodeInfo, NodeReach,
    Outgoing, Page, Problem, Receipt, Report, Session, Verification,
};
pub use self::words::{OnBusy, Status};

use self::types::Result;
