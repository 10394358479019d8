//! Linux, macOS and their like.
//!
//! The node does not start a program itself. It starts a `keeper`, a copy of its own executable,
//! which starts the program and exits only when all of its `descendants` are dead.

mod access;
pub mod confined;
mod descendants;
pub mod errors;
pub mod files;
pub mod folder;
pub mod host;
mod keeper;
pub mod kept;
mod lease;
pub mod paths;
pub mod programs;
pub mod service;
pub mod signals;
