//! Every route of a node, with what it takes, gives and refuses.

mod messages;
mod nodes;
mod sessions;

use super::openapi::Route;
use crate::error::Code::{self, *};

/// For whatever finds a session or a job, and asks its owner.
const FINDING: &[Code] = &[
    NotFound,
    Gone,
    Overloaded,
    OwnerUnavailable,
    DirectoryUnavailable,
];
const READING_BODY: &[Code] = &[RequestTimeout, TooLarge, Overloaded];
const CREATING: &[Code] = &[
    UnknownHandler,
    IdempotencyKeyReused,
    HandlerUnavailable,
    DiskFull,
];

const KEY: (&str, &str) = (
    "Idempotency-Key",
    "1 to 255 bytes. The same key and request gives the original answer.",
);
const PREFER: (&str, &str) = ("Prefer", "`wait=30` waits as `?wait=30s` does.");

pub fn all() -> Vec<Route> {
    let parts = [
        sessions::of_sessions(),
        messages::of_messages(),
        sessions::of_files(),
        messages::of_jobs(),
        nodes::of_cluster(),
        nodes::of_node(),
    ];
    parts.into_iter().flatten().collect()
}
