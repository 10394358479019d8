//! Removes directory trees.

use std::io;
use std::path::Path;

use onelane_checkpoints::erase;
use onelane_checkpoints::fs::DiskFolder;

/// However deep it is, and whatever its modes are.
pub(super) fn remove_tree(directory: &Path) -> io::Result<()> {
    let (parent, name) = directory
        .parent()
        .zip(directory.file_name())
        .ok_or(io::ErrorKind::InvalidInput)?;
    erase(&DiskFolder::new(parent)?, name.as_encoded_bytes())
}
