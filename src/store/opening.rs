//! Opens the engine in a data directory, if it is whole, and replaces it with a salvage if not.
//!
//! Whatever is damaged is left as it was found, or moved aside whole.

use std::fs::{self, File};
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use onelane_platform::fs::{rename, sync_directory, sync_tree};

use super::engine::{Disk, Engine, is_passing};
use super::fjall::FjallEngine;
use super::fjall_files;
use super::folders::{SCRATCH, copy, remove, size_of};
use super::high_water::HighWater;
use super::journal;
use super::repair::{Damage, check_complete};
use super::sled::SledEngine;
use crate::config::EngineKind;
use crate::level::Level;

pub const STORE: &str = "store";
const HIGH_WATER: &str = "high-water";
/// Present while the store is first made.
const UNFINISHED: &str = "store.unfinished";
/// The store as it was before sled opened it, since sled erases whatever follows damage.
const UNOPENED: &str = "store.unopened";
/// A salvage that is complete, on its way to being the store.
const SALVAGED: &str = "store.salvaged";

const DAMAGED: &str = "store.damaged";
/// In the store: what has been found wrong with it.
const FINDINGS: &str = "damage.txt";
/// The last write that a crash tore, which was never acknowledged.
const TORN: &str = "torn-write";
/// A disk that has been damaged this often is not worth another repair.
const MAX_SALVAGES: usize = 5;

/// The engine's files in one data directory.
pub struct StoreFiles<'a> {
    pub data: &'a Path,
    pub kind: EngineKind,
    pub format: Level,
}

pub(super) fn open_engine(kind: EngineKind, path: &Path, format: Level) -> Result<Arc<dyn Engine>> {
    let open = || -> Result<Arc<dyn Engine>> {
        Ok(match kind {
            EngineKind::Fjall => Arc::new(FjallEngine::open(path)?),
            // The first release keeps no sum.
            EngineKind::Sled => Arc::new(SledEngine::open(path, format > Level::FIRST).map_err(
                |error| match error {
                    sled::Error::Io(error) => anyhow::Error::new(error),
                    error => error.into(),
                },
            )?),
        })
    };
    catch_unwind(AssertUnwindSafe(open))
        .unwrap_or_else(|_| Err(anyhow::anyhow!("{kind} gave up on it")))
}

fn is_environmental(error: &anyhow::Error) -> bool {
    let mut causes = error.chain();
    matches!(error.downcast_ref(), Some(fjall::Error::Locked))
        || causes.any(|cause| cause.downcast_ref().is_some_and(is_passing))
}

/// Has the next start take the store in `data` for damaged.
pub fn note_damage(data: &Path, damage: &Damage) -> io::Result<()> {
    fs::write(data.join(STORE).join(FINDINGS), damage.0.join("\n") + "\n")
}

