//! `node.json`: whose a data directory is, and in what format.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use async_trait::async_trait;
use onelane_actors::id::NodeName;
use onelane_platform::fs::{replace, stage, sync_directory};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::opening;
use super::repair::Damage;
use crate::config::EngineKind;
use crate::level::Level;

pub const FILE: &str = "node.json";

/// What a data directory says of itself, outside its store.
#[async_trait]
pub trait DataMark: Send + Sync + 'static {
    /// Tells it from another with the same node name.
    fn instance(&self) -> u64;

    /// Makes it another directory to the cluster, for good.
    async fn renew_instance(&self) -> Result<()>;

    /// Has the next start take its store for damaged.
    fn note_damage(&self, damage: &Damage) -> Result<()>;

    /// Whether other nodes held copies of its sessions, when it was last told.
    fn has_copies(&self) -> bool;

    /// A damaged store may have forgotten that.
    async fn note_copies(&self, has_copies: bool) -> Result<()>;

    /// The highest level whose records the directory may hold.
    fn level(&self) -> Level;

    /// Returns once a release without `level` would refuse the directory, even after a power cut.
    async fn raise(&self, level: Level) -> Result<()>;
}

/// The one field that every later format keeps.
#[derive(Deserialize)]
struct Stamp {
    format: Level,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Identity {
    pub format: Level,
    pub node: NodeName,
    pub engine: EngineKind,
    pub instance: u64,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_copies: bool,
}

impl Identity {
    /// It begins in the first format, since its node may be about to join a cluster of that level.
    pub fn new(node: &NodeName, engine: EngineKind) -> Self {
        Self {
            format: Level::FIRST,
            node: node.clone(),
            engine,
            instance: new_instance(),
            has_copies: false,
        }
    }

    pub fn parse(text: &[u8]) -> Result<Self> {
        let damaged = || format!("its {FILE} is damaged");
        let Stamp { format } = serde_json::from_slice(text).with_context(damaged)?;
        check_format(format)?;
        serde_json::from_slice(text).with_context(damaged)
    }

    /// Replaces the file in `directory`, whole or not at all.
    pub fn write(&self, directory: &Path) -> Result<()> {
        let mut file = stage(directory, ".tmp", 0o600)?;
        writeln!(file, "{}", serde_json::to_string_pretty(self)?)?;
        file.as_file().sync_all()?;
        replace(file.into_temp_path(), &directory.join(FILE))?;
        Ok(sync_directory(directory)?)
    }
}

/// 53 bits, which survive any JSON tool.
fn new_instance() -> u64 {
    rand::random::<u64>() >> 11
}

/// Refuses a data directory or a backup that a later release has written.
pub fn check_format(format: Level) -> Result<()> {
    if format > Level::CURRENT {
        bail!(
            "it is in format version {format}, written by a newer onelane; this one reads up to \
             version {}, so upgrade it",
            Level::CURRENT
        );
    }
    Ok(())
}

/// The mark of a directory on this machine.
pub struct IdentityFile {
    directory: PathBuf,
    identity: Mutex<Identity>,
    turn: tokio::sync::Mutex<()>,
}

impl IdentityFile {
    pub fn new(directory: &Path, identity: Identity) -> Self {
        Self {
            directory: directory.to_owned(),
            identity: Mutex::new(identity),
            turn: Default::default(),
        }
    }

    async fn amend(&self, change: impl FnOnce(&mut Identity)) -> Result<()> {
        let _turn = self.turn.lock().await;
        let (directory, mut identity) = (self.directory.clone(), self.identity.lock().clone());
        change(&mut identity);
        let write = move || identity.write(&directory).map(|()| identity);
        let written = tokio::task::spawn_blocking(write).await?;
        *self.identity.lock() = written.with_context(|| format!("cannot write {FILE}"))?;
        Ok(())
    }
}

#[async_trait]
impl DataMark for IdentityFile {
    fn level(&self) -> Level {
        self.identity.lock().format
    }

    async fn raise(&self, format: Level) -> Result<()> {
        if format <= self.level() {
            return Ok(());
        }
        self.amend(|identity| identity.format = format).await
    }

    fn instance(&self) -> u64 {
        self.identity.lock().instance
    }

    async fn renew_instance(&self) -> Result<()> {
        self.amend(|identity| identity.instance = new_instance())
            .await
    }

    fn has_copies(&self) -> bool {
        self.identity.lock().has_copies
    }

    async fn note_copies(&self, has_copies: bool) -> Result<()> {
        self.amend(|identity| identity.has_copies = has_copies)
            .await
    }

    fn note_damage(&self, damage: &Damage) -> Result<()> {
        Ok(opening::note_damage(&self.directory, damage)?)
    }
}
