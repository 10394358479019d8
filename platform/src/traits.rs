//! What onelane needs of a file system, so that a simulator can supply one in memory.

use std::io::{self, ErrorKind};
use std::ops::Range;

use serde::{Deserialize, Serialize};

/// A file's name, or a link's target: any bytes.
pub type Name = Box<[u8]>;

/// Seconds and nanoseconds since 1970. It is stored in checkpoints, so it never changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(pub i64, pub u32);

impl Time {
    /// From milliseconds since 1970.
    pub fn from_millis(millis: u64) -> Self {
        Self((millis / 1000) as i64, (millis % 1000) as u32 * 1_000_000)
    }

    /// In milliseconds since 1970.
    pub fn millis(self) -> i64 {
        let whole = self.0.saturating_mul(1000);
        whole.saturating_add(i64::from(self.1 / 1_000_000))
    }
}

/// What a name stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Link,
    /// A socket, a pipe or a device.
    Other,
}

/// What the file system says of a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    /// What it is.
    pub kind: Kind,
    /// Its permission bits.
    pub mode: u32,
    /// Its length.
    pub size: u64,
    /// The room that it takes. A file that takes less than its length may have holes.
    pub allocated: u64,
    /// When its contents changed. A program can set this.
    pub modified: Time,
    /// When anything about it changed. No program can set this.
    pub changed: Time,
    /// How many names it has.
    pub links: u64,
    /// Its number.
    pub inode: u64,
    /// How much of `mode` and `modified` the file system keeps.
    pub grain: Grain,
}

/// How much a file system keeps of what it is told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grain {
    /// The permission bits. It makes the others up.
    pub mode: u32,
    /// The nanoseconds that a time is rounded down to.
    pub nanos: u32,
}

impl Grain {
    /// All of it.
    pub const EXACT: Self = Self {
        mode: u32::MAX,
        nanos: 1,
    };
}

impl Stat {
    /// With what the file system has dropped of the `mode` and the time that it was given.
    pub fn recalling(mut self, mode: u32, modified: Time) -> Self {
        self.mode = self.mode & self.grain.mode | mode & !self.grain.mode;
        if self.modified == Time(modified.0, modified.1 - modified.1 % self.grain.nanos) {
            self.modified = modified;
        }
        self
    }
}

/// An open directory. But for `enter`, no call follows a link that it names, or leads out of it.
pub trait Folder: Send + Sync {
    /// Whether its calls may take real time. If not, they are made on the caller's thread alone.
    fn blocks(&self) -> bool;
    /// The time that a change would be stamped with now, or a little later.
    fn now(&self) -> Time;
    /// The directory at `path`, of any length. The empty path is this one.
    fn open(&self, path: &[u8]) -> io::Result<Box<dyn Folder>>;
    /// The directory `name`, which its owner has put there and may be a link to another disk.
    fn enter(&self, name: &[u8]) -> io::Result<Box<dyn Folder>> {
        self.open(name)
    }
    /// All that it holds, in any order.
    fn list(&self) -> io::Result<Vec<(Name, Stat)>>;
    /// What `name` is.
    fn stat(&self, name: &[u8]) -> io::Result<Stat>;
    /// Opens a file to read it.
    fn open_file(&self, name: &[u8]) -> io::Result<Box<dyn File>>;
    /// Has the bytes of a file that this process did not write survive a power cut.
    fn sync_file(&self, name: &[u8]) -> io::Result<()> {
        self.open_file(name)?.sync()
    }
    /// Makes a file that does not exist, to read and write it.
    fn create_file(&self, name: &[u8], mode: u32) -> io::Result<Box<dyn File>>;
    /// Makes a directory.
    fn create_directory(&self, name: &[u8]) -> io::Result<()>;
    /// Makes a symbolic link.
    fn create_link(&self, name: &[u8], target: &[u8]) -> io::Result<()>;
    /// A symbolic link's target.
    fn read_link(&self, name: &[u8]) -> io::Result<Name>;
    /// Replaces `to`, which is no directory.
    fn rename(&self, from: &[u8], to: &[u8]) -> io::Result<()>;
    /// Removes anything but a directory.
    fn remove_file(&self, name: &[u8]) -> io::Result<()>;
    /// Removes an empty directory.
    fn remove_directory(&self, name: &[u8]) -> io::Result<()>;
    /// Sets permission bits.
    fn set_mode(&self, name: &[u8], mode: u32) -> io::Result<()>;
    /// Sets a modification time.
    fn set_modified(&self, name: &[u8], time: Time) -> io::Result<()>;
    /// Has its names survive a power cut.
    fn sync(&self) -> io::Result<()>;
    /// Has the directory `name`, with all that is in it at any depth, survive a power cut.
    fn sync_everything(&self, name: &[u8]) -> io::Result<()>;
}

/// An open file.
pub trait File: Send + Sync {
    /// What it is now.
    fn stat(&self) -> io::Result<Stat>;
    /// Fills `buffer`, unless the file ends first. Returns how much was read.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    /// Fills `buffer`, or fails.
    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        match self.read_at(buffer, offset)? == buffer.len() {
            true => Ok(()),
            false => Err(ErrorKind::UnexpectedEof.into()),
        }
    }
    /// Call before leaving holes in it, which would otherwise take room on some systems.
    fn allow_holes(&self) {}
    /// Writes all of `bytes`.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    /// Cuts it, or adds a hole.
    fn set_len(&self, len: u64) -> io::Result<()>;
    /// Sets its permission bits.
    fn set_mode(&self, mode: u32) -> io::Result<()>;
    /// The first stretch from `offset` on that is no hole.
    fn next_data(&self, offset: u64) -> io::Result<Option<Range<u64>>>;
    /// Has its bytes survive a power cut. It must have been opened for writing.
    fn sync(&self) -> io::Result<()>;
}

/// Fills `buffer` by calls of `read`, unless the file ends first. Returns how much was read.
pub fn fill(
    buffer: &mut [u8],
    offset: u64,
    read: impl Fn(&mut [u8], u64) -> io::Result<usize>,
) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        match read(&mut buffer[filled..], offset + filled as u64) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(filled)
}

/// By the system's clock.
pub fn now() -> Time {
    #[expect(clippy::disallowed_methods, reason = "the simulator has its own files")]
    let since = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    Time(since.as_secs() as i64, since.subsec_nanos())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_a_file_system_drops_is_recalled() {
        let seen = |mode, nanos, grain| Stat {
            kind: Kind::File,
            mode,
            size: 0,
            allocated: 0,
            modified: Time(7, nanos),
            changed: Time::default(),
            links: 1,
            inode: 1,
            grain,
        };
        let recall = |stat: Stat| {
            let stat = stat.recalling(0o750, Time(7, 199));
            (stat.mode, stat.modified.1)
        };
        let coarse = Grain {
            mode: 0o200,
            nanos: 100,
        };
        assert_eq!(recall(seen(0o644, 100, coarse)), (0o750, 199));
        assert_eq!(recall(seen(0o444, 200, coarse)), (0o550, 200));
        assert_eq!(recall(seen(0o644, 100, Grain::EXACT)), (0o644, 100));
    }
}
