//! Many nodes as one: who is there, how to reach them, and which of them a request is for.
//!
//! Gossip and requests share one QUIC port. Gossip only finds addresses and suspects failures; it
//! never decides who owns a session.
//!
//! - `tls`, `link`, `frames`, `channel` and `transport` carry requests; `listener` serves them.
//! - `gossip` runs chitchat over that transport, starting from the `seeds`, and
//!   `membership` is what it has found.
//! - `peers` calls nodes by name, and `admission` keeps out a node that may not have its own.
//! - `router` sends a request to its owner, and `stale` to a copy if the owner cannot answer.
//!   `serving` takes it from there.
//! - `creation` makes sessions where `placement` says, and `listing` merges every node's.
//! - `report` is what a node says of its load, for the status page and the metrics.

pub mod admission;
pub mod channel;
pub mod creation;
mod frames;
pub mod gossip;
mod gossip_socket;
mod link;
pub mod listener;
pub mod listing;
pub mod membership;
pub mod peers;
pub mod placement;
pub mod report;
pub mod router;
pub mod seeds;
mod serving;
mod stale;
mod tls;
pub mod transport;
pub mod unstoppable;
