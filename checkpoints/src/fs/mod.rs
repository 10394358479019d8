//! The file system, behind traits, so that a simulator can run all the rest on one in memory.

mod memory;

pub use onelane_platform::errors::is_absent;
pub use onelane_platform::fs::{DiskFolder, File, Folder, Grain, Kind, Stat};

pub use self::memory::{Memory, Snapshot, Trouble};
