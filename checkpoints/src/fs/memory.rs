//! A file system in memory, which can fail, fill up and lose power. It has no holes and no
//! permissions, and its clock is as coarse as its owner makes it.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use onelane_platform::fs::{File, Folder, Grain, Kind, Stat};
use parking_lot::Mutex;

use crate::format::{Name, Time, is_name};

const ROOT: u64 = 0;

/// Is asked before each call whether that fails, and told whether it needs room.
pub type Trouble = Box<dyn Fn(bool) -> io::Result<()> + Send + Sync>;

#[derive(Clone, Default)]
struct Body {
    /// A file's bytes, or a link's target.
    bytes: Arc<Vec<u8>>,
    names: BTreeMap<Name, u64>,
}

#[derive(Clone)]
struct Inode {
    stat: Stat,
    now: Body,
    synced: Body,
}

/// All that a [`Memory`] holds.
#[derive(Clone)]
pub struct Snapshot(Vec<Inode>);

impl Default for Snapshot {
    fn default() -> Self {
        let mut empty = Self(Vec::new());
        empty.add(Kind::Directory, 0o755, Time::default());
        empty
    }
}

impl Snapshot {
    fn add(&mut self, kind: Kind, mode: u32, time: Time) -> u64 {
        let inode = self.0.len() as u64;
        self.0.push(Inode {
            stat: Stat {
                kind,
                mode,
                size: 0,
                allocated: 0,
                modified: time,
                changed: time,
                links: 1,
                inode,
                grain: Grain::EXACT,
            },
            now: Body::default(),
            synced: Body::default(),
        });
        inode
    }

    fn at(&mut self, inode: u64) -> &mut Inode {
        &mut self.0[inode as usize]
    }

    fn stat(&mut self, inode: u64) -> Stat {
        let Inode { stat, now, .. } = self.at(inode);
        let size = now.bytes.len() as u64;
        Stat {
            size,
            allocated: size,
            ..*stat
        }
    }

    fn find(&mut self, directory: u64, name: &[u8], kind: Option<Kind>) -> io::Result<u64> {
        let found = self.at(directory).now.names.get(name).copied();
        let fits = |inode: &u64| kind.is_none_or(|kind| self.at(*inode).stat.kind == kind);
        Ok(found.filter(fits).ok_or(ErrorKind::NotFound)?)
    }

    fn change(&mut self, inode: u64, time: Time) -> &mut Body {
        let inode = self.at(inode);
        (inode.stat.modified, inode.stat.changed) = (time, time);
        &mut inode.now
    }
}

struct Shared {
    inodes: Mutex<Snapshot>,
    clock: Box<dyn Fn() -> Time + Send + Sync>,
    trouble: Trouble,
}

/// A directory or a file of it. A new one is the root.
#[derive(Clone)]
pub struct Memory(Arc<Shared>, u64);

impl Memory {
    /// An empty file system.
    pub fn new(clock: impl Fn() -> Time + Send + Sync + 'static, trouble: Trouble) -> Self {
        let shared = Shared {
            inodes: Mutex::default(),
            clock: Box::new(clock),
            trouble,
        };
        Self(Arc::new(shared), ROOT)
    }

    /// A copy of all of it.
    pub fn snapshot(&self) -> Snapshot {
        self.0.inodes.lock().clone()
    }

    /// Puts such a copy back. Nothing that is open may be used again.
    pub fn replace(&self, snapshot: Snapshot) {
        *self.0.inodes.lock() = snapshot;
    }

    /// Loses or tears some of what was not synced. `choose` gives a number below its argument.
    pub fn lose_power(&self, mut choose: impl FnMut(usize) -> usize) {
        for Inode { now, synced, .. } in &mut self.0.inodes.lock().0 {
            let names = BTreeSet::from_iter(now.names.keys().chain(synced.names.keys()).cloned());
            for name in names {
                match (synced.names.get(&name), now.names.get(&name)) {
                    (old, new) if old == new || choose(2) == 0 => {}
                    (Some(old), _) => _ = now.names.insert(name, *old),
                    (None, _) => _ = now.names.remove(&name),
                }
            }
            if now.bytes != synced.bytes {
                let bytes = Arc::make_mut(&mut now.bytes);
                let same = bytes.iter().zip(&*synced.bytes).take_while(|(a, b)| a == b);
                let (same, len) = (same.count(), bytes.len());
                let (cut, zeros) = (same + choose(len - same + 1), choose(600));
                match choose(4) {
                    0 => bytes.clone_from(&synced.bytes),
                    1 => bytes.truncate(cut),
                    2 => bytes[cut..len.min(cut + zeros)].fill(0),
                    _ => {}
                }
            }
            synced.clone_from(now);
        }
    }

