//! The directory of the files through which a program and the node talk: its state and its effects.

use std::fs;
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;

use bytes::Bytes;
use onelane_actors::handler::{Attempt, HandlerError};
use onelane_actors::orders::Order;
use onelane_checkpoints::erase;
use onelane_checkpoints::fs::DiskFolder;
use onelane_platform::fs::{open_left_file, set_mode};

use super::launcher::{Launcher, SUFFIX};
use super::sandbox::EXCHANGE;
use crate::effects;

pub const STATE: &str = "state";
pub const EFFECTS: &str = "effects";

/// It is removed when this is dropped.
pub struct Exchange {
    path: PathBuf,
    is_sandboxed: bool,
    effects_limit: u64,
}

async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}

impl Exchange {
    pub(super) async fn open(
        launcher: &Launcher,
        is_sandboxed: bool,
        attempt: &Attempt,
        state: Option<Bytes>,
    ) -> io::Result<Self> {
        let number = launcher.exchanges.fetch_add(1, Ordering::Relaxed);
        let exchange = Self {
            path: launcher
                .scratch
                .join(format!("{}.{number}{SUFFIX}", attempt.session())),
            is_sandboxed,
            effects_limit: launcher.effects_limit,
        };
        off_thread(move || {
            fs::create_dir(&exchange.path)?;
            state.map_or(Ok(()), |state| fs::write(exchange.path.join(STATE), state))?;
            Ok(exchange)
        })
        .await
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The path of one of its files, for the program.
    pub fn seen_at(&self, name: &str) -> PathBuf {
        if self.is_sandboxed {
            Path::new(EXCHANGE)
        } else {
            &self.path
        }
        .join(name)
    }

    /// Nothing if the file is missing, and at most a byte more than `limit`.
    pub async fn read(&self, name: &str, limit: u64) -> io::Result<Vec<u8>> {
        let (folder, name) = (self.path.clone(), name.to_owned());
        // A link would have the node read what the sandbox may not.
        let follows_link = !self.is_sandboxed;
        off_thread(move || {
            let mut content = Vec::new();
            match open_left_file(&folder, &name, follows_link) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                file => _ = file?.take(limit + 1).read_to_end(&mut content)?,
            }
            Ok(content)
        })
        .await
    }

    pub async fn effects(&self) -> Result<Vec<Order>, HandlerError> {
        let (limit, variable) = (self.effects_limit, effects::FILE_VARIABLE);
        let read = match self.read(EFFECTS, limit).await {
            Ok(file) if file.len() as u64 > limit => {
                Err(format!("{variable} is over the limit of {limit} bytes"))
            }
            Ok(file) => effects::lines(&file),
            Err(error) => Err(format!("cannot read {variable}: {error}")),
        };
        read.map_err(HandlerError::fail)
    }

    /// Drops the effects so far.
    pub async fn clear_effects(&self) -> io::Result<()> {
        let path = self.path.clone();
        off_thread(move || {
            set_mode(&path, 0o700)?;
            match erase(&DiskFolder::new(&path)?, EFFECTS.as_bytes()) {
                Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
                _ => Ok(()),
            }
        })
        .await
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        let path = std::mem::take(&mut self.path);
        let remove = move || {
            erase(
                &DiskFolder::new(path.parent()?).ok()?,
                path.file_name()?.as_encoded_bytes(),
            )
            .ok()
        };
        // What a runtime that is ending leaves goes at the next start.
        let _ = tokio::runtime::Handle::try_current()
            .map(|runtime| drop(runtime.spawn_blocking(remove)));
    }
}
