//! The node's own files: making, syncing and replacing them.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags, Timespec, Timestamps};
use rustix::io::Errno;
use tempfile::{NamedTempFile, TempPath};

use crate::traits::Time;

/// The absolute path without links, in a form that other programs take.
pub fn canonicalize(path: &Path) -> io::Result<PathBuf> {
    path.canonicalize()
}

/// Makes a directory and its missing parents, for this user alone.
pub fn create_private(directory: &Path) -> io::Result<()> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(directory)
}

/// Sets permission bits, as far as the system has them.
pub fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    fs::set_permissions(path, Permissions::from_mode(mode))
}

/// Lets its owner back into a directory.
pub fn permit(directory: &Path) -> io::Result<()> {
    set_mode(
        directory,
        fs::metadata(directory)?.permissions().mode() | 0o700,
    )
}

/// Has a file that these options make be for this user alone.
pub fn restrict(options: &mut fs::OpenOptions) -> &mut fs::OpenOptions {
    std::os::unix::fs::OpenOptionsExt::mode(options, 0o600)
}

/// A new file that is to [`replace`] another once it is whole.
pub fn stage(directory: &Path, prefix: &str, mode: u32) -> io::Result<NamedTempFile> {
    let mut builder = tempfile::Builder::new();
    builder
        .prefix(prefix)
        .permissions(Permissions::from_mode(mode));
    builder.tempfile_in(directory)
}

/// Puts a staged file in the place of `target`. Follow it with [`sync_directory`].
pub fn replace(staged: TempPath, target: &Path) -> io::Result<()> {
    Ok(staged.persist(target)?)
}

/// Renames a file, or a directory with nothing open in it. Follow it with [`sync_directory`].
pub fn rename(from: &Path, to: &Path) -> io::Result<()> {
    fs::rename(from, to)
}

/// Opens a file that exists, with the rights that syncing it takes.
pub fn open_to_sync(path: &Path) -> io::Result<File> {
    File::open(path)
}

/// Has its names survive a power cut.
pub fn sync_directory(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// Has all that is in it, at any depth, survive a power cut.
pub fn sync_tree(directory: &Path) -> io::Result<()> {
    sync_file_system(File::open(directory)?)
}

pub(super) fn sync_file_system(within: impl std::os::fd::AsFd) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    rustix::fs::syncfs(within)?;
    #[cfg(not(target_os = "linux"))]
    {
        rustix::fs::sync();
        // That does not empty the drive's cache, and this does.
        File::from(within.as_fd().try_clone_to_owned()?).sync_all()?;
    }
    Ok(())
}

pub(super) fn times(Time(seconds, nanos): Time) -> Timestamps {
    let time = Timespec {
        tv_sec: seconds,
        tv_nsec: nanos as _,
    };
    Timestamps {
        last_access: time,
        last_modification: time,
    }
}

/// Gives a file that has been written its mode and time, and syncs it.
pub fn settle(file: &File, mode: u32, modified: Time) -> io::Result<()> {
    file.set_permissions(Permissions::from_mode(mode))?;
    rustix::fs::futimens(file, &times(modified))?;
    file.sync_all()
}

/// The free and the total bytes of its disk, if that tells.
pub fn space(directory: &Path) -> Option<(u64, u64)> {
    let stat = rustix::fs::statvfs(directory).ok()?;
    let bytes = |blocks: u64| blocks.saturating_mul(stat.f_frsize);
    (stat.f_blocks > 0).then(|| (bytes(stat.f_bavail), bytes(stat.f_blocks)))
}

/// Opens a regular file that a program, which may still run, has left in `folder` with any mode.
pub fn open_left_file(folder: &Path, name: &str, follows_link: bool) -> io::Result<File> {
    #[cfg(target_os = "linux")]
    let mut flags = OFlags::PATH | OFlags::CLOEXEC;
    #[cfg(not(target_os = "linux"))]
    let mut flags = OFlags::NONBLOCK | OFlags::CLOEXEC;
    flags.set(OFlags::NOFOLLOW, !follows_link);
    let open = || rustix::fs::open(folder.join(name), flags, Mode::empty());
    let found = File::from(open().or_else(|error| {
        match error {
            Errno::ACCESS => set_mode(folder, 0o700)
                .map_err(|_| error)
                .and_then(|()| open()),
            _ => Err(error),
        }
    })?);
    let metadata = found.metadata()?;
    if !metadata.is_file() {
        return Err(io::Error::other("it is no longer a regular file"));
    }
    if cfg!(not(target_os = "linux")) {
        return Ok(found);
    }
    // The program may put something else under that name meanwhile.
    let same = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&found));
    let reopen = || {
        if metadata.permissions().mode() & 0o400 == 0 {
            set_mode(same.as_ref(), 0o400)?;
        }
        File::open(&same)
    };
    // The caller would take a missing `/proc` for a missing file.
    reopen().map_err(|error| match error.kind() {
        ErrorKind::NotFound => io::Error::other(error),
        _ => error,
    })
}
