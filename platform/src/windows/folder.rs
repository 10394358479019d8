//! The real file system, made to keep to names as they are spelled.
//!
//! Windows opens a file by its name in any case, and by a short name of its own making. So each
//! name is compared with the one that its directory lists: by any other there is no such file, and
//! none can be made.
//!
//! A symbolic link takes a privilege, and would give a target from elsewhere another meaning. What
//! is made instead is the file that Cygwin takes for one. Real links and junctions are reported as
//! links, and never followed.

use std::ffi::OsString;
use std::fs;
use std::io::{self, ErrorKind, Read, Write};
use std::ops::Range;
use std::os::windows::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use windows_sys::Win32::Foundation::{ERROR_LOCK_VIOLATION, ERROR_SHARING_VIOLATION};
use windows_sys::Win32::Storage::FileSystem::{
    FILE_ATTRIBUTE_DIRECTORY, FILE_ATTRIBUTE_SYSTEM, FILE_FLAG_BACKUP_SEMANTICS,
    FILE_FLAG_OPEN_REPARSE_POINT, FILE_READ_ATTRIBUTES, FILE_SHARE_DELETE, FILE_SHARE_READ,
    FILE_WRITE_ATTRIBUTES,
};

use super::errors::{is_absent, is_among};
use super::files::{self, WRITABLE, forcing, move_over, patiently};
use super::paths::refusal;
use super::win32;
use crate::names;
use crate::traits::{self, File, Folder, Grain, Kind, Name, Stat, Time};
use crate::unfit::unfit;

/// A system file that has this, a target and a NUL stands for a link.
const LINK_MARK: &[u8] = b"!<symlink>";
const MAX_LINK: u64 = 64 << 10;

/// A directory on a disk.
#[derive(Clone)]
pub struct DiskFolder(PathBuf);

/// Opens a file, a directory or a link itself.
fn open_entry(path: &Path, access: u32) -> io::Result<fs::File> {
    let flags = FILE_FLAG_BACKUP_SEMANTICS | FILE_FLAG_OPEN_REPARSE_POINT;
    let mut options = fs::File::options();
    options.access_mode(access).custom_flags(flags).open(path)
}

fn describe(file: &fs::File, metadata: &fs::Metadata) -> io::Result<Stat> {
    let facts = win32::facts(file)?;
    let (kind, mode, kept) = match metadata {
        link if link.is_symlink() => (Kind::Link, 0o777, 0),
        directory if directory.is_dir() => (Kind::Directory, 0o755, 0),
        file if file.permissions().readonly() => (Kind::File, 0o444, WRITABLE),
        _ => (Kind::File, 0o644, WRITABLE),
    };
    Ok(Stat {
        kind,
        mode,
        size: metadata.len(),
        allocated: facts.allocated,
        modified: facts.modified,
        changed: facts.changed,
        links: facts.links,
        inode: facts.index,
        grain: Grain {
            mode: kept,
            nanos: win32::TICK_NANOS,
        },
    })
}

/// The target, if the file stands for a link.
fn stood_for(path: &Path, metadata: &fs::Metadata) -> io::Result<Option<Name>> {
    let is_marked = metadata.file_attributes() & FILE_ATTRIBUTE_SYSTEM != 0;
    let mut content = Vec::new();
    if is_marked && metadata.is_file() && metadata.len() <= MAX_LINK {
        let file = patiently(|| fs::File::open(path))?;
        file.take(MAX_LINK).read_to_end(&mut content)?;
    }
    let target = content
        .strip_prefix(LINK_MARK)
        .and_then(|rest| rest.strip_suffix(b"\0"));
    Ok(target
        .filter(|target| !target.is_empty() && !target.contains(&0))
        .map(Name::from))
}

pub(super) fn stat_at(path: &Path) -> io::Result<Stat> {
    let entry = open_entry(path, FILE_READ_ATTRIBUTES)?;
    let metadata = entry.metadata()?;
    let stat = describe(&entry, &metadata)?;
    let kind = stood_for(path, &metadata)?.map_or(stat.kind, |_| Kind::Link);
    Ok(Stat { kind, ..stat })
}

/// A file's times need not change before its writer has closed it.
fn has_writer(path: &Path) -> bool {
    let mut options = fs::File::options();
    options
        .read(true)
        .share_mode(FILE_SHARE_READ | FILE_SHARE_DELETE);
    options
        .open(path)
        .is_err_and(|error| is_among(&error, &[ERROR_SHARING_VIOLATION]))
}

impl DiskFolder {
    /// Opens one that exists.
    pub fn new(path: &Path) -> io::Result<Self> {
        // This gives a verbatim path, in which no name is a device's and no length is too great.
        path.canonicalize().map(Self)
    }

