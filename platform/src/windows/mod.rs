//! Windows.
//!
//! A program runs in a `job`, which the system ends with the node. Files are reached by verbatim
//! paths, one checked name at a time, and no directory is held open, since that would keep others
//! from removing or renaming it. `win32` has the calls on files that the standard library lacks.

pub mod confined;
pub mod errors;
pub mod files;
pub mod folder;
pub mod host;
mod job;
pub mod kept;
pub mod paths;
pub mod programs;
pub mod service;
pub mod signals;
mod watchdog;
mod win32;
