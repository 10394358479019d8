//! Paths beneath one directory. Each is taken a name at a time, and none leads through a link.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::Path;

use tempfile::TempPath;
use windows_sys::Win32::Storage::FileSystem::MOVEFILE_WRITE_THROUGH;

use super::errors::is_held;
use super::files::{rename, sync_directory};
use super::folder::{DiskFolder, stat_at};
use crate::traits::{self, Folder, Name, Stat, Time};

/// A directory that no path leads out of. The path `.` is the directory itself.
pub struct Confined(DiskFolder);

/// The path of its parent, and its name.
fn split(path: &[u8]) -> (&[u8], &[u8]) {
    let end = path.iter().rposition(|byte| *byte == b'/');
    end.map_or((b"", path), |end| (&path[..end], &path[end + 1..]))
}

fn or_busy(error: io::Error) -> io::Error {
    match is_held(&error) {
        true => io::Error::new(ErrorKind::ResourceBusy, error),
        false => error,
    }
}

impl Confined {
    /// Opens it, unless a link has been put in its place.
    pub fn open(directory: &Path) -> io::Result<Self> {
        match std::fs::symlink_metadata(directory)?.is_dir() {
            true => DiskFolder::new(directory).map(Self),
            false => Err(ErrorKind::NotADirectory.into()),
        }
    }

    /// Renames the directory itself.
    pub fn move_to(&mut self, directory: &Path) -> io::Result<()> {
        rename(self.0.path(), directory)?;
        *self = Self::open(directory)?;
        Ok(())
    }

    fn parent<'a>(&self, path: &'a [u8]) -> io::Result<(DiskFolder, &'a [u8])> {
        let (parent, name) = split(path);
        Ok((self.0.descend(parent)?, name))
    }

    /// What is at `path`, which may be a link.
    pub fn stat(&self, path: &[u8]) -> io::Result<Stat> {
        match self.parent(path)? {
            (folder, b".") => stat_at(folder.path()),
            (folder, name) => folder.stat(name),
        }
    }

    /// All the names in a directory.
    pub fn names(&self, path: &[u8]) -> io::Result<Vec<Name>> {
        let names = self.0.descend(path)?.names()?.into_iter();
        Ok(names.map(|name| name.into_encoded_bytes().into()).collect())
    }

    /// Tells `each` of what can be seen in a directory.
    pub fn visit(&self, path: &[u8], mut each: impl FnMut(&[u8], Stat)) -> io::Result<()> {
        let folder = self.0.descend(path)?;
        for name in folder.names()? {
            if let Ok(stat) = stat_at(&folder.path().join(&name)) {
                each(name.as_encoded_bytes(), stat);
            }
        }
        Ok(())
    }

    /// A link's target.
    pub fn read_link(&self, path: &[u8]) -> io::Result<Name> {
        let (folder, name) = self.parent(path)?;
        folder.read_link(name)
    }

    /// Opens a regular file to read it, and says what it is. No link is followed here.
    pub fn open_file(&self, path: &[u8], _follows_link: bool) -> io::Result<(File, Stat)> {
        let (folder, name) = self.parent(path)?;
        let file = folder.open_regular(name).map_err(or_busy)?;
        traits::File::stat(&file).map(|stat| (file, stat))
    }

    /// Removes anything but a directory, for good.
    pub fn remove_file(&self, path: &[u8]) -> io::Result<()> {
        let (folder, name) = self.parent(path)?;
        folder.remove_file(name).map_err(or_busy)?;
        folder.sync()
    }

    /// Puts a staged file at `path` for good, and makes missing parents. Returns whether it has
    /// replaced something.
    pub fn place(&self, staged: TempPath, path: &str) -> io::Result<bool> {
        let (parent, name) = split(path.as_bytes());
        let folder = self.make_way(parent)?;
        let replaced = folder
            .take(&staged, name, MOVEFILE_WRITE_THROUGH)
            .map_err(or_busy)?;
        let parents = folder.path().ancestors();
        parents
            .take(path.split('/').count())
            .try_for_each(sync_directory)?;
        Ok(replaced)
    }

    fn make_way(&self, path: &[u8]) -> io::Result<DiskFolder> {
        let names = path.split(|byte| *byte == b'/');
        let mut names = names.filter(|name| !matches!(*name, b"" | b"."));
        names.try_fold(self.0.clone(), |folder, name| {
            folder
                .step(name)
                .or_else(|_| match folder.create_directory(name) {
                    Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
                    _ => folder.step(name),
                })
        })
    }

    /// Makes a directory and its parents, as far as they are missing.
    pub fn create_directories(&self, path: &[u8]) -> io::Result<()> {
        self.make_way(path).map(drop)
    }

    /// Makes a file that does not exist, to write it.
    pub fn create_file(&self, path: &[u8]) -> io::Result<File> {
        let (folder, name) = self.parent(path)?;
        folder.create_regular(name)
    }

    /// Makes what stands for a symbolic link.
    pub fn create_link(&self, path: &[u8], target: &[u8], modified: Time) -> io::Result<()> {
        let (folder, name) = self.parent(path)?;
        folder.create_link(name, target)?;
        folder.set_modified(name, modified)?;
        folder.sync_file(name)
    }

    /// Gives a directory that has been filled its time, and syncs it. It has no mode here.
    pub fn settle_directory(&self, path: &[u8], _mode: u32, modified: Time) -> io::Result<()> {
        match self.parent(path)? {
            (_, b".") => {}
            (folder, name) => folder.set_modified(name, modified)?,
        }
        self.0.descend(path)?.sync()
    }
}