    pub(super) fn path(&self) -> &Path {
        &self.0
    }

    pub(super) fn names(&self) -> io::Result<Vec<OsString>> {
        fs::read_dir(&self.0)?
            .map(|entry| Ok(entry?.file_name()))
            .collect()
    }

    /// The path of what has exactly this name.
    pub(super) fn existing(&self, name: &[u8]) -> io::Result<PathBuf> {
        let listed = match str::from_utf8(name) {
            Ok(name) if names::impossible(name).is_some() => None,
            Ok(name) => Some(win32::listed_name(&self.0.join(name))?),
            // A program may have put half a surrogate pair in one.
            Err(_) => self
                .names()?
                .into_iter()
                .find(|listed| listed.as_encoded_bytes() == name),
        };
        let listed = listed.filter(|listed| listed.as_encoded_bytes() == name);
        Ok(self.0.join(listed.ok_or(ErrorKind::NotFound)?))
    }

    /// Has `create`, which replaces nothing, make something of this name.
    fn make<T>(&self, name: &[u8], create: impl Fn(&Path) -> io::Result<T>) -> io::Result<T> {
        if let Some(fault) = names::fault(name) {
            return Err(unfit(refusal(name, fault)));
        }
        let path = self.0.join(&*String::from_utf8_lossy(name));
        create(&path).map_err(|error| match win32::listed_name(&path) {
            Ok(other) if other.as_encoded_bytes() != name => unfit(refusal(
                name,
                &format!("it takes {other:?} for the same name"),
            )),
            _ => error,
        })
    }

    pub(super) fn step(&self, name: &[u8]) -> io::Result<Self> {
        let path = self.existing(name)?;
        match fs::symlink_metadata(&path)?.is_dir() {
            true => Ok(Self(path)),
            false => Err(ErrorKind::NotADirectory.into()),
        }
    }

    pub(super) fn descend(&self, path: &[u8]) -> io::Result<Self> {
        let names = path.split(|byte| *byte == b'/');
        let mut names = names.filter(|name| !matches!(*name, b"" | b"."));
        names.try_fold(self.clone(), |folder, name| folder.step(name))
    }

    pub(super) fn open_regular(&self, name: &[u8]) -> io::Result<fs::File> {
        let path = self.existing(name)?;
        match stat_at(&path)?.kind {
            Kind::File => patiently(|| fs::File::open(&path)),
            _ => Err(ErrorKind::NotFound.into()),
        }
    }

    pub(super) fn create_regular(&self, name: &[u8]) -> io::Result<fs::File> {
        self.make(name, |path| fs::File::create_new(path))
    }

    /// Renames the file at `from` to `name`. Returns whether that has replaced another.
    pub(super) fn take(&self, from: &Path, name: &[u8], flags: u32) -> io::Result<bool> {
        let replace = |path: PathBuf| {
            match fs::symlink_metadata(&path)? {
                directory if directory.is_dir() => return Err(ErrorKind::IsADirectory.into()),
                link if link.file_attributes() & FILE_ATTRIBUTE_DIRECTORY != 0 => {
                    self.remove_file(name)?;
                }
                _ => {}
            }
            move_over(from, &path, flags).map(|()| true)
        };
        if let Ok(path) = self.existing(name) {
            return replace(path);
        }
        match self.make(name, |path| {
            patiently(|| win32::move_file(from, path, flags))
        }) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => replace(self.existing(name)?),
            moved => moved.map(|()| false),
        }
    }
}

impl Folder for DiskFolder {
    fn blocks(&self) -> bool {
        true
    }

    fn now(&self) -> Time {
        traits::now()
    }

    fn open(&self, path: &[u8]) -> io::Result<Box<dyn Folder>> {
        Ok(Box::new(self.descend(path)?))
    }

    fn enter(&self, name: &[u8]) -> io::Result<Box<dyn Folder>> {
        Ok(Box::new(Self::new(&self.existing(name)?)?))
    }

    fn list(&self) -> io::Result<Vec<(Name, Stat)>> {
        let mut listed = Vec::new();
        for name in self.names()? {
            let path = self.0.join(&name);
            let mut stat = match patiently(|| stat_at(&path)) {
                Err(error) if is_absent(&error) => continue,
                stat => stat?,
            };
            if stat.kind == Kind::File && has_writer(&path) {
                stat.changed = traits::now();
            }
            listed.push((name.into_encoded_bytes().into(), stat));
        }
        Ok(listed)
    }

    fn stat(&self, name: &[u8]) -> io::Result<Stat> {
        stat_at(&self.existing(name)?)
    }

