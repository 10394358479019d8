//! Many nodes as one: who is there, how to reach them, and which of them a request is for.
//!
//! Gossip and requests share one QUIC port. Gossip only finds addresses and suspects failures; it
//! never decides who owns a session.
//!
//! - `tls`, `link`, `frames` and `transport` carry requests; `listener` serves them.
//! - `gossip` runs chitchat over that transport, starting from the `seeds`, and
//!   `membership` is what it has found.
//! - `admission` keeps two live nodes from sharing a name.
//! - `router` sends a request to its owner; `placement` and `listing` involve several nodes.

pub mod admission;
mod frames;
pub mod gossip;
mod gossip_socket;
mod link;
pub mod listener;
pub mod listing;
pub mod membership;
pub mod placement;
pub mod router;
pub mod seeds;
mod tls;
pub mod transport;
