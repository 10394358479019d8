//! The sled engine. It adds three things that sled 0.34 lacks:
//!
//! - On Linux, sled's `flush` calls only `sync_file_range`, which does not survive a power cut, and
//!   it never syncs the files that hold large values. This engine syncs both itself.
//! - sled shows a batch before it is flushed. While one is in flight, readers see the values that
//!   it replaced.
//! - sled passes over damage in silence. Each batch keeps a sum of all records up to date, and an
//!   opening compares it with them. Only an opening reads the files and not the cache, so a check
//!   opens a copy of them.

use std::cell::Cell;
use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::{Bound, Range};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use bytes::Bytes;
use onelane_actors::storage::StorageError;
use onelane_platform::fs::{open_to_sync, sync_directory};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::engine::{
    Batch, CommitError, Disk, Engine, Order, Pace, Space, View, Visitor, is_passing, ordered,
    read_through,
};
use super::folders::{SCRATCH, copy, remove, size_of};
use super::repair::{batch_count, check_complete};

const CACHE: u64 = 32 << 20;
/// No record has a key that starts with zero.
const SUM_KEY: &[u8] = b"\0sum";

thread_local! {
    static VIEWS_HELD: Cell<usize> = const { Cell::new(0) };
}

pub struct SledEngine {
    path: PathBuf,
    disk: Disk,
    tree: sled::Db,
    log: File,
    synced_blobs: Mutex<HashSet<OsString>>,
    /// What the keys of the batch in flight held before it.
    replaced: RwLock<Batch>,
    sum: Mutex<u64>,
    is_kept: bool,
    /// The right to make a copy.
    copying: Mutex<()>,
}

impl SledEngine {
    /// Unless the sum `is_kept` by whatever has written to the store, it is only worked out.
    pub fn open(path: &Path, is_kept: bool) -> sled::Result<Self> {
        // sled's threads let go of its lock a moment after it is dropped.
        if let Ok(file) = File::open(path.join("db")) {
            file.lock()?;
        }
        let config = sled::Config::new().path(path).cache_capacity(CACHE);
        let engine = Self {
            path: path.to_owned(),
            disk: Disk::at(path),
            tree: config.open()?,
            log: open_to_sync(&path.join("db"))?,
            synced_blobs: Mutex::default(),
            replaced: RwLock::default(),
            sum: Mutex::default(),
            is_kept,
            copying: Mutex::default(),
        };
        engine.sync()?;
        open_to_sync(&path.join("conf"))?.sync_all()?;
        sync_directory(path)?;
        let stored = engine.tree.get(SUM_KEY)?;
        let mut records = engine.tree.range(&[1u8][..]..);
        let sum = records.try_fold(0, |sum, record| {
            record.map(|(key, value)| sum ^ digest(&key, &value))
        })?;
        if is_kept && stored.is_some_and(|stored| *stored != u64::to_le_bytes(sum)) {
            return Err(io::Error::new(
                ErrorKind::InvalidData,
                "its records are not those that were stored",
            )
            .into());
        }
        *engine.sum.lock() = sum;
        Ok(engine)
    }

    fn write(&self, batch: &Batch) -> sled::Result<()> {
        let (mut write, mut replaced) = (sled::Batch::default(), Batch::new());
        let sum = &mut *self.sum.lock();
        for (key, value) in batch {
            let old = self.tree.get(key)?.map(Bytes::from_owner);
            for value in old.iter().chain(value) {
                *sum ^= digest(key, value);
            }
            replaced.insert(key.clone(), old);
            match value {
                Some(value) => write.insert(&key[..], &value[..]),
                None => write.remove(&key[..]),
            }
        }
        write.insert(SUM_KEY, &sum.to_le_bytes());
        *self.replaced.write() = replaced;
        self.tree.apply_batch(write)?;
        self.sync()?;
        self.replaced.write().clear();
        Ok(())
    }

    /// What is wrong with a copy of the files. Unless writes are held up, it may be the copy's fault.
    fn check_copy(&self, holds_writes: bool) -> Option<String> {
        let (scratch, _turn) = (self.path.with_file_name(SCRATCH), self.copying.lock());
        let writes = holds_writes.then(|| self.sum.lock());
        let stored = batch_count(self).ok()?;
        let copied = remove(&scratch).and_then(|()| copy(&self.path, &scratch));
        drop(writes);
        let place = self.path.display().to_string();
        let open = || match Self::open(&scratch, self.is_kept) {
            Ok(copy) => check_complete(&copy, stored, &place)
                .err()
                .map(|damage| damage.to_string()),
            Err(sled::Error::Io(error)) if is_passing(&error) => None,
            Err(error) => Some(format!("{place} would not open again: {error}")),
        };
        let finding = copied.ok().and_then(|()| {
            catch_unwind(AssertUnwindSafe(open))
                .unwrap_or_else(|_| Some(format!("{place} would not open again")))
        });
        let _ = remove(&scratch);
        finding
    }

