//! Directories as Merkle trees: scan one into a [`Tree`], write a tree out, compare two, and keep
//! their objects. It knows of no cluster and no session, and all its calls block.
//!
//! - `directories` works on a live directory: [`scan`], [`restore`] and [`erase`].
//! - `paths` finds and replaces one entry of a tree, and `diff` compares two trees.
//! - `listing` and `content` turn a directory's entries and a file's bytes into objects, and back.
//! - `objects` keeps those in pack files, and collects the ones that no root needs.
//! - `format` says what objects hold, and `packed` how one is compressed and checked.
//! - `fs` is the file system, real or in memory.

mod content;
mod diff;
mod directories;
mod error;
mod format;
pub mod fs;
#[cfg(test)]
mod fuzz;
mod listing;
mod objects;
mod packed;
mod paths;

pub use self::content::{ContentWriter, read};
pub use self::diff::{Difference, diff};
pub use self::directories::{Job, Reach, Rules, Survey, erase, restore, scan};
pub use self::error::{Error, Result};
pub use self::format::{Content, Entry, Hash, Name, Node, Time, Totals, Tree};
pub use self::objects::{Collected, Collection, Gathering, Objects, Pin, Usage};
pub use self::packed::Packed;
pub use self::paths::{Found, find, namesake, replace};
