//! A node's objects, in pack files that all its trees share.
//!
//! A pack only grows. Nothing in it is acknowledged by being there: an object counts once a record
//! elsewhere names a root that leads to it, and that is written after [`Pin::secure`]. So a torn
//! pack needs no repair, and damage shows as a root that lacks something.
//!
//! - `gather` works out what a root still lacks, for a transfer.
//! - `collect` drops what no root needs, and `verify` reads everything.
//! - `pin` adds objects, and keeps a collection off them.
//! - `store` reads them.
//! - `packs` has the files, `record` their format, and `catalog` says where each object is.

mod catalog;
mod collect;
mod gather;
mod packs;
mod pin;
pub(crate) mod record;
mod store;
mod verify;

pub use self::collect::{Collected, Collection};
pub use self::gather::Gathering;
pub use self::pin::Pin;
pub use self::store::{Objects, Usage};