    /// Changes a file's bytes on the platter, as rot does.
    pub fn harm(&self, path: &[u8], harm: impl FnOnce(&mut Vec<u8>)) -> io::Result<()> {
        let inodes = &mut *self.0.inodes.lock();
        let mut names = path.split(|byte| *byte == b'/');
        let inode = names.try_fold(self.1, |inode, name| inodes.find(inode, name, None))?;
        let Inode { now, synced, .. } = inodes.at(inode);
        harm(Arc::make_mut(&mut now.bytes));
        synced.clone_from(now);
        Ok(())
    }

    fn call<T>(
        &self,
        needs_room: bool,
        call: impl FnOnce(&mut Snapshot, Time) -> io::Result<T>,
    ) -> io::Result<T> {
        (self.0.trouble)(needs_room)?;
        call(&mut self.0.inodes.lock(), (self.0.clock)())
    }

    fn create(&self, name: &[u8], kind: Kind, mode: u32, bytes: &[u8]) -> io::Result<Self> {
        assert!(is_name(name), "{name:?} is no name");
        self.call(true, |inodes, time| {
            if inodes.find(self.1, name, None).is_ok() {
                return Err(ErrorKind::AlreadyExists.into());
            }
            let inode = inodes.add(kind, mode, time);
            inodes.at(inode).now.bytes = bytes.to_vec().into();
            inodes.change(self.1, time).names.insert(name.into(), inode);
            Ok(Self(self.0.clone(), inode))
        })
    }

    fn remove(&self, name: &[u8], is_directory: bool) -> io::Result<()> {
        self.call(false, |inodes, time| {
            let inode = inodes.find(self.1, name, None)?;
            let Inode { stat, now, .. } = inodes.at(inode);
            match (stat.kind == Kind::Directory, is_directory) {
                (true, false) => return Err(ErrorKind::IsADirectory.into()),
                (false, true) => return Err(ErrorKind::NotADirectory.into()),
                _ if !now.names.is_empty() => return Err(ErrorKind::DirectoryNotEmpty.into()),
                _ => inodes.change(self.1, time).names.remove(name),
            };
            Ok(())
        })
    }

    fn amend(&self, name: Option<&[u8]>, amend: impl FnOnce(&mut Stat)) -> io::Result<()> {
        self.call(false, |inodes, time| {
            let inode = name.map_or(Ok(self.1), |name| inodes.find(self.1, name, None))?;
            let stat = &mut inodes.at(inode).stat;
            stat.changed = time;
            amend(stat);
            Ok(())
        })
    }

    fn save(&self) -> io::Result<()> {
        self.call(false, |inodes, _| {
            let Inode { now, synced, .. } = inodes.at(self.1);
            synced.clone_from(now);
            Ok(())
        })
    }
}

impl Folder for Memory {
    fn blocks(&self) -> bool {
        false
    }

    fn now(&self) -> Time {
        (self.0.clock)()
    }

    fn open(&self, path: &[u8]) -> io::Result<Box<dyn Folder>> {
        let names = path.split(|byte| *byte == b'/').filter(|n| !n.is_empty());
        let inode = self.call(false, |inodes, _| {
            let step = |inode, name| inodes.find(inode, name, Some(Kind::Directory));
            { names }.try_fold(self.1, step)
        })?;
        Ok(Box::new(Self(self.0.clone(), inode)))
    }

    fn list(&self) -> io::Result<Vec<(Name, Stat)>> {
        self.call(false, |inodes, _| {
            let names = inodes.at(self.1).now.names.clone().into_iter();
            Ok(names.map(|(name, at)| (name, inodes.stat(at))).collect())
        })
    }

