//! Sessions' directories, and clients' access to the files in them.

pub mod archive;
mod disk;
mod sparse;
mod transfer;
mod tree;
mod volume;

use std::collections::BTreeSet;
use std::ops::Range;

use async_trait::async_trait;
use onelane_actors::id::SessionId;
use onelane_actors::storage::Workspaces;
use onelane_platform::fs::check_new_name;

pub use self::archive::PREFIX as WORKSPACES;
pub use self::disk::DiskFiles;
pub use self::volume::{OBJECTS, open_objects, open_workspaces};
use crate::error::{Code, Error, Result};
use crate::level::Level;
use crate::protocol::{FileInfo, Uploaded};
use crate::wire::ByteStream;

/// A file that is received is synced as it goes. One large sync at its end would hold up the store's.
const SYNC_EVERY: usize = 8 << 20;
const MAX_PATH: usize = 1024;
const MAX_NAME: usize = 255;

/// A relative path that, symbolic links aside, stays inside a workspace.
#[derive(Clone, Debug)]
pub struct FilePath(String);

impl FilePath {
    pub(crate) fn new(path: String) -> Result<Self> {
        let fault = if path.len() > MAX_PATH || path.split('/').any(|name| name.len() > MAX_NAME) {
            "is too long (1024 bytes in all, 255 for each name)"
        } else if path.contains(char::is_control) {
            "contains a control character"
        } else if path.split('/').any(|name| matches!(name, "" | "." | "..")) {
            "must be relative, without empty, \".\" or \"..\" parts"
        } else {
            return Ok(Self(path));
        };
        let detail = format!("The path {path:?} {fault}.");
        Err(Error::new(Code::InvalidPath, detail))
    }

    /// Fails if this system could not give a new file this path.
    pub(crate) fn check_new(&self) -> Result<()> {
        let mut names = self.0.split('/').map(str::as_bytes);
        names.try_for_each(check_new_name).map_err(|cause| {
            let detail = format!("The path {:?} is not valid on this node: {cause}.", self.0);
            Error::new(Code::InvalidPath, detail)
        })
    }

    /// The path as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// An open file. It reads the same even if an upload replaces it.
pub struct OpenFile {
    /// What it was when it was opened.
    pub info: FileInfo,
    /// Streams a part of it.
    pub read: Box<dyn FnOnce(Range<u64>) -> ByteStream + Send>,
}

/// The files in workspaces. No call may reach outside the session's own.
#[async_trait]
pub trait Files: Workspaces {
    /// The first `limit` regular files whose paths sort after `after`.
    async fn list(
        &self,
        id: &SessionId,
        after: Option<String>,
        limit: usize,
    ) -> Result<Vec<FileInfo>>;

    /// Stores a file whole and synced, or not at all.
    async fn put(&self, id: &SessionId, path: FilePath, data: ByteStream) -> Result<Uploaded>;

    /// Opens a regular file.
    async fn get(&self, id: &SessionId, path: FilePath) -> Result<OpenFile>;

    /// Deletes a file.
    async fn delete(&self, id: &SessionId, path: FilePath) -> Result<()>;

    /// The sessions that have a workspace.
    async fn sessions(&self) -> Result<BTreeSet<SessionId>>;

    /// The whole workspace, for [`unpack`](Self::unpack) or a backup. `None` if there is none.
    /// A release of `level` can unpack it.
    async fn pack(&self, id: &SessionId, level: Level) -> Result<Option<ByteStream>>;

    /// Replaces the workspace with a packed one, synced, or with none.
    async fn unpack(&self, id: &SessionId, packed: Option<ByteStream>) -> Result<()>;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_that_could_leave_the_workspace_are_refused() {
        for path in [
            "",
            "/etc/passwd",
            "..",
            "a/../..",
            "a//b",
            "a/",
            "./a",
            "a\0b",
        ] {
            assert!(FilePath::new(path.to_owned()).is_err(), "{path:?}");
        }
        for path in ["a", "résumé final.pdf", "a/b/.c", "..a", "a\\b"] {
            assert!(FilePath::new(path.to_owned()).is_ok(), "{path:?}");
        }
    }
}
