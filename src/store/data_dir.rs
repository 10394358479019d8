//! The data directory, and who may open it.

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use onelane_actors::id::NodeName;
use onelane_platform::fs::{File as _, canonicalize, create_private, sync_directory};

use super::engine::Engine;
use super::identity::{DataMark, FILE as IDENTITY_FILE, Identity, IdentityFile};
use super::opening::{STORE as STORE_DIR, StoreFiles};
use super::reader::Reader;
use super::repair::{Damage, batch_count};
use super::salvage::{Flawed, Salvage};
use crate::config::EngineKind;

const LOCK_FILE: &str = "node.lock";
/// Present while a restore is filling the directory.
const UNFINISHED_FILE: &str = "restore.unfinished";

/// A data directory that this process has to itself, until this is dropped.
pub struct DataDir {
    path: PathBuf,
    identity: Identity,
    lock: File,
}

impl DataDir {
    /// Opens the directory for `node` and `engine`, creating it if need be.
    pub fn open(path: &Path, node: &NodeName, engine: EngineKind) -> Result<Self> {
        let open = || {
            ensure!(
                !path.join(UNFINISHED_FILE).exists(),
                "a restore into it has not finished; empty it, and restore again"
            );
            Self::claim(path, node, engine)
        };
        open().with_context(|| cannot_use(path))
    }

    /// Opens a directory that a node has used, whatever its name and engine.
    pub fn open_existing(path: &Path) -> Result<Self> {
        let text = fs::read(path.join(IDENTITY_FILE))
            .with_context(|| format!("it has no {IDENTITY_FILE}; change --data"));
        let identity = text
            .and_then(|text| Identity::parse(&text))
            .with_context(|| cannot_use(path))?;
        Self::open(path, &identity.node, identity.engine)
    }

    /// Has `fill` fill an empty directory. No node starts on it unless that succeeds.
    pub fn fill<T>(
        path: &Path,
        node: &NodeName,
        engine: EngineKind,
        fill: impl FnOnce(&Self) -> Result<T>,
    ) -> Result<T> {
        // The root of a file system is empty apart from this.
        let contents = || {
            fs::read_dir(path).map(|all| {
                all.flatten()
                    .filter(|entry| entry.file_name() != "lost+found")
            })
        };
        let begin = || {
            create_private(path)?;
            ensure!(
                contents()?.next().is_none(),
                "it is not empty; a restore overwrites nothing, so change --data"
            );
            File::create_new(path.join(UNFINISHED_FILE))?;
            Self::claim(path, node, engine)
        };
        let data = begin().with_context(|| cannot_use(path))?;
        let filled = fill(&data);
        if filled.is_err() {
            for entry in contents()?.filter(|entry| entry.file_name() != UNFINISHED_FILE) {
                fs::remove_file(entry.path()).or_else(|_| fs::remove_dir_all(entry.path()))?;
            }
        }
        sync_directory(path)?;
        fs::remove_file(path.join(UNFINISHED_FILE))?;
        sync_directory(path)?;
        filled
    }

    pub fn node(&self) -> &NodeName {
        &self.identity.node
    }

    fn claim(path: &Path, node: &NodeName, engine: EngineKind) -> Result<Self> {
        create_private(path)?;
        let path = canonicalize(path)?;
        let lock = File::create(path.join(LOCK_FILE))?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                bail!("it is in use by another onelane process; stop that one, or change --data")
            }
            Err(TryLockError::Error(error)) => return Err(error.into()),
        }
        let identity = match fs::read(path.join(IDENTITY_FILE)) {
            Ok(text) => Identity::parse(&text)?,
            Err(error) if error.kind() == ErrorKind::NotFound => initialise(&path, node, engine)?,
            Err(error) => return Err(error.into()),
        };
        if identity.node != *node {
            let owner = &identity.node;
            bail!("it belongs to node {owner}, not {node}; use --name {owner}, or change --data");
        }
        if identity.engine != engine {
            let stored = identity.engine;
            bail!(
                "it holds a {stored} store, not {engine}; use --store {stored}, or change --data"
            );
        }
        Ok(Self {
            path,
            identity,
            lock,
        })
    }

    /// Its absolute path.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// A random number, drawn when the directory was first used.
    pub fn instance(&self) -> u64 {
        self.identity.instance
    }

    /// Tells this directory from every other on the machine, even a copy of it.
    pub fn fingerprint(&self) -> Result<String> {
        let inode = self.lock.stat()?.inode;
        Ok(format!("{:x}-{inode:x}", self.identity.instance))
    }

    fn store_files(&self) -> StoreFiles<'_> {
        StoreFiles {
            data: &self.path,
            kind: self.identity.engine,
            format: self.identity.format,
        }
    }

    /// Fails with a [`Damage`] unless the store is whole.
    pub fn open_engine(&self) -> Result<Arc<dyn Engine>> {
        let opened = self.store_files().open();
        opened.with_context(|| format!("cannot open the store in {}", self.path.display()))
    }

    /// Replaces the store with all that can be read of it, once `decide` has seen that and agreed.
    /// Returns what was lost, and where the damaged store is kept.
    pub async fn salvage(
        &self,
        damage: &Damage,
        decide: impl FnOnce(&Reader<'_>) -> Result<Flawed>,
    ) -> Result<(Vec<String>, PathBuf)> {
        let acknowledged = self.store_files().acknowledged()?;
        let fill = async |from: Option<&dyn Engine>, to: &dyn Engine| {
            let salvage = Salvage::begin(from, to).await?;
            let flawed = salvage.read(|reader| Ok(decide(reader)))??;
            let mut losses = salvage.finish(flawed, self.instance(), damage).await?;
            let kept = from.and_then(|from| batch_count(from).ok()).unwrap_or(0);
            losses.extend((kept < acknowledged).then(|| {
                format!(
                    "the last {} of its {acknowledged} acknowledged batches of writes, to sessions that cannot be named",
                    acknowledged - kept
                )
            }));
            Ok(losses)
        };
        self.store_files().replace(fill).await
    }

    /// Only one may be in use.
    pub fn mark(&self) -> Arc<dyn DataMark> {
        Arc::new(IdentityFile::new(&self.path, self.identity.clone()))
    }
}

fn cannot_use(path: &Path) -> String {
    format!("cannot use the data directory {}", path.display())
}

fn initialise(path: &Path, node: &NodeName, engine: EngineKind) -> Result<Identity> {
    if path.join(STORE_DIR).exists() {
        bail!("it has a {STORE_DIR:?} but no {IDENTITY_FILE}; restore that file, or change --data");
    }
    let identity = Identity::new(node, engine);
    identity.write(path)?;
    // The directory may be new itself. An ancestor that cannot be opened is not.
    for directory in path.ancestors() {
        let _ = sync_directory(directory);
    }
    Ok(identity)
}
