//! Reads a backup into an empty store.

use std::cell::RefCell;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use onelane_actors::id::NodeName;
use onelane_checkpoints::{Objects, Packed, Pin};
use ring::digest;
use serde::Deserialize;

use super::layout::{DIGEST, DIRECTORY, MANIFEST, Manifest, OBJECTS, SESSIONS};
use crate::level::Level;
use crate::protocol::directory::Contents;
use crate::store::{DataMark, Engine, Store, Write, check_format};
use crate::workspace::archive;
use crate::{codec, directory};

const NOT_A_BACKUP: &str = "it is not a onelane backup";
const DAMAGED: &str = "the backup is damaged or cut short";
const WRITE_BYTES: u64 = 8 << 20;

/// What a backup has brought.
pub struct Restored {
    /// Whose it is.
    pub node: NodeName,
    /// How many sessions and jobs.
    pub sessions: u64,
    /// It has a cluster to join before it serves.
    pub has_cluster: bool,
}

/// A backup whose first entry has been read. Its reads block.
pub struct Backup<R> {
    manifest: Manifest,
    /// All of it, from the start.
    bytes: io::Chain<io::Cursor<Vec<u8>>, R>,
}

/// Shows every byte that is read to a function.
struct Tap<R, F>(R, F);

impl<R: Read, F: FnMut(&[u8])> Read for Tap<R, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.0.read(buffer)?;
        self.1(&buffer[..length]);
        Ok(length)
    }
}

fn read_all(entry: &mut impl Read) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    entry.read_to_end(&mut bytes).context(DAMAGED)?;
    Ok(bytes)
}

fn read_manifest(backup: impl Read) -> Result<Manifest> {
    let mut tar = tar::Archive::new(backup);
    let first = tar.entries()?.next().and_then(Result::ok);
    let first = first.filter(|first| *first.path_bytes() == *MANIFEST.as_bytes());
    let text = read_all(&mut first.context(NOT_A_BACKUP)?)?;
    let manifest: serde_json::Value = serde_json::from_slice(&text).context(NOT_A_BACKUP)?;
    let format = Level::deserialize(&manifest["format"]).ok();
    check_format(format.context(NOT_A_BACKUP)?)?;
    serde_json::from_value(manifest).context(DAMAGED)
}

impl<R: Read> Backup<R> {
    /// Refuses whatever is no backup, or one of a later format.
    pub fn open(mut bytes: R) -> Result<Self> {
        let mut start = Vec::new();
        let manifest = read_manifest(Tap(&mut bytes, |read: &[u8]| start.extend(read)))?;
        Ok(Self {
            manifest,
            bytes: io::Cursor::new(start).chain(bytes),
        })
    }

    /// Whose it is.
    pub fn node(&self) -> &NodeName {
        &self.manifest.node
    }

    /// Fills `engine` and `objects`, and hands each entry of a workspace to `unpack`. After an error, all of that
    /// must be thrown away.
    pub async fn restore(
        self,
        engine: Arc<dyn Engine>,
        mark: &dyn DataMark,
        objects: &Objects,
        unpack: impl FnMut(&mut tar::Entry<'_, &mut dyn Read>) -> io::Result<()>,
    ) -> Result<Restored> {
        let (
            store,
            Manifest {
                format,
                node,
                group,
                taken_at,
            },
        ) = (Store::start(engine, None), self.manifest);
        let fill = async {
            mark.raise(format).await?;
            let pin = objects.pin();
            let (sessions, contents) = copy_into(&store, &pin, self.bytes, unpack).await?;
            pin.sync()?;
            store.set_restored_from(taken_at).await?;
            let has_cluster =
                directory::restore(&store, group, contents, &node, mark.instance()).await?;
            Ok(Restored {
                node,
                sessions,
                has_cluster,
            })
        };
        let restored = fill.await;
        store.close().await;
        restored
    }
}

/// Returns the number of sessions, and the directory's tables.
async fn copy_into(
    store: &Store,
    pin: &Pin,
    backup: impl Read,
    mut unpack: impl FnMut(&mut tar::Entry<'_, &mut dyn Read>) -> io::Result<()>,
) -> Result<(u64, Contents)> {
    let digest = RefCell::new(digest::Context::new(&digest::SHA256));
    let mut backup = Tap(backup, |read: &[u8]| digest.borrow_mut().update(read));
    let mut tar = tar::Archive::new(&mut backup as &mut dyn Read);
    let (mut sessions, mut contents) = (0, Contents::new());
    let (mut writes, mut unwritten) = (Vec::<Write>::new(), 0);
    for entry in tar.entries()? {
        let mut entry = entry.context(DAMAGED)?;
        let path = PathBuf::from(&*String::from_utf8_lossy(&entry.path_bytes()));
        if path.starts_with(archive::PREFIX) {
            unpack(&mut entry).context("cannot unpack a workspace")?;
        } else if path.starts_with(SESSIONS) {
            sessions += u64::from(path.ends_with("0"));
            unwritten += entry.size();
            writes.extend(codec::decode::<Vec<Write>>(&read_all(&mut entry)?).context(DAMAGED)?);
        } else if path.starts_with(OBJECTS) {
            for object in codec::decode::<Vec<Packed>>(&read_all(&mut entry)?).context(DAMAGED)? {
                ensure!(
                    pin.import(&object).context("cannot store a checkpoint")?,
                    DAMAGED
                );
            }
        } else if path == Path::new(DIRECTORY) {
            contents = codec::decode(&read_all(&mut entry)?).context(DAMAGED)?;
        }
        let is_last = path == Path::new(DIGEST);
        if unwritten > WRITE_BYTES || is_last {
            // The writer would wait for room for ever.
            store.admit(std::mem::take(&mut unwritten))?;
            store.write(std::mem::take(&mut writes)).await?;
        }
        if is_last {
            let computed = digest.borrow().clone().finish();
            ensure!(read_all(&mut entry)? == computed.as_ref(), DAMAGED);
            return Ok((sessions, contents));
        }
    }
    bail!(DAMAGED)
}
