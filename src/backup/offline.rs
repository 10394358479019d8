//! What is done to a data directory while no node runs on it.

use std::io::Read;
use std::path::Path;

use anyhow::Result;
use onelane_actors::id::NodeName;
use onelane_checkpoints::fs::DiskFolder;
use tokio::runtime::Handle;

use super::restore::{Backup, Restored};
use crate::config::EngineKind;
use crate::directory;
use crate::store::{DataDir, Store};
use crate::workspace::archive::{self, Unpacker};
use crate::workspace::open_objects;

/// Makes the node the directory's only voter. Returns its name, and those of the other nodes.
pub async fn recover(data: &Path) -> Result<(NodeName, Vec<NodeName>)> {
    let data = DataDir::open_existing(data)?;
    let store = Store::start(data.open_engine()?, None);
    let roster = directory::recover(&store, data.node(), data.instance()).await;
    store.close().await;
    let others = roster?.nodes.into_keys().filter(|name| name != data.node());
    Ok((data.node().clone(), others.collect()))
}

/// Fills an empty data directory from a backup, whole or not at all. It blocks its thread.
pub fn restore(
    backup: impl Read,
    data: &Path,
    engine: EngineKind,
    runtime: &Handle,
) -> Result<Restored> {
    let backup = Backup::open(backup)?;
    DataDir::fill(data, &backup.node().clone(), engine, |data| {
        let (engine, mark) = (data.open_engine()?, data.mark());
        let objects = open_objects(&DiskFolder::new(data.path())?)?;
        let root = data.path().join(archive::PREFIX);
        std::fs::create_dir(&root)?;
        let mut workspaces = Unpacker::new(&root, 1)?;
        let restored = runtime
            .block_on(backup.restore(engine, &*mark, &objects, |entry| workspaces.add(entry)))?;
        workspaces.finish()?;
        onelane_platform::fs::sync_directory(&root)?;
        Ok(restored)
    })
}
