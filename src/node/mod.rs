//! Assembly: builds a node's parts, and hands each what it needs.
//!
//! - `core` is a node in any `environment`, and `host` is that on a real machine.
//! - `parts` builds it from the bottom layer up, and `chores` is what it does unasked.
//! - `embed` is the builder for Rust programs.

mod chores;
mod core;
mod embed;
mod environment;
mod host;
mod parts;
mod udp;

pub use self::core::Core;
pub use self::embed::{Builder, Node, NodeError};
pub use self::environment::Environment;
pub use self::host::{Blueprint, Running};
