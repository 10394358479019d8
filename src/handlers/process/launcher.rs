//! What all of a node's commands and agents share.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;

use onelane_actors::policy::Limits;
use onelane_checkpoints::erase;
use onelane_checkpoints::fs::{DiskFolder, Folder};
use onelane_platform::process::end_leftovers;

/// What the names in `scratch` end in.
pub(super) const SUFFIX: &str = ".state";

pub struct Launcher {
    /// Where programs' exchanges are kept.
    pub(super) scratch: PathBuf,
    /// How many there have been.
    pub(super) exchanges: AtomicU64,
    pub(super) effects_limit: u64,
    /// Marks the processes that this data directory's commands start.
    pub(super) mark: String,
    /// Variables that hold secrets, besides all of `ONELANE_*`.
    pub(super) secret_variables: Vec<String>,
    pub state_limit: u64,
}

impl Launcher {
    /// Kills whatever an earlier run on this data directory left behind, then gets ready.
    pub async fn new(
        data: &Path,
        mark: String,
        secret_variables: Vec<String>,
        limits: &Limits,
    ) -> io::Result<Self> {
        end_leftovers(format!("{mark}/")).await;
        let scratch = data.join("attempts");
        std::fs::create_dir_all(&scratch)?;
        let folder = DiskFolder::new(&scratch)?;
        for (name, _) in folder.list()? {
            if name.ends_with(SUFFIX.as_bytes()) {
                let _ = erase(&folder, &name);
            }
        }
        Ok(Self {
            scratch,
            mark,
            secret_variables,
            exchanges: AtomicU64::new(0),
            state_limit: limits.state,
            // Escapes can make JSON longer than what it holds.
            effects_limit: 2 * limits.result + (1 << 20),
        })
    }
}