    fn stat(&self, name: &[u8]) -> io::Result<Stat> {
        self.call(false, |inodes, _| {
            let inode = inodes.find(self.1, name, None)?;
            Ok(inodes.stat(inode))
        })
    }

    fn open_file(&self, name: &[u8]) -> io::Result<Box<dyn File>> {
        let find = |inodes: &mut Snapshot, _| inodes.find(self.1, name, Some(Kind::File));
        Ok(Box::new(Self(self.0.clone(), self.call(false, find)?)))
    }

    fn create_file(&self, name: &[u8], mode: u32) -> io::Result<Box<dyn File>> {
        Ok(Box::new(self.create(name, Kind::File, mode, &[])?))
    }

    fn create_directory(&self, name: &[u8]) -> io::Result<()> {
        self.create(name, Kind::Directory, 0o755, &[]).map(drop)
    }

    fn create_link(&self, name: &[u8], target: &[u8]) -> io::Result<()> {
        self.create(name, Kind::Link, 0o777, target).map(drop)
    }

    fn read_link(&self, name: &[u8]) -> io::Result<Name> {
        self.call(false, |inodes, _| {
            let inode = inodes.find(self.1, name, Some(Kind::Link))?;
            Ok(inodes.at(inode).now.bytes[..].into())
        })
    }

    fn rename(&self, from: &[u8], to: &[u8]) -> io::Result<()> {
        self.call(false, |inodes, time| {
            if inodes.find(self.1, to, Some(Kind::Directory)).is_ok() {
                return Err(ErrorKind::IsADirectory.into());
            }
            let inode = inodes.find(self.1, from, None)?;
            inodes.at(inode).stat.changed = time;
            let names = &mut inodes.change(self.1, time).names;
            names.remove(from);
            names.insert(to.into(), inode);
            Ok(())
        })
    }

    fn remove_file(&self, name: &[u8]) -> io::Result<()> {
        self.remove(name, false)
    }

    fn remove_directory(&self, name: &[u8]) -> io::Result<()> {
        self.remove(name, true)
    }

    fn set_mode(&self, name: &[u8], mode: u32) -> io::Result<()> {
        self.amend(Some(name), |stat| stat.mode = mode)
    }

    fn set_modified(&self, name: &[u8], time: Time) -> io::Result<()> {
        self.amend(Some(name), |stat| stat.modified = time)
    }

    fn sync(&self) -> io::Result<()> {
        self.save()
    }

    fn sync_everything(&self, _name: &[u8]) -> io::Result<()> {
        self.call(false, |inodes, _| {
            inodes
                .0
                .iter_mut()
                .for_each(|inode| inode.synced.clone_from(&inode.now));
            Ok(())
        })
    }
}

impl File for Memory {
    fn stat(&self) -> io::Result<Stat> {
        self.call(false, |inodes, _| Ok(inodes.stat(self.1)))
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.call(false, |inodes, _| {
            let bytes = inodes.at(self.1).now.bytes.get(offset as usize..);
            io::Read::read(&mut bytes.unwrap_or_default(), buffer)
        })
    }

    fn write_at(&self, new: &[u8], offset: u64) -> io::Result<()> {
        self.call(true, |inodes, time| {
            let bytes = Arc::make_mut(&mut inodes.change(self.1, time).bytes);
            let end = offset as usize + new.len();
            bytes.resize(end.max(bytes.len()), 0);
            bytes[offset as usize..end].copy_from_slice(new);
            Ok(())
        })
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.call(false, |inodes, time| {
            Arc::make_mut(&mut inodes.change(self.1, time).bytes).resize(len as usize, 0);
            Ok(())
        })
    }

    fn set_mode(&self, mode: u32) -> io::Result<()> {
        self.amend(None, |stat| stat.mode = mode)
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<Range<u64>>> {
        Ok(Some(offset..File::stat(self)?.size).filter(|data| !data.is_empty()))
    }

    fn sync(&self) -> io::Result<()> {
        self.save()
    }
}
