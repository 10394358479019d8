//! Gets the node past the modes that a handler has given its own files.
//!
//! A node that is not root owns a file of mode 000, but cannot open it without changing that. So
//! the mode is widened for one call, which waits for no client or peer, and is then put back.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use parking_lot::RwLock;

/// Held for writing while modes are widened, so that no other call takes them for the real ones.
static MODES: RwLock<()> = RwLock::new(());

/// Runs `call`. If that is denied, runs it again with the way open from `workspace` down to `path`.
pub(super) fn reach<T>(
    workspace: &Path,
    path: impl AsRef<Path>,
    mut call: impl FnMut() -> io::Result<T>,
) -> io::Result<T> {
    let reading = MODES.read();
    match call() {
        // cap-std's refusal to leave the workspace has no error number.
        Err(error)
            if error.kind() == ErrorKind::PermissionDenied && error.raw_os_error().is_some() => {}
        outcome => return outcome,
    }
    drop(reading);
    let _writing = MODES.write();
    let mut widened = Widened(Vec::new());
    let mut way = workspace.to_owned();
    for name in path.as_ref() {
        if !widened.add(&way) {
            return call();
        }
        way.push(name);
    }
    widened.add(&way);
    call()
}

/// Paths with their own modes and their widened ones, outermost first.
struct Widened(Vec<(PathBuf, u32, u32)>);

fn mode_of(metadata: &fs::Metadata) -> u32 {
    metadata.permissions().mode() & 0o7777
}

impl Widened {
    /// Returns whether the way goes on from `path`. It never does through a link.
    fn add(&mut self, path: &Path) -> bool {
        let Ok(metadata) = fs::symlink_metadata(path) else {
            return false;
        };
        let own = mode_of(&metadata);
        let wide = match metadata.file_type() {
            kind if kind.is_dir() => own | 0o700,
            kind if kind.is_file() => own | 0o400,
            _ => own,
        };
        if wide != own && fs::set_permissions(path, Permissions::from_mode(wide)).is_ok() {
            self.0.push((path.to_owned(), own, wide));
        }
        metadata.is_dir()
    }
}

impl Drop for Widened {
    fn drop(&mut self) {
        for (path, own, wide) in self.0.iter().rev() {
            // A running handler may have changed or removed it meanwhile.
            if fs::symlink_metadata(path).is_ok_and(|now| mode_of(&now) == *wide)
                && let Err(error) = fs::set_permissions(path, Permissions::from_mode(*own))
            {
                tracing::warn!(path = %path.display(), %error, "could not put a mode back");
            }
        }
    }
}
