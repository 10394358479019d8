//! The errors and headers that many routes share.

use crate::api::route::Header;
use crate::error::Code::{self, *};

/// For whatever finds a session or a job, and asks its owner.
pub const FINDING: &[Code] = &[
    NotFound,
    Gone,
    Overloaded,
    OwnerUnavailable,
    DirectoryUnavailable,
];
pub const READING_BODY: &[Code] = &[RequestTimeout, TooLarge, UnsupportedMediaType, Overloaded];
pub const CREATING: &[Code] = &[
    UnknownHandler,
    IdempotencyKeyReused,
    HandlerUnavailable,
    UpgradePending,
    DiskFull,
];

pub const KEY: Header = (
    "Idempotency-Key",
    "1 to 255 bytes. The same key and request gives the original answer.",
);
pub const PREFER: Header = ("Prefer", "`wait=30` waits as `?wait=30s` does.");
pub const IF_MATCH: Header = ("If-Match", "The `ETag` that it must still have, or `*`.");
pub const IF_NONE_MATCH: Header = ("If-None-Match", "An `ETag` that it must not have, or `*`.");

pub const LOCATION: Header = ("Location", "The path of what was created.");
pub const REPLAYED: Header = (
    "Idempotent-Replayed",
    "`true` if the key had come before with this request.",
);
pub const STALE: Header = (
    "Onelane-Stale",
    "`true` if it comes from a copy, because the owner cannot answer.",
);
pub const ETAG: Header = ("ETag", "This version's tag.");
pub const STATUS: Header = ("Onelane-Status", "The message's status.");
pub const KEY_TTL: Header = (
    "Onelane-Idempotency-Ttl",
    "For how many seconds a key is remembered.",
);
