//! The node's own files: making, syncing and replacing them.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::windows::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tempfile::{NamedTempFile, TempPath};
use windows_sys::Win32::Storage::FileSystem::{
    FILE_ATTRIBUTE_READONLY, FILE_FLAG_BACKUP_SEMANTICS, MOVEFILE_REPLACE_EXISTING,
    MOVEFILE_WRITE_THROUGH,
};

use super::errors::is_held;
use super::win32;
use crate::traits::Time;

/// The pauses double up to this many milliseconds, and so come to twice as many.
const LONGEST_PAUSE: u64 = 1024;
/// The one bit of a mode that is kept, as the opposite of the attribute read-only.
pub(super) const WRITABLE: u32 = 0o200;

/// Waits out a short hold on a file, such as a virus scanner's.
pub(super) fn patiently<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let mut pause = 1;
    loop {
        match call() {
            Err(error) if is_held(&error) && pause <= LONGEST_PAUSE => {}
            outcome => return outcome,
        }
        std::thread::sleep(Duration::from_millis(pause));
        pause *= 2;
    }
}

/// Returns whether it was read-only.
fn set_read_only(path: &Path, is_wanted: bool) -> io::Result<bool> {
    let attributes = fs::symlink_metadata(path)?.file_attributes();
    let was = attributes & FILE_ATTRIBUTE_READONLY != 0;
    if was != is_wanted {
        win32::set_attributes(path, attributes ^ FILE_ATTRIBUTE_READONLY)?;
    }
    Ok(was)
}

/// Makes a `call` that removes or replaces `path`, which the attribute read-only would forbid.
pub(super) fn forcing(path: &Path, call: impl Fn() -> io::Result<()>) -> io::Result<()> {
    patiently(|| match call() {
        Err(error) if is_held(&error) && set_read_only(path, false).unwrap_or(false) => {
            call().inspect_err(|_| _ = set_read_only(path, true))
        }
        outcome => outcome,
    })
}

/// Renames over whatever file is at `to`.
pub(super) fn move_over(from: &Path, to: &Path, flags: u32) -> io::Result<()> {
    forcing(to, || {
        match win32::move_file(from, to, flags | MOVEFILE_REPLACE_EXISTING) {
            // That replaces no file that is open. This does where it can, but does not write through.
            Err(error) if is_held(&error) => fs::rename(from, to).map(|()| {
                if flags & MOVEFILE_WRITE_THROUGH != 0 {
                    let _ = open_to_sync(to).and_then(|file| file.sync_all());
                }
            }),
            outcome => outcome,
        }
    })
}

/// The absolute path without links, in a form that other programs take.
pub fn canonicalize(path: &Path) -> io::Result<PathBuf> {
    dunce::canonicalize(path)
}

/// Makes a directory and its missing parents. Who may read it is inherited from the one above.
pub fn create_private(directory: &Path) -> io::Result<()> {
    fs::create_dir_all(directory)
}

/// Sets permission bits, as far as the system has them.
pub fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    match fs::symlink_metadata(path)?.is_file() {
        true => set_read_only(path, mode & WRITABLE == 0).map(drop),
        false => Ok(()),
    }
}

/// Lets its owner back into a directory, which no mode shuts here.
pub fn permit(_directory: &Path) -> io::Result<()> {
    Ok(())
}

/// Who may read a file that these options make is inherited from its directory.
pub fn restrict(options: &mut fs::OpenOptions) -> &mut fs::OpenOptions {
    options
}

/// A new file that is to [`replace`] another once it is whole.
pub fn stage(directory: &Path, prefix: &str, _mode: u32) -> io::Result<NamedTempFile> {
    // tempfile's own would be marked as temporary, which the system takes as leave not to write it.
    let create = |path: &Path| File::create_new(path);
    tempfile::Builder::new()
        .prefix(prefix)
        .make_in(directory, create)
}

/// Puts a staged file in the place of `target`. Follow it with [`sync_directory`].
pub fn replace(staged: TempPath, target: &Path) -> io::Result<()> {
    rename(&staged, target)
}

/// Renames a file, or a directory with nothing open in it. Follow it with [`sync_directory`].
pub fn rename(from: &Path, to: &Path) -> io::Result<()> {
    move_over(from, to, MOVEFILE_WRITE_THROUGH)
}

/// Opens a file that exists, with the rights that syncing it takes.
pub fn open_to_sync(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).open(path)
}

/// Has its names survive a power cut. Windows promises no such call, so renames write through.
/// NTFS does take this one, and it is made where it is allowed.
pub fn sync_directory(path: &Path) -> io::Result<()> {
    let mut options = File::options();
    options.write(true).custom_flags(FILE_FLAG_BACKUP_SEMANTICS);
    let _ = options.open(path).and_then(|opened| opened.sync_all());
    Ok(())
}

/// Has all that is in it, at any depth, survive a power cut.
pub fn sync_tree(directory: &Path) -> io::Result<()> {
    let mut left = vec![directory.canonicalize()?];
    let sync_file = |path: &Path| {
        let was_read_only = set_read_only(path, false)?;
        let opened = patiently(|| open_to_sync(path));
        set_read_only(path, was_read_only)?;
        opened?.sync_all()
    };
    while let Some(directory) = left.pop() {
        for entry in fs::read_dir(&directory)? {
            let entry = entry?;
            match entry.file_type()? {
                kind if kind.is_dir() => left.push(entry.path()),
                kind if kind.is_file() => match sync_file(&entry.path()) {
                    Err(error) if error.kind() == ErrorKind::NotFound => {}
                    synced => synced?,
                },
                _ => {}
            }
        }
        sync_directory(&directory)?;
    }
    Ok(())
}

pub(super) fn set_file_mode(file: &File, mode: u32) -> io::Result<()> {
    let mut permissions = file.metadata()?.permissions();
    permissions.set_readonly(mode & WRITABLE == 0);
    file.set_permissions(permissions)
}

/// Gives a file that has been written its mode and time, and syncs it.
pub fn settle(file: &File, mode: u32, modified: Time) -> io::Result<()> {
    win32::set_modified(file, modified)?;
    set_file_mode(file, mode)?;
    file.sync_all()
}

/// The free and the total bytes of its disk, if that tells.
pub fn space(directory: &Path) -> Option<(u64, u64)> {
    win32::space(directory).ok()
}

/// Opens a regular file that a program has left in `folder`. With no sandbox to hold it, the
/// program could read whatever a link leads to.
pub fn open_left_file(folder: &Path, name: &str, _follows_link: bool) -> io::Result<File> {
    let path = folder.join(name);
    match fs::metadata(&path)?.is_file() {
        true => patiently(|| File::open(&path)),
        false => Err(io::Error::other("it is no longer a regular file")),
    }
}
