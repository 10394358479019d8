//! The file system that has a machine's packs, and the directories of its durable workspaces.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use onelane_checkpoints::Time;
use onelane_checkpoints::fs::{Folder, Memory};

use super::disk::Disk;

pub const WORKSPACES: &[u8] = b"workspaces";
const OBJECTS: &str = "objects";

/// An empty one that never fails.
pub fn blank() -> Memory {
    let volume = Memory::new(Time::default, Box::new(|_| Ok(())));
    for name in [WORKSPACES, OBJECTS.as_bytes()] {
        volume.create_directory(name).expect("it never fails");
    }
    volume.sync_everything(b"").expect("it never fails");
    volume
}

/// One that fills up and fails with `disk`. `now` is the true time.
pub fn on(disk: Arc<Disk>, now: Arc<AtomicU64>) -> Memory {
    let trouble = move |needs_room| {
        if needs_room && disk.full.load(Relaxed) {
            return Err(ErrorKind::StorageFull.into());
        }
        disk.fail(0.01).map_err(io::Error::other)
    };
    let clock = move || Time::from_millis(now.load(Relaxed) + 1);
    let volume = Memory::new(clock, Box::new(trouble));
    volume.replace(blank().snapshot());
    volume
}

/// Zeroes some bytes of each pack, `permille` of the way through it.
pub fn rot(volume: &Memory, permille: usize) -> io::Result<()> {
    for (name, _) in volume.open(OBJECTS.as_bytes())?.list()? {
        volume.harm(&[OBJECTS.as_bytes(), b"/", &name].concat(), |bytes| {
            let start = bytes.len() * permille / 1000;
            bytes
                .iter_mut()
                .skip(start)
                .take(512)
                .for_each(|byte| *byte = 0);
        })?;
    }
    Ok(())
}
