//! The real file system. cap-std resolves every path of more than one name.

use std::ffi::OsStr;
use std::fs;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;

use cap_std::fs::{Dir, OpenOptions, OpenOptionsExt, Permissions};
use rustix::fs::{AtFlags, FileType, Mode, OFlags, SeekFrom, Timespec, Timestamps, UTIME_OMIT};
use rustix::io::Errno;

use super::files::sync_file_system;
use crate::traits::{self, File, Folder, Grain, Kind, Name, Stat, Time};

/// A longer path is opened in steps. macOS takes no more than 1,024 bytes.
const STEP: usize = 1000;
const BLOCK: u64 = 512;

/// A directory on a disk.
pub struct DiskFolder(Dir);

impl DiskFolder {
    /// Opens one that exists.
    pub fn new(path: &Path) -> io::Result<Self> {
        Ok(Self(Dir::from_std_file(fs::File::open(path)?)))
    }

    fn step(&self, path: &[u8]) -> io::Result<Self> {
        let mut options = OpenOptions::new();
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW;
        options.read(true).custom_flags(flags.bits() as i32);
        let path = if path.is_empty() { b"." } else { path };
        let opened = self.0.open_with(OsStr::from_bytes(path), &options)?;
        Ok(Self(Dir::from_std_file(opened.into_std())))
    }

    fn file(&self, name: &[u8], flags: OFlags, mode: u32) -> io::Result<Box<dyn File>> {
        let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let opened = rustix::fs::openat(&self.0, name, flags, Mode::from_raw_mode(mode as _))?;
        Ok(Box::new(fs::File::from(opened)))
    }
}

#[allow(
    clippy::unnecessary_cast,
    reason = "the types differ between platforms"
)]
fn describe(stat: rustix::fs::Stat) -> Stat {
    Stat {
        kind: match FileType::from_raw_mode(stat.st_mode) {
            FileType::RegularFile => Kind::File,
            FileType::Directory => Kind::Directory,
            FileType::Symlink => Kind::Link,
            _ => Kind::Other,
        },
        mode: stat.st_mode as u32 & 0o7777,
        size: stat.st_size as u64,
        allocated: stat.st_blocks as u64 * BLOCK,
        modified: Time(stat.st_mtime as i64, stat.st_mtime_nsec as u32),
        changed: Time(stat.st_ctime as i64, stat.st_ctime_nsec as u32),
        links: stat.st_nlink as u64,
        inode: stat.st_ino as u64,
        grain: Grain::EXACT,
    }
}

impl Folder for DiskFolder {
    fn blocks(&self) -> bool {
        true
    }

    fn now(&self) -> Time {
        traits::now()
    }

    fn open(&self, mut path: &[u8]) -> io::Result<Box<dyn Folder>> {
        let mut reached = None;
        while path.len() > STEP
            && let Some(end) = path[..STEP].iter().rposition(|byte| *byte == b'/')
        {
            reached = Some(reached.as_ref().unwrap_or(self).step(&path[..end])?);
            path = &path[end + 1..];
        }
        Ok(Box::new(reached.as_ref().unwrap_or(self).step(path)?))
    }

    fn enter(&self, name: &[u8]) -> io::Result<Box<dyn Folder>> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let opened = rustix::fs::openat(&self.0, name, flags, Mode::empty())?;
        Ok(Box::new(Self(Dir::from_std_file(opened.into()))))
    }

    fn list(&self) -> io::Result<Vec<(Name, Stat)>> {
        let mut listed = Vec::new();
        for entry in rustix::fs::Dir::read_from(&self.0)? {
            let entry = entry?;
            let name = entry.file_name();
            if matches!(name.to_bytes(), b"." | b"..") {
                continue;
            }
            match rustix::fs::statat(&self.0, name, AtFlags::SYMLINK_NOFOLLOW) {
                Err(Errno::NOENT) => {}
                stat => listed.push((name.to_bytes().into(), describe(stat?))),
            }
        }
        Ok(listed)
    }

    fn stat(&self, name: &[u8]) -> io::Result<Stat> {
        let stat = rustix::fs::statat(&self.0, name, AtFlags::SYMLINK_NOFOLLOW)?;
        Ok(describe(stat))
    }

    fn open_file(&self, name: &[u8]) -> io::Result<Box<dyn File>> {
        // It may have become a named pipe, whose opening would wait for ever.
        self.file(name, OFlags::RDONLY | OFlags::NONBLOCK, 0)
    }

    fn create_file(&self, name: &[u8], mode: u32) -> io::Result<Box<dyn File>> {
        self.file(name, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL, mode)
    }

    fn create_directory(&self, name: &[u8]) -> io::Result<()> {
        Ok(rustix::fs::mkdirat(&self.0, name, Mode::from(0o777))?)
    }

    fn create_link(&self, name: &[u8], target: &[u8]) -> io::Result<()> {
        Ok(rustix::fs::symlinkat(target, &self.0, name)?)
    }

    fn read_link(&self, name: &[u8]) -> io::Result<Name> {
        match rustix::fs::readlinkat(&self.0, name, Vec::new()) {
            Err(Errno::INVAL) => Err(ErrorKind::NotFound.into()),
            target => Ok(target?.into_bytes().into()),
        }
    }

    fn rename(&self, from: &[u8], to: &[u8]) -> io::Result<()> {
        Ok(rustix::fs::renameat(&self.0, from, &self.0, to)?)
    }

    fn remove_file(&self, name: &[u8]) -> io::Result<()> {
        Ok(rustix::fs::unlinkat(&self.0, name, AtFlags::empty())?)
    }

    fn remove_directory(&self, name: &[u8]) -> io::Result<()> {
        Ok(rustix::fs::unlinkat(&self.0, name, AtFlags::REMOVEDIR)?)
    }

    fn set_mode(&self, name: &[u8], mode: u32) -> io::Result<()> {
        let mode = Permissions::from_std(fs::Permissions::from_mode(mode));
        self.0.set_permissions(OsStr::from_bytes(name), mode)
    }

    fn set_modified(&self, name: &[u8], time: Time) -> io::Result<()> {
        let times = Timestamps {
            last_access: Timespec {
                tv_sec: 0,
                tv_nsec: UTIME_OMIT,
            },
            last_modification: Timespec {
                tv_sec: time.0,
                tv_nsec: time.1 as _,
            },
        };
        let flags = AtFlags::SYMLINK_NOFOLLOW;
        Ok(rustix::fs::utimensat(&self.0, name, &times, flags)?)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(rustix::fs::fsync(&self.0)?)
    }

    fn sync_everything(&self, _name: &[u8]) -> io::Result<()> {
        sync_file_system(&self.0)
    }
}

impl File for fs::File {
    fn stat(&self) -> io::Result<Stat> {
        Ok(describe(rustix::fs::fstat(self)?))
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        traits::fill(buffer, offset, |part, at| FileExt::read_at(self, part, at))
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.set_len(len)
    }

    fn set_mode(&self, mode: u32) -> io::Result<()> {
        self.set_permissions(fs::Permissions::from_mode(mode))
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<Range<u64>>> {
        let seek = |to| rustix::fs::seek(self, to);
        let data = seek(SeekFrom::Data(offset));
        match data.and_then(|start| Ok(start..seek(SeekFrom::Hole(start))?)) {
            Err(Errno::NXIO) => Ok(None),
            // This file system does not tell.
            Err(Errno::INVAL) => Ok(Some(offset..u64::MAX)),
            data => Ok(Some(data?)),
        }
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}
