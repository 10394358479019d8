//! Paths beneath one directory. cap-std resolves each, so a symbolic link that a handler has made,
//! or swaps in meanwhile, cannot lead outside it.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use cap_std::fs::{Dir, Metadata, MetadataExt, OpenOptions, OpenOptionsExt};
use rustix::fs::{AtFlags, Mode, OFlags};
use tempfile::TempPath;

use super::access::reach;
use super::files::{settle, times};
use super::paths::path_of;
use crate::traits::{self, Grain, Kind, Name, Stat, Time};

/// An open directory that no path leads out of, and in which no mode stops a read or a removal.
/// The path `.` is the directory itself.
pub struct Confined {
    open: Dir,
    directory: PathBuf,
}

fn describe(metadata: &Metadata) -> Stat {
    Stat {
        kind: match metadata {
            file if file.is_file() => Kind::File,
            directory if directory.is_dir() => Kind::Directory,
            link if link.is_symlink() => Kind::Link,
            _ => Kind::Other,
        },
        mode: metadata.mode() & 0o7777,
        size: metadata.len(),
        allocated: metadata.blocks() * 512,
        modified: Time(metadata.mtime(), metadata.mtime_nsec() as u32),
        changed: Time(metadata.ctime(), metadata.ctime_nsec() as u32),
        links: metadata.nlink(),
        inode: metadata.ino(),
        grain: Grain::EXACT,
    }
}

fn parent_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

impl Confined {
    /// Opens it, unless a link has been put in its place.
    pub fn open(directory: &Path) -> io::Result<Self> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let open = || Ok(rustix::fs::open(directory, flags, Mode::empty())?);
        Ok(Self {
            open: Dir::from_std_file(reach(directory, "", open)?.into()),
            directory: directory.to_owned(),
        })
    }

    /// Renames the directory itself.
    pub fn move_to(&mut self, directory: &Path) -> io::Result<()> {
        std::fs::rename(&self.directory, directory)?;
        directory.clone_into(&mut self.directory);
        Ok(())
    }

    /// What is at `path`, which may be a link.
    pub fn stat(&self, path: &[u8]) -> io::Result<Stat> {
        let path = path_of(path)?;
        // Its own mode must be read while it is not widened.
        let metadata = reach(&self.directory, parent_of(path), || {
            match path.file_name() {
                Some(_) => self.open.symlink_metadata(path),
                None => self.open.dir_metadata(),
            }
        });
        Ok(describe(&metadata?))
    }

    /// All the names in a directory.
    pub fn names(&self, path: &[u8]) -> io::Result<Vec<Name>> {
        let path = path_of(path)?;
        reach(&self.directory, path, || {
            let entries = self.open.read_dir(path)?;
            entries
                .map(|entry| Ok(entry?.file_name().into_vec().into()))
                .collect()
        })
    }

    /// Tells `each` of what can be seen in a directory, perhaps twice.
    pub fn visit(&self, path: &[u8], mut each: impl FnMut(&[u8], Stat)) -> io::Result<()> {
        let path = path_of(path)?;
        reach(&self.directory, path, || {
            for entry in self.open.read_dir(path)?.flatten() {
                match entry.metadata() {
                    Ok(metadata) => each(&entry.file_name().into_vec(), describe(&metadata)),
                    Err(error) if error.kind() == ErrorKind::PermissionDenied => return Err(error),
                    Err(_) => {}
                }
            }
            Ok(())
        })
    }

    /// A link's target.
    pub fn read_link(&self, path: &[u8]) -> io::Result<Name> {
        let path = path_of(path)?;
        let read = || self.open.read_link_contents(path);
        let target = reach(&self.directory, parent_of(path), read)?;
        Ok(target.into_os_string().into_vec().into())
    }

    /// Opens what is there to read it, and says what that is. A link at the end of `path` is
    /// followed only with `follows_link`.
    pub fn open_file(&self, path: &[u8], follows_link: bool) -> io::Result<(File, Stat)> {
        // Without O_NONBLOCK, opening a named pipe would wait for ever.
        let (path, mut flags) = (path_of(path)?, OFlags::NONBLOCK);
        flags.set(OFlags::NOFOLLOW, !follows_link);
        let mut options = OpenOptions::new();
        options.read(true).custom_flags(flags.bits() as i32);
        let open = || self.open.open_with(path, &options);
        let file = reach(&self.directory, path, open)?.into_std();
        let stat = reach(&self.directory, parent_of(path), || {
            traits::File::stat(&file)
        })?;
        Ok((file, stat))
    }

    /// Removes anything but a directory, for good.
    pub fn remove_file(&self, path: &[u8]) -> io::Result<()> {
        let path = path_of(path)?;
        reach(&self.directory, path, || self.open.remove_file(path))?;
        reach(&self.directory, path, || self.sync_parents(path))
    }

    /// Puts a staged file at `path` for good, and makes missing parents. Returns whether it has
    /// replaced something.
    pub fn place(&self, staged: TempPath, path: &str) -> io::Result<bool> {
        let (parent, name) = path.rsplit_once('/').unwrap_or((".", path));
        let parent = self.open.open_dir(parent).or_else(|error| {
            if error.kind() != ErrorKind::NotFound {
                return Err(error);
            }
            self.open.create_dir_all(parent)?;
            self.open.open_dir(parent)
        })?;
        let replaced = parent.symlink_metadata(name).is_ok();
        rustix::fs::renameat(rustix::fs::CWD, &*staged, &parent, name)?;
        reach(&self.directory, path, || self.sync_parents(path.as_ref()))?;
        Ok(replaced)
    }

    fn sync_parents(&self, path: &Path) -> io::Result<()> {
        for parent in path.ancestors().skip(1) {
            self.open.open(parent.join("."))?.sync_all()?;
        }
        Ok(())
    }

    /// Makes a directory and its parents, as far as they are missing.
    pub fn create_directories(&self, path: &[u8]) -> io::Result<()> {
        self.open.create_dir_all(path_of(path)?)
    }

    /// Makes a file that does not exist, to write it.
    pub fn create_file(&self, path: &[u8]) -> io::Result<File> {
        let mut options = OpenOptions::new();
        options.write(true).create_new(true);
        Ok(self.open.open_with(path_of(path)?, &options)?.into_std())
    }

    /// Makes a symbolic link.
    pub fn create_link(&self, path: &[u8], target: &[u8], modified: Time) -> io::Result<()> {
        let path = path_of(path)?;
        let name = path.file_name().ok_or(ErrorKind::InvalidInput)?;
        let parent = self.open.open_dir(parent_of(path))?;
        rustix::fs::symlinkat(target, &parent, name)?;
        let flags = AtFlags::SYMLINK_NOFOLLOW;
        Ok(rustix::fs::utimensat(
            &parent,
            name,
            &times(modified),
            flags,
        )?)
    }

    /// Gives a directory that has been filled its mode and time, and syncs it.
    pub fn settle_directory(&self, path: &[u8], mode: u32, modified: Time) -> io::Result<()> {
        let directory = self.open.open(path_of(path)?.join("."))?;
        settle(&directory.into_std(), mode, modified)
    }
}
