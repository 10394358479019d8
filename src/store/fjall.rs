//! The default engine: one fjall keyspace, with an `fdatasync` of its journal for each batch.

use std::io::{self, ErrorKind, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use fjall::{
    AbstractTree, Database, Keyspace, KeyspaceCreateOptions, PersistMode, Readable, Snapshot,
};
use onelane_actors::storage::StorageError;
use parking_lot::{MappedRwLockReadGuard, RwLock, RwLockReadGuard};

use super::engine::{Batch, CommitError, Disk, Engine, Order, Pace, Space, View, Visitor, ordered};
use super::repair::batch_count;
use super::{fjall_files, journal};

const CACHE: u64 = 32 << 20;
const MEMTABLE: u64 = 32 << 20;
/// fjall's smallest. The journal is replayed at start-up, so less is quicker.
const JOURNAL: u64 = 64 << 20;
/// A journal that is longer than this is emptied when the node stops.
const QUICK_TO_REPLAY: u64 = 4 << 20;
/// Less garbage than this, or than a quarter of the store, is left to ordinary compaction.
const MIN_GARBAGE: u64 = 4 << 20;
/// Written to make a memtable worth rotating. No record has a key that starts with zero.
const NUDGE_KEY: [u8; 1] = [0];
static PROBE: [u8; 1 << 20] = [0; _];

pub struct FjallEngine {
    path: PathBuf,
    disk: Disk,
    /// `None` only if reopening has failed.
    open: RwLock<Option<Open>>,
    /// fjall refuses all writes after one has failed, until it is opened again.
    must_reopen: AtomicBool,
}

struct Open {
    records: Keyspace,
    database: Database,
}

impl Open {
    fn at(path: &Path) -> fjall::Result<Self> {
        let database = Database::builder(path)
            .cache_size(CACHE)
            .max_journaling_size(JOURNAL)
            .open()?;
        let options = || KeyspaceCreateOptions::default().max_memtable_size(MEMTABLE);
        let records = database.keyspace("records", options)?;
        // A killed process leaves writes in the page cache. They are about to be shown.
        database.persist(PersistMode::SyncData)?;
        Ok(Self { records, database })
    }

    /// Writes the memtable out. fjall also deletes replaced tables at this point.
    fn flush(&self) -> fjall::Result<()> {
        self.records.remove(NUDGE_KEY)?;
        self.records.rotate_memtable()?;
        while self.records.sealed_memtable_count() > 0 {
            std::thread::sleep(Duration::from_millis(10));
            // Fails, and so ends the wait, if the flush did.
            self.database.persist(PersistMode::Buffer)?;
        }
        Ok(())
    }

    /// Leaves the files as they are just after fjall has begun a new journal, which it does itself
    /// only every 64 MB. It goes on with the old file, so no write may follow.
    fn empty_journal(&self, path: &Path) -> fjall::Result<()> {
        self.flush()?;
        // The flush may have sealed a journal, which must go before the one after it does.
        for _ in 0..100 {
            if self.database.journal_count() == 1 {
                return Ok(journal::start_anew(path)?);
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }
}

impl FjallEngine {
    pub fn open(path: &Path) -> fjall::Result<Self> {
        Ok(Self {
            path: path.to_owned(),
            disk: Disk::at(path),
            open: RwLock::new(Some(Open::at(path)?)),
            must_reopen: AtomicBool::new(false),
        })
    }

    fn current(&self) -> Result<MappedRwLockReadGuard<'_, Open>, StorageError> {
        RwLockReadGuard::try_map(self.open.read_recursive(), Option::as_ref)
            .map_err(|_| StorageError("the store is closed until its disk has room".to_owned()))
    }

    /// Asks the disk itself why writes fail.
    fn probe(&self) -> io::Result<()> {
        let mut file = tempfile::tempfile_in(&self.path)?;
        file.write_all(&PROBE)?;
        file.sync_data()
    }

    fn write(&self, batch: &Batch) -> fjall::Result<()> {
        if self.must_reopen.load(Ordering::Relaxed) {
            let mut open = self.open.write();
            *open = None;
            *open = Some(Open::at(&self.path)?);
            self.must_reopen.store(false, Ordering::Relaxed);
        }
        let open = self.current().map_err(|_| fjall::Error::Poisoned)?;
        let mut write = open
            .database
            .batch()
            .durability(Some(PersistMode::SyncData));
        for (key, value) in batch {
            match value {
                Some(value) => write.insert(&open.records, &key[..], &value[..]),
                None => write.remove(&open.records, &key[..]),
            }
        }
        write.commit()
    }
}

#[async_trait]
impl Engine for FjallEngine {
    fn view(&self) -> Result<Box<dyn View + '_>, StorageError> {
        let open = self.current()?;
        let snapshot = open.database.snapshot();
        Ok(Box::new(FjallView { snapshot, open }))
    }

    async fn commit(&self, batch: &Batch) -> Result<(), CommitError> {
        let Err(error) = self.write(batch) else {
            return Ok(());
        };
        // `Poisoned` means that a write, a flush or a compaction failed, and fjall does not say why.
        let is_unexplained = matches!(error, fjall::Error::Poisoned);
        let probed = is_unexplained.then(|| self.probe().err()).flatten();
        let needed = self.scratch()
            + batch
                .values()
                .flatten()
                .map(|value| value.len() as u64)
                .sum::<u64>();
        let error = probed.map_or(error, fjall::Error::Io);
        if is_out_of_space(&error)
            || (is_unexplained && self.space().free < needed + PROBE.len() as u64)
        {
            self.must_reopen.store(true, Ordering::Relaxed);
            return Err(CommitError::Full);
        }
        Err(CommitError::Failed(StorageError(match error {
            fjall::Error::Poisoned => format!(
                "an I/O error in {}, on a disk that is not full",
                self.path.display()
            ),
            error => format!(
                "cannot write in {}: {}",
                self.path.display(),
                failure(error)
            ),
        })))
    }

    fn check(&self, pace: Pace<'_>) -> Vec<String> {
        let acknowledged = match batch_count(self) {
            Ok(count) => count,
            Err(_) if self.must_reopen.load(Ordering::Relaxed) => return Vec::new(),
            Err(error) => return vec![fjall_files::unreadable(&self.path, &error)],
        };
        let mut found = match fjall_files::inspect(&self.path, acknowledged, false, pace) {
            Ok((found, _)) => found,
            Err(error) if super::engine::is_passing(&error) => Vec::new(),
            Err(error) => vec![fjall_files::unreadable(&self.path, &error)],
        };
        // Memory still has what the journal has lost.
        if !found.is_empty()
            && let Ok(open) = self.current()
        {
            let _ = open.flush();
        }
        // Holding the version keeps compaction from deleting its tables.
        let version = self
            .current()
            .map(|open| open.records.tree.current_version());
        for table in version.iter().flat_map(|version| version.iter_tables()) {
            let fault = fjall_files::inspect_table(&table.path, table.checksum().into_u128(), pace);
            // That does not hold once the engine has been opened again.
            let is_in_use = || {
                self.current().is_ok_and(|open| {
                    let version = open.records.tree.current_version();
                    version.iter_tables().any(|other| other.path == table.path)
                })
            };
            found.extend(fault.filter(|_| table.path.exists() || is_in_use()));
        }
        found
    }

    fn wind_down(&self) -> Result<(), StorageError> {
        let (open, length) = (self.current()?, journal::length(&self.path));
        let has_room =
            self.space().free > self.scratch() && !self.must_reopen.load(Ordering::Relaxed);
        if has_room && length.is_ok_and(|length| length > QUICK_TO_REPLAY) {
            open.empty_journal(&self.path).map_err(failure)?;
        }
        Ok(())
    }

    fn space(&self) -> Space {
        self.disk.space()
    }

    // Compaction writes data again before it frees any. One that meets a full disk keeps what it
    // has written, and then not even a deletion can be stored.
    fn scratch(&self) -> u64 {
        let size = |open: MappedRwLockReadGuard<'_, Open>| {
            open.records.disk_space() + 2 * open.database.write_buffer_size()
        };
        self.current().map_or(0, size)
    }

    fn reclaim(&self, garbage: u64) -> Result<bool, StorageError> {
        let open = self.current()?;
        let size = open.records.disk_space();
        // Compaction writes the live data again before it frees anything.
        let needed = size.saturating_sub(garbage) + open.database.write_buffer_size();
        if garbage < MIN_GARBAGE.max(size / 4) || self.space().free < needed {
            return Ok(false);
        }
        open.flush()
            .and_then(|()| open.records.major_compact())
            .and_then(|()| open.flush())
            .map_err(failure)?;
        Ok(true)
    }
}

struct FjallView<'a> {
    snapshot: Snapshot,
    open: MappedRwLockReadGuard<'a, Open>,
}

impl View for FjallView<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StorageError> {
        let value = self.snapshot.get(&self.open.records, key);
        Ok(value.map_err(failure)?.map(Bytes::from_owner))
    }

    fn scan(
        &self,
        range: Range<&[u8]>,
        order: Order,
        visit: Visitor<'_>,
    ) -> Result<(), StorageError> {
        for item in ordered(self.snapshot.range(&self.open.records, range), order) {
            let (key, value) = item.into_inner().map_err(failure)?;
            if visit(&key, &value).is_break() {
                break;
            }
        }
        Ok(())
    }
}

fn is_out_of_space(error: &fjall::Error) -> bool {
    let first: &(dyn std::error::Error + 'static) = error;
    std::iter::successors(Some(first), |error| error.source())
        .filter_map(|error| error.downcast_ref::<std::io::Error>())
        .any(|io| matches!(io.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded))
}

fn failure(error: fjall::Error) -> StorageError {
    let first: &(dyn std::error::Error + 'static) = &error;
    let deepest = std::iter::successors(Some(first), |error| error.source()).last();
    StorageError(deepest.unwrap_or(first).to_string())
}
