//! The narrow interface to a storage engine: ordered keys, consistent views, synced batches.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};
use std::path::{Path, PathBuf};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use onelane_actors::storage::StorageError;
pub use onelane_platform::errors::is_passing;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::keys;

/// Keys with their new values; `None` deletes.
pub type Batch = BTreeMap<Vec<u8>, Option<Bytes>>;
/// Sees one key and value of a scan, and says whether to go on.
pub type Visitor<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> ControlFlow<()>;

/// Is told how many more bytes a check has read, may pause, and says whether to go on.
pub type Pace<'a> = &'a mut dyn FnMut(u64) -> bool;

/// Which way a scan runs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    /// From the lowest key.
    Ascending,
    /// From the highest key.
    Descending,
}

/// Why a batch was not stored.
#[derive(Debug, thiserror::Error)]
pub enum CommitError {
    /// The disk is full. The same batch may be committed again once there is room.
    #[error("the disk is full")]
    Full,
    /// The engine cannot be trusted with more writes.
    #[error(transparent)]
    Failed(StorageError),
}

/// The room on a disk, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Space {
    /// What is left.
    pub free: u64,
    /// The size of the whole.
    pub total: u64,
}

/// An ordered key-value store with one writer.
#[async_trait]
pub trait Engine: Send + Sync + 'static {
    /// A view of whole, synced batches only, which does not change while it is held. It may hold
    /// up the writer, so it must be dropped soon. A thread may hold several.
    fn view(&self) -> Result<Box<dyn View + '_>, StorageError>;

    /// Stores `batch` atomically, and returns once it would survive a power cut.
    async fn commit(&self, batch: &Batch) -> Result<(), CommitError>;

    /// The room on the engine's disk.
    fn space(&self) -> Space;

    /// How much of that room the engine may need for a while, to tidy up what it holds.
    fn scratch(&self) -> u64 {
        0
    }

    /// Whether calls block their thread. If so, commits and long reads get threads of their own.
    fn blocks(&self) -> bool {
        true
    }

    /// About `garbage` bytes have been deleted: gives their space back, if that is worth the work.
    /// Returns whether it did.
    fn reclaim(&self, _garbage: u64) -> Result<bool, StorageError> {
        Ok(true)
    }

    /// Nothing more will be committed: does now what would make the next start slow.
    fn wind_down(&self) -> Result<(), StorageError> {
        Ok(())
    }

    /// Reads all that is stored, and describes what is damaged. Writes may go on meanwhile.
    fn check(&self, pace: Pace<'_>) -> Vec<String> {
        Vec::from_iter(read_through(self, pace).err())
    }
}

/// [`is_passing`] for an error of which only the text is left.
fn reads_as_passing(error: &StorageError) -> bool {
    let code = error
        .0
        .rsplit_once("(os error ")
        .and_then(|(_, rest)| rest.split_once(')')?.0.parse().ok());
    code.is_some_and(|code| is_passing(&std::io::Error::from_raw_os_error(code)))
}

/// Checks an engine by reading every key, a few for each view.
pub(super) fn read_through(engine: &(impl Engine + ?Sized), pace: Pace<'_>) -> Result<(), String> {
    const PAGE_BYTES: u64 = 256 << 10;
    const TRIES: usize = 4;
    let mut from = Vec::new();
    loop {
        let (mut bytes, mut next) = (0, None);
        let mut read = || {
            engine.view()?.scan(
                &from[..]..&[u8::MAX],
                Order::Ascending,
                &mut |key, value| {
                    bytes += (key.len() + value.len()) as u64;
                    next = (bytes >= PAGE_BYTES).then(|| keys::successor(key));
                    next.as_ref()
                        .map_or(ControlFlow::Continue(()), |_| ControlFlow::Break(()))
                },
            )
        };
        // Only what keeps failing is damage.
        match (1..TRIES).fold(read(), |outcome, _| outcome.or_else(|_| read())) {
            Err(error) if reads_as_passing(&error) => return Ok(()),
            outcome => {
                outcome.map_err(|error| format!("its records cannot all be read: {error}"))?
            }
        }
        match pace(bytes).then_some(next).flatten() {
            Some(next) => from = next,
            None => return Ok(()),
        }
    }
}

/// The contents of an [`Engine`] at one moment.
pub trait View {
    /// The value under `key`.
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StorageError>;

    /// Shows `visit` the keys in `range`, which is not empty, until it has seen enough.
    fn scan(
        &self,
        range: Range<&[u8]>,
        order: Order,
        visit: Visitor<'_>,
    ) -> Result<(), StorageError>;
}

/// Measures the file system that holds a store.
pub(super) struct Disk {
    path: PathBuf,
    /// The last measurement that found plenty, and until when it will do.
    plenty: Mutex<Option<(Space, Instant)>>,
}

impl Disk {
    /// No disk fills this much in that long.
    const PLENTY: u64 = 4 << 30;
    const GOOD_FOR: Duration = Duration::from_millis(20);

    pub fn at(path: &Path) -> Self {
        Self {
            path: path.to_owned(),
            plenty: Mutex::default(),
        }
    }

    /// One that cannot say is taken to have room.
    pub fn space(&self) -> Space {
        let now = Instant::now();
        if let Some((space, until)) = *self.plenty.lock()
            && now < until
        {
            return space;
        }
        let (free, total) = onelane_platform::fs::space(&self.path).unwrap_or((u64::MAX, u64::MAX));
        let space = Space { free, total };
        *self.plenty.lock() = (space.free > Self::PLENTY).then_some((space, now + Self::GOOD_FOR));
        space
    }
}

/// `items` in the given order.
pub(super) fn ordered<'a, T>(
    items: impl DoubleEndedIterator<Item = T> + 'a,
    order: Order,
) -> Box<dyn Iterator<Item = T> + 'a> {
    match order {
        Order::Ascending => Box::new(items),
        Order::Descending => Box::new(items.rev()),
    }
}