    fn sync(&self) -> sled::Result<()> {
        self.tree.flush()?;
        self.sync_new_blobs()?;
        Ok(self.log.sync_data()?)
    }

    fn sync_new_blobs(&self) -> io::Result<()> {
        let directory = self.path.join("blobs");
        let present: HashSet<OsString> = std::fs::read_dir(&directory)?
            .map(|entry| Ok(entry?.file_name()))
            .collect::<io::Result<_>>()?;
        let mut synced = self.synced_blobs.lock();
        for name in present.difference(&synced) {
            match open_to_sync(&directory.join(name)) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                blob => blob?.sync_data()?,
            }
        }
        if !present.is_subset(&synced) {
            sync_directory(&directory)?;
        }
        *synced = present;
        Ok(())
    }
}

#[async_trait]
impl Engine for SledEngine {
    fn view(&self) -> Result<Box<dyn View + '_>, StorageError> {
        // A waiting writer goes first, unless it waits for this very thread.
        let replaced = match VIEWS_HELD.replace(VIEWS_HELD.get() + 1) {
            0 => self.replaced.read(),
            _ => self.replaced.read_recursive(),
        };
        Ok(Box::new(SledView {
            tree: &self.tree,
            replaced,
        }))
    }

    // sled cannot go on after a failed write, whatever the cause.
    async fn commit(&self, batch: &Batch) -> Result<(), CommitError> {
        self.write(batch)
            .map_err(|error| CommitError::Failed(failure(error)))
    }

    fn space(&self) -> Space {
        self.disk.space()
    }

    fn check(&self, pace: Pace<'_>) -> Vec<String> {
        let mut is_stopped = false;
        let read = read_through(self, &mut |bytes| {
            is_stopped = !pace(bytes);
            !is_stopped
        });
        let has_room = size_of(&self.path).is_ok_and(|size| size < self.space().free / 2);
        if read.is_err() || is_stopped || !has_room {
            return Vec::from_iter(read.err());
        }
        // sled also rewrites its files by itself, so even the second copy may have been unlucky.
        let mut checks = [false, true, true].into_iter();
        Vec::from_iter(checks.try_fold(String::new(), |_, holds| self.check_copy(holds)))
    }
}

struct SledView<'a> {
    tree: &'a sled::Db,
    /// Holding this keeps the writer from beginning or ending a batch.
    replaced: RwLockReadGuard<'a, Batch>,
}

impl Drop for SledView<'_> {
    fn drop(&mut self) {
        VIEWS_HELD.set(VIEWS_HELD.get() - 1);
    }
}

impl View for SledView<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StorageError> {
        match self.replaced.get(key) {
            Some(value) => Ok(value.clone()),
            None => Ok(self.tree.get(key).map_err(failure)?.map(Bytes::from_owner)),
        }
    }

    fn scan(
        &self,
        range: Range<&[u8]>,
        order: Order,
        visit: Visitor<'_>,
    ) -> Result<(), StorageError> {
        let range = range.start.max(&[1][..]).min(range.end)..range.end;
        let bounds = (Bound::Included(range.start), Bound::Excluded(range.end));
        let old = self.replaced.range::<[u8], _>(bounds);
        let old = old.filter_map(|(key, value)| Some((key, value.as_ref()?)));
        let mut old = ordered(old, order).peekable();
        for item in ordered(self.tree.range(range), order) {
            let (key, value) = item.map_err(failure)?;
            let comes_first = |other: &[u8]| (other < &key[..]) == (order == Order::Ascending);
            if self.replaced.contains_key(&key[..]) {
                continue;
            }
            while let Some((key, value)) = old.next_if(|(key, _)| comes_first(key)) {
                if visit(key, value).is_break() {
                    return Ok(());
                }
            }
            if visit(&key, &value).is_break() {
                return Ok(());
            }
        }
        let _ = old.try_for_each(|(key, value)| visit(key, value));
        Ok(())
    }
}

fn digest(key: &[u8], value: &[u8]) -> u64 {
    xxh3_64_with_seed(value, xxh3_64(key))
}

fn failure(error: sled::Error) -> StorageError {
    StorageError(format!("sled: {error}"))
}
