//! The number of the last acknowledged batch, kept outside the engine.
//!
//! An engine that opens with fewer has lost something, whatever it says itself. The file is written
//! after each sync and never synced, so a power cut may leave it behind the engine, but never ahead.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use onelane_actors::storage::StorageError;
use onelane_platform::fs::File as _;
use xxhash_rust::xxh3::xxh3_64;

use super::engine::{Batch, CommitError, Engine, Pace, Space, View};
use super::keys;
use crate::codec;
use crate::protocol::Moment;

pub struct HighWater(File);

impl HighWater {
    pub fn open(path: &Path) -> io::Result<Self> {
        File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(path)
            .map(Self)
    }

    /// Zero if the file is new or damaged: it can only ever raise an alarm.
    pub fn get(&self) -> u64 {
        let mut words = [[0; 8]; 2];
        let _ = self.0.read_exact_at(words.as_flattened_mut(), 0);
        let [number, check] = words;
        if xxh3_64(&number).to_le_bytes() == check {
            u64::from_le_bytes(number)
        } else {
            0
        }
    }

    fn set(&self, batch: u64) -> io::Result<()> {
        let number = batch.to_le_bytes();
        self.0
            .write_at([number, xxh3_64(&number).to_le_bytes()].as_flattened(), 0)
    }

    /// For when the store is about to be replaced.
    pub fn reset(&self) -> io::Result<()> {
        self.set(0)?;
        self.0.sync_all()
    }

    /// `engine`, with this kept up to date.
    pub fn follow(self, engine: Arc<dyn Engine>) -> Arc<dyn Engine> {
        Arc::new(Followed {
            engine,
            high_water: self,
        })
    }
}

struct Followed {
    engine: Arc<dyn Engine>,
    high_water: HighWater,
}

#[async_trait]
impl Engine for Followed {
    async fn commit(&self, batch: &Batch) -> Result<(), CommitError> {
        self.engine.commit(batch).await?;
        if let Some(Some(moment)) = batch.get(keys::MOMENT)
            && let Ok(Moment { batch, .. }) = codec::decode(moment)
        {
            // The batch is stored, and a mark that stays behind is only less watchful.
            let _ = self.high_water.set(batch);
        }
        Ok(())
    }

    fn view(&self) -> Result<Box<dyn View + '_>, StorageError> {
        self.engine.view()
    }

    fn space(&self) -> Space {
        self.engine.space()
    }

    fn scratch(&self) -> u64 {
        self.engine.scratch()
    }

    fn reclaim(&self, garbage: u64) -> Result<bool, StorageError> {
        self.engine.reclaim(garbage)
    }

    fn wind_down(&self) -> Result<(), StorageError> {
        self.engine.wind_down()
    }

    fn check(&self, pace: Pace<'_>) -> Vec<String> {
        self.engine.check(pace)
    }
}
