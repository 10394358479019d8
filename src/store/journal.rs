//! Reads fjall's journal from outside.
//!
//! fjall cuts its journal at the first batch that it cannot parse, whatever follows, and does not
//! open if one fails its checksum. So the journal is read here first, to tell a write that was torn
//! by a crash from damage to one that was acknowledged.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};

use onelane_platform::fs::{File as _, sync_directory};
use xxhash_rust::xxh3::xxh3_64;

use super::keys;
use crate::codec;
use crate::protocol::Moment;

const START: u8 = 1;
const ITEM: u8 = 2;
const END: u8 = 3;
const MAGIC: &[u8] = b"FJL\x03";
/// fjall numbers its own work too, so batches' numbers have gaps, though none as long as this.
const LONGEST_GAP: u64 = 1 << 20;

/// A batch that passes its checksum.
struct Batch {
    bytes: Range<usize>,
    /// fjall's number for it, which the checksum does not cover.
    seqno: u64,
    moment: Option<Moment>,
}

/// One file of the journal.
pub struct Journal {
    pub(super) path: PathBuf,
    bytes: Vec<u8>,
    batches: Vec<Batch>,
}

fn take<'a>(rest: &mut &'a [u8], length: usize) -> Option<&'a [u8]> {
    rest.split_off(..length)
}

fn number(rest: &mut &[u8], length: usize) -> Option<u64> {
    let bytes = take(rest, length)?.iter().rev();
    Some(bytes.fold(0, |number, byte| number << 8 | u64::from(*byte)))
}

fn batch_at(bytes: &[u8], start: usize) -> Option<Batch> {
    let rest = &mut bytes[start..].strip_prefix(&[START])?;
    let (count, seqno) = (number(rest, 4)?, number(rest, 8)?);
    let (items, mut moment) = (*rest, None);
    for _ in 0..count {
        // The tag is followed by the kind of value, its compression and its keyspace.
        take(rest, 11).filter(|head| head[0] == ITEM)?;
        let (key_length, _, length) = (number(rest, 2)?, number(rest, 4)?, number(rest, 4)?);
        let (key, value) = (
            take(rest, key_length as usize)?,
            take(rest, length as usize)?,
        );
        if key == keys::MOMENT {
            moment = codec::decode(value).ok();
        }
    }
    let items = &items[..items.len() - rest.len()];
    *rest = rest.strip_prefix(&[END])?;
    let checksum = number(rest, 8)?;
    *rest = rest.strip_prefix(MAGIC)?;
    (xxh3_64(items) == checksum).then(|| Batch {
        bytes: start..bytes.len() - rest.len(),
        seqno,
        moment,
    })
}

/// fjall makes a new journal long at once. What it has not written yet is a hole.
fn written_length(file: &File) -> io::Result<u64> {
    let mut end = 0;
    let length = file.metadata()?.len();
    while let Some(data) = file.next_data(end)?.filter(|data| data.start < length) {
        end = data.end.min(length);
    }
    Ok(end)
}

fn numbered(store: &Path) -> io::Result<Vec<(u64, PathBuf)>> {
    let mut found = Vec::new();
    for entry in std::fs::read_dir(store)? {
        let path = entry?.path();
        let name = path.file_name().and_then(|name| name.to_str());
        let number = name.and_then(|name| name.strip_suffix(".jnl")?.parse::<u64>().ok());
        found.extend(number.map(|number| (number, path)));
    }
    found.sort();
    Ok(found)
}

/// The journals of the store at `store`, oldest first.
pub fn paths(store: &Path) -> io::Result<Vec<PathBuf>> {
    Ok(numbered(store)?.into_iter().map(|(_, path)| path).collect())
}

/// How much has been written to them.
pub(super) fn length(store: &Path) -> io::Result<u64> {
    let each = paths(store)?.into_iter();
    each.map(|path| written_length(&File::open(path)?)).sum()
}

/// Replaces the sole journal, whose batches are all in tables, by an empty one.
pub(super) fn start_anew(store: &Path) -> io::Result<()> {
    if let [(number, old)] = &numbered(store)?[..] {
        File::create_new(store.join(format!("{}.jnl", number + 1)))?.sync_all()?;
        sync_directory(store)?;
        std::fs::remove_file(old)?;
    }
    Ok(())
}

/// With no journal at all, as after a copy that leaves out empty files, fjall would number its
/// batches from zero, and so hide what its tables have.
pub(super) fn ensure_one(store: &Path) -> io::Result<()> {
    if numbered(store)?.is_empty() {
        File::create_new(store.join("1.jnl"))?;
    }
    Ok(())
}

impl Journal {
    pub(super) fn read(path: &Path) -> io::Result<Self> {
        let length = written_length(&File::open(path)?)?;
        let mut bytes = Vec::with_capacity(length.min(1 << 30) as usize);
        File::open(path)?.take(length).read_to_end(&mut bytes)?;
        Ok(Self::parse(path, bytes))
    }

    /// Finds the readable batches in `bytes`, which are those of the file at `path`.
    pub fn parse(path: &Path, bytes: Vec<u8>) -> Self {
        let (mut batches, mut at) = (Vec::<Batch>::new(), 0);
        while let Some(skipped) = bytes[at..].iter().position(|byte| *byte == START) {
            let start = at + skipped;
            let last = batches.last().map(|last| last.seqno);
            // Just after a batch, a gap in the numbers is damage to one. After damage, it is usual.
            let is_next = |batch: &Batch| {
                let follows = batches.last().is_some_and(|last| last.bytes.end == start);
                last.is_none_or(|last| {
                    batch.seqno > last && !(follows && batch.seqno - last > LONGEST_GAP)
                })
            };
            match batch_at(&bytes, start) {
                Some(batch) => {
                    at = batch.bytes.end;
                    if is_next(&batch) {
                        batches.push(batch);
                    }
                }
                None => at = start + 1,
            }
        }
        Self {
            path: path.to_owned(),
            bytes,
            batches,
        }
    }

    pub(super) fn length(&self) -> u64 {
        self.bytes.len() as u64
    }

    /// The number of the last readable batch that has one.
    pub fn last_batch(&self) -> Option<u64> {
        let last = self.batches.iter().rev().find_map(|batch| batch.moment);
        last.map(|moment| moment.batch)
    }

    /// Where the last readable batch ends.
    pub fn end(&self) -> usize {
        self.batches.last().map_or(0, |last| last.bytes.end)
    }

    /// Whatever follows that, apart from zeros.
    pub fn tail(&self) -> &[u8] {
        let tail = &self.bytes[self.end()..];
        &tail[..tail
            .iter()
            .rposition(|byte| *byte != 0)
            .map_or(0, |last| last + 1)]
    }

    /// The unreadable stretches that have readable batches after them, up to the batch `until`.
    pub fn holes(&self, until: u64) -> Vec<Range<usize>> {
        let (mut holes, mut end) = (Vec::new(), 0);
        for batch in &self.batches {
            holes.extend((batch.bytes.start > end).then_some(end..batch.bytes.start));
            if batch.moment.is_some_and(|moment| moment.batch >= until) {
                break;
            }
            end = batch.bytes.end;
        }
        holes
    }

    /// The journal with only its readable batches.
    pub fn readable(&self) -> Vec<u8> {
        let batches = self.batches.iter();
        Vec::from_iter(batches.map(|batch| &self.bytes[batch.bytes.clone()])).concat()
    }
}
