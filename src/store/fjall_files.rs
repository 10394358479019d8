//! Checks fjall's files without it, and makes a copy that it will open.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Read};
use std::path::Path;

use xxhash_rust::xxh3::{Xxh3, xxh3_128};

use super::engine::{Pace, is_passing};
use super::inspection::Inspection;
use super::journal::{self, Journal};

const KEYSPACES: &str = "keyspaces";
const READ_AT_ONCE: usize = 1 << 20;

pub fn unreadable(path: &Path, error: &dyn std::fmt::Display) -> String {
    format!("{} cannot be read: {error}", path.display())
}

/// What is wrong with the journals and the lists of tables, up to the batch `acknowledged`. With
/// `is_still`, nothing writes to them, so all that they hold is judged.
///
/// Also gives the newest journal, if it has read that far.
pub fn inspect(
    store: &Path,
    acknowledged: u64,
    is_still: bool,
    pace: Pace<'_>,
) -> io::Result<(Vec<String>, Option<Journal>)> {
    let (mut inspection, mut newest) = (Inspection::new(acknowledged, is_still), None);
    let paths = journal::paths(store)?;
    for path in &paths {
        if inspection.is_complete() {
            break;
        }
        let journal = match Journal::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                inspection.skip();
                continue;
            }
            journal => journal?,
        };
        let is_newest = Some(path) == paths.last();
        inspection.add(&journal, is_newest);
        pace(journal.length());
        newest = is_newest.then_some(journal);
    }
    let mut found = inspection.findings();
    if is_still {
        for keyspace in fs::read_dir(store.join(KEYSPACES))? {
            let keyspace = keyspace?.path();
            if keyspace.is_dir() {
                found.extend(inspect_version(&keyspace));
            }
        }
    }
    Ok((found, newest))
}

/// `current` names the file that lists a keyspace's tables, with a checksum that fjall never tests.
fn inspect_version(keyspace: &Path) -> Option<String> {
    let pointer = keyspace.join("current");
    let current = match fs::read(&pointer) {
        Ok(current) => current,
        Err(error) => return Some(unreadable(&pointer, &error)),
    };
    let named = current.split_first_chunk().and_then(|(id, rest)| {
        let list = fs::read(keyspace.join(format!("v{}", u64::from_le_bytes(*id)))).ok()?;
        (xxh3_128(&list) == u128::from_le_bytes(*rest.first_chunk()?)).then_some(())
    });
    named.is_none().then(|| {
        format!(
            "{} or the list of tables that it names is damaged",
            pointer.display()
        )
    })
}

pub fn inspect_table(path: &Path, checksum: u128, pace: Pace<'_>) -> Option<String> {
    let mut read = || {
        let (mut file, mut hash, mut buffer) =
            (File::open(path)?, Xxh3::new(), vec![0; READ_AT_ONCE]);
        loop {
            let length = file.read(&mut buffer)?;
            hash.update(&buffer[..length]);
            if length == 0 || !pace(length as u64) {
                return io::Result::Ok(length > 0 || hash.digest128() == checksum);
            }
        }
    };
    match read() {
        Ok(is_whole) => (!is_whole).then(|| format!("{} fails its checksum", path.display())),
        Err(error) if is_passing(&error) => None,
        Err(error) => Some(unreadable(path, &error)),
    }
}

/// Moves a write that a crash has torn from the end of the newest `journal` to the file `kept`.
pub fn cut_torn_tail(journal: &Journal, kept: &Path) -> io::Result<()> {
    if !journal.tail().is_empty() {
        // On a full disk the node must start all the same.
        let _ = fs::write(kept, journal.tail());
        let file = OpenOptions::new().write(true).open(&journal.path)?;
        file.set_len(journal.end() as u64)?;
        file.sync_all()?;
    }
    Ok(())
}

/// Leaves only the readable batches in the journals of `store`, which is a copy.
pub fn drop_unreadable(store: &Path) -> io::Result<()> {
    for path in journal::paths(store)? {
        fs::write(&path, Journal::read(&path)?.readable())?;
    }
    journal::ensure_one(store)
}
