//! A node's sessions, their workspaces and its copy of the directory, as one tar file.
//!
//! | Entry | Holds |
//! |---|---|
//! | `backup.json` | the [`Manifest`] |
//! | `sessions/<uuid>/<n>` | part n of the session's image: writes to the store, in bincode |
//! | `workspaces/<id>/…` | its workspace, as it is on disk |
//! | `directory` | the directory's tables, in bincode |
//! | `sha256` | the digest of every byte before this entry's data |
//!
//! `take` writes one from a running node, and `offline` has what works on a stopped one.

mod offline;
mod take;

use onelane_actors::id::NodeName;
use onelane_actors::units::Timestamp;
use serde::{Deserialize, Serialize};

pub use self::offline::{recover, restore};
use crate::directory::Group;
use crate::store::Reader;
use onelane_actors::storage::StorageError;

const MANIFEST: &str = "backup.json";
const SESSIONS: &str = "sessions";
const DIRECTORY: &str = "directory";
const DIGEST: &str = "sha256";
const RESTORED_RECORD: &str = "restored from";

/// When the backup was taken that this store was filled from, if it was.
pub fn restored_from(reader: &Reader<'_>) -> Result<Option<Timestamp>, StorageError> {
    reader.node_record(RESTORED_RECORD)
}

#[derive(Serialize, Deserialize)]
struct Manifest {
    /// The store's format version, which the images and tables are in.
    format: u32,
    node: NodeName,
    group: Group,
    taken_at: Timestamp,
}