    fn open_file(&self, name: &[u8]) -> io::Result<Box<dyn File>> {
        Ok(Box::new(self.open_regular(name)?))
    }

    fn sync_file(&self, name: &[u8]) -> io::Result<()> {
        files::open_to_sync(&self.existing(name)?)?.sync_data()
    }

    fn create_file(&self, name: &[u8], _mode: u32) -> io::Result<Box<dyn File>> {
        Ok(Box::new(self.create_regular(name)?))
    }

    fn create_directory(&self, name: &[u8]) -> io::Result<()> {
        self.make(name, |path| fs::create_dir(path))
    }

    fn create_link(&self, name: &[u8], target: &[u8]) -> io::Result<()> {
        let content = [LINK_MARK, target, b"\0"].concat();
        self.create_regular(name)?.write_all(&content)?;
        win32::set_attributes(&self.existing(name)?, FILE_ATTRIBUTE_SYSTEM)
    }

    fn read_link(&self, name: &[u8]) -> io::Result<Name> {
        let path = self.existing(name)?;
        let metadata = fs::symlink_metadata(&path)?;
        if !metadata.is_symlink() {
            return Ok(stood_for(&path, &metadata)?.ok_or(ErrorKind::NotFound)?);
        }
        let target = fs::read_link(path)?.into_os_string().into_encoded_bytes();
        let forward = |byte| if byte == b'\\' { b'/' } else { byte };
        Ok(target.into_iter().map(forward).collect())
    }

    fn rename(&self, from: &[u8], to: &[u8]) -> io::Result<()> {
        self.take(&self.existing(from)?, to, 0).map(drop)
    }

    fn remove_file(&self, name: &[u8]) -> io::Result<()> {
        let path = self.existing(name)?;
        match fs::symlink_metadata(&path)? {
            directory if directory.is_dir() => Err(ErrorKind::IsADirectory.into()),
            link if link.file_attributes() & FILE_ATTRIBUTE_DIRECTORY != 0 => {
                self.remove_directory(name)
            }
            _ => forcing(&path, || fs::remove_file(&path)),
        }
    }

    fn remove_directory(&self, name: &[u8]) -> io::Result<()> {
        let path = self.existing(name)?;
        forcing(&path, || fs::remove_dir(&path))
    }

    fn set_mode(&self, name: &[u8], mode: u32) -> io::Result<()> {
        files::set_mode(&self.existing(name)?, mode)
    }

    fn set_modified(&self, name: &[u8], time: Time) -> io::Result<()> {
        win32::set_modified(
            &open_entry(&self.existing(name)?, FILE_WRITE_ATTRIBUTES)?,
            time,
        )
    }

    fn sync(&self) -> io::Result<()> {
        files::sync_directory(&self.0)
    }

    fn sync_everything(&self, name: &[u8]) -> io::Result<()> {
        files::sync_tree(&self.existing(name)?)?;
        self.sync()
    }
}

/// A lock, such as SQLite's on its `-shm` file, keeps reads out but not a mapping.
fn read_mapped(file: &fs::File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    let left = file.metadata()?.len().saturating_sub(offset);
    let len = left.min(buffer.len() as u64) as usize;
    if len > 0 {
        let map = memmap2::MmapOptions::new()
            .offset(offset)
            .len(len)
            .map_raw_read_only(file)?;
        // SAFETY: both have `len` bytes, and Windows lets nobody shorten a mapped file.
        unsafe {
            map.as_ptr()
                .copy_to_nonoverlapping(buffer.as_mut_ptr(), len)
        };
    }
    Ok(len)
}

impl File for fs::File {
    fn stat(&self) -> io::Result<Stat> {
        describe(self, &self.metadata()?)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        traits::fill(buffer, offset, |part, at| match self.seek_read(part, at) {
            Err(error) if is_among(&error, &[ERROR_LOCK_VIOLATION]) => read_mapped(self, part, at),
            read => read,
        })
    }

    fn allow_holes(&self) {
        let _ = win32::make_sparse(self);
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut written = 0;
        while written < bytes.len() {
            match self.seek_write(&bytes[written..], offset + written as u64)? {
                0 => return Err(ErrorKind::WriteZero.into()),
                count => written += count,
            }
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.set_len(len)
    }

    fn set_mode(&self, mode: u32) -> io::Result<()> {
        files::set_file_mode(self, mode)
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<Range<u64>>> {
        let rest = offset..self.metadata()?.len();
        if rest.is_empty() {
            return Ok(None);
        }
        // Some file systems do not tell.
        Ok(win32::first_data(self, rest.clone()).unwrap_or(Some(rest)))
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}