impl StoreFiles<'_> {
    fn path(&self, name: &str) -> PathBuf {
        self.data.join(name)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        rename(from, to)?;
        sync_directory(self.data)
    }

    /// Fails with a [`Damage`] if that is the reason.
    pub fn open(&self) -> Result<Arc<dyn Engine>> {
        let (store, high_water) = (self.path(STORE), HighWater::open(&self.path(HIGH_WATER))?);
        // An older release may have written to the store since the copy was made.
        if self.format == Level::FIRST && store.exists() && self.path(UNOPENED).exists() {
            self.discard(UNOPENED)?;
        }
        self.tidy()?;
        let acknowledged = high_water.get();
        if let Ok(noted) = fs::read_to_string(store.join(FINDINGS)) {
            return Err(Damage(noted.lines().map(str::to_owned).collect()).into());
        }
        let engine = match store.exists() {
            true if self.path(UNFINISHED).exists() => self.finish()?,
            true => self.open_existing(acknowledged)?,
            false if acknowledged > 0 => {
                return Err(Damage(vec![format!("{} is missing", store.display())]).into());
            }
            false => self.create()?,
        };
        Ok(high_water.follow(engine))
    }

    /// Finishes or undoes whatever a crash has interrupted.
    fn tidy(&self) -> io::Result<()> {
        let store = self.path(STORE);
        if self.path(UNOPENED).exists() && store.exists() {
            self.discard(STORE)?;
        }
        for name in [UNOPENED, SALVAGED] {
            if self.path(name).exists() && !store.exists() {
                self.rename(&self.path(name), &store)?;
            }
        }
        remove(&self.path(SALVAGED))?;
        remove(&self.path(SCRATCH))
    }

    /// Removes a directory so that a crash leaves all of it or nothing.
    fn discard(&self, name: &str) -> io::Result<()> {
        let scratch = self.path(SCRATCH);
        remove(&scratch)?;
        self.rename(&self.path(name), &scratch)?;
        remove(&scratch)
    }

    /// Keeps a store whose making was cut short if it opens, since an older release may have used it.
    fn finish(&self) -> Result<Arc<dyn Engine>> {
        match self.open_existing(0) {
            Err(error) if error.is::<Damage>() => {
                self.discard(STORE)?;
                self.create()
            }
            engine => self.mark_finished(engine?),
        }
    }

    fn create(&self) -> Result<Arc<dyn Engine>> {
        File::create(self.path(UNFINISHED))?;
        sync_directory(self.data)?;
        self.mark_finished(open_engine(self.kind, &self.path(STORE), self.format)?)
    }

    fn mark_finished(&self, engine: Arc<dyn Engine>) -> Result<Arc<dyn Engine>> {
        fs::remove_file(self.path(UNFINISHED))?;
        sync_directory(self.data)?;
        Ok(engine)
    }

    fn open_existing(&self, acknowledged: u64) -> Result<Arc<dyn Engine>> {
        let store = self.path(STORE);
        let open = || -> Result<Arc<dyn Engine>> {
            match self.kind {
                EngineKind::Fjall => {
                    let (found, newest) =
                        fjall_files::inspect(&store, acknowledged, true, &mut |_| true)?;
                    ensure!(found.is_empty(), Damage(found));
                    if let Some(journal) = newest {
                        fjall_files::cut_torn_tail(&journal, &self.path(TORN))?;
                    }
                    journal::ensure_one(&store)?;
                }
                EngineKind::Sled => self.keep_unopened()?,
            }
            let engine = open_engine(self.kind, &store, self.format)?;
            check_complete(&*engine, acknowledged, &store.display().to_string())?;
            Ok(engine)
        };
        let opened =
            open().map_err(
                |error| match error.is::<Damage>() || is_environmental(&error) {
                    true => error,
                    false => Damage(vec![format!(
                        "{} cannot be opened: {}",
                        store.display(),
                        error.root_cause()
                    )])
                    .into(),
                },
            );
        if opened.is_ok() && self.path(UNOPENED).exists() {
            self.discard(UNOPENED)?;
        }
        self.tidy()?;
        opened
    }

    /// Without room for it, the node must start all the same.
    fn keep_unopened(&self) -> io::Result<()> {
        let (store, scratch) = (self.path(STORE), self.path(SCRATCH));
        if Disk::at(self.data).space().free / 2 > size_of(&store)? {
            copy(&store, &scratch)?;
            sync_tree(&scratch)?;
            self.rename(&scratch, &self.path(UNOPENED))?;
        }
        Ok(())
    }

    /// How many batches the store has acknowledged, as far as is known outside it.
    pub fn acknowledged(&self) -> io::Result<u64> {
        Ok(HighWater::open(&self.path(HIGH_WATER))?.get())
    }

    /// Has `fill` fill a new engine from as much of the damaged one as opens, and puts that in its
    /// place. Also returns where the damaged one is kept.
    pub async fn replace<T>(
        &self,
        fill: impl AsyncFnOnce(Option<&dyn Engine>, &dyn Engine) -> Result<T>,
    ) -> Result<(T, PathBuf)> {
        let mut places = (1..=MAX_SALVAGES).map(|number| self.path(&format!("{DAMAGED}-{number}")));
        let kept = places.find(|place| !place.exists()).with_context(|| {
            format!("it has been damaged {MAX_SALVAGES} times; replace its disk, or remove the {DAMAGED}-* directories")
        })?;
        let (store, scratch) = (self.path(STORE), self.path(SCRATCH));
        let (old, new) = (scratch.join("old"), scratch.join("new"));
        let fill = async {
            fs::create_dir_all(&store)?;
            copy(&store, &old)
                .context("cannot copy the damaged store; a salvage needs twice its size free")?;
            if self.kind == EngineKind::Fjall {
                fjall_files::drop_unreadable(&old)?;
            }
            let from = match open_engine(self.kind, &old, Level::FIRST) {
                Err(error) if is_environmental(&error) => return Err(error),
                from => from.ok(),
            };
            fill(
                from.as_deref(),
                &*open_engine(self.kind, &new, self.format)?,
            )
            .await
        };
        let filled = fill.await;
        if filled.is_ok() {
            self.rename(&new, &self.path(SALVAGED))?;
            // With the mark gone, only this keeps a crash from making the old store look whole.
            note_damage(
                self.data,
                &Damage(vec![format!(
                    "{} is damaged, and its salvage was interrupted",
                    store.display()
                )]),
            )?;
            sync_tree(&store)?;
            HighWater::open(&self.path(HIGH_WATER))?.reset()?;
            self.rename(&store, &kept)?;
        }
        self.tidy()?;
        Ok((filled?, kept))
    }
}
