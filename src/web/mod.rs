//! Serving HTTP: what a node's API and the relay share. It knows no route of either.
//!
//! - `listener` takes connections, `connections` limits them, and `server` speaks HTTP on them.
//! - `guard` decides who may call, with `cors` for web pages. A `token` may have a `scope`.
//! - `extract` and `body` read a request, and `render` writes an answer.
//! - `page` is the status page's files, which need no token.

pub mod body;
mod connections;
mod cors;
pub mod extract;
mod guard;
mod health;
mod listener;
pub mod page;
mod refusals;
pub mod render;
pub mod scope;
mod server;
pub mod token;

pub use self::connections::Connections;
pub use self::guard::has_scoped_token;
#[cfg(test)]
pub use self::guard::is_open;
pub use self::health::Health;
pub use self::listener::{accept, listen};
pub use self::refusals::{no_route, wrong_method};
pub use self::render::{KEY_TTL_HEADER, NODE_HEADER};
pub use self::server::{Routes, Server};
