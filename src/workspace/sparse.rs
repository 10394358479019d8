//! Files with holes, as entries in GNU tar's sparse format 1.0.
//!
//! Such an entry is a regular one with a few PAX records. Its data is a map in decimal lines, padded
//! to a block, and then the bytes of each extent. No step reads or writes a hole, so its size costs
//! nothing.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::ops::Range;

use onelane_platform::fs::File as _;

use super::SYNC_EVERY;

pub const VERSION: [(&str, &str); 2] = [("GNU.sparse.major", "1"), ("GNU.sparse.minor", "0")];
pub const REAL_SIZE: &str = "GNU.sparse.realsize";
/// The map is held in memory. A file's holes beyond this many are sent as zeros.
const MAX_EXTENTS: usize = 1 << 18;
const BLOCK: u64 = 512;
/// The smallest hole that common file systems keep.
const PAGE: usize = 4096;
const BUFFER: usize = 64 * PAGE;

/// Where the data is in the first `size` bytes of `file`. `None` if no hole is known.
pub fn extents(file: &File, size: u64) -> Option<Vec<Range<u64>>> {
    let (mut extents, mut at) = (Vec::new(), 0);
    while at < size {
        let Some(data) = file.next_data(at).ok()?.filter(|data| data.start < size) else {
            break;
        };
        let start = data.start - data.start % BLOCK;
        let hole = Some(data.end.min(size));
        let hole = hole.filter(|hole| *hole > start && extents.len() + 2 < MAX_EXTENTS);
        at = hole.map_or(size, |hole| hole.next_multiple_of(BLOCK).min(size));
        extents.push(start..at);
    }
    if size == 0 || extents.first() == Some(&(0..size)) {
        return None;
    }
    // GNU tar takes the file's length from the last extent.
    extents.push(size..size);
    Some(extents)
}

/// The start of an entry's data.
pub fn map(extents: &[Range<u64>]) -> Vec<u8> {
    let mut map = format!("{}\n", extents.len());
    for extent in extents {
        map += &format!("{}\n{}\n", extent.start, extent.end - extent.start);
    }
    let mut map = map.into_bytes();
    map.resize(map.len().next_multiple_of(BLOCK as usize), 0);
    map
}

/// Reads extents of a file one after the other. An entry must have the length that its header says
/// whatever happens to the file, so what has been cut off meanwhile reads as zeros.
pub struct Extents {
    file: File,
    /// Last first.
    left: Vec<Range<u64>>,
}

impl Extents {
    pub fn new(file: File, mut left: Vec<Range<u64>>) -> Self {
        left.retain(|extent| !extent.is_empty());
        left.reverse();
        Self { file, left }
    }

    pub fn size(&self) -> u64 {
        self.left.iter().map(|part| part.end - part.start).sum()
    }
}

impl Read for Extents {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(extent) = self.left.last_mut() else {
            return Ok(0);
        };
        let wanted = (extent.end - extent.start).min(buffer.len() as u64) as usize;
        let length = self.file.read_at(&mut buffer[..wanted], extent.start)?;
        buffer[length..wanted].fill(0);
        extent.start += wanted as u64;
        self.left.pop_if(|extent| extent.is_empty());
        Ok(wanted)
    }
}

/// Fills the new `file` from an entry's `data`, which begins with a map if `is_sparse`.
///
/// Whole pages of zeros are left out, so that holes which were sent as zeros come back too.
pub fn fill(file: &File, size: u64, is_sparse: bool, data: impl Read) -> io::Result<()> {
    let mut data = BufReader::new(data);
    let extents = match is_sparse {
        true => read_map(&mut data, size)?,
        false => Vec::from_iter(Some(0..size)),
    };
    if is_sparse {
        file.allow_holes();
    }
    let (mut buffer, mut unsynced) = (vec![0; size.min(BUFFER as u64) as usize], 0);
    for extent in extents {
        for at in extent.clone().step_by(BUFFER) {
            let part = &mut buffer[..(extent.end - at).min(BUFFER as u64) as usize];
            data.read_exact(part).map_err(|error| match error.kind() {
                ErrorKind::UnexpectedEof => io::Error::other("its data is cut short"),
                _ => error,
            })?;
            unsynced += write_around_zeros(file, part, at)?;
            if unsynced >= SYNC_EVERY {
                unsynced = 0;
                file.sync_data()?;
            }
        }
    }
    file.set_len(size)
}

/// Returns how many bytes it wrote.
fn write_around_zeros(file: &File, data: &[u8], at: u64) -> io::Result<usize> {
    let is_zero = Vec::from_iter(data.chunks(PAGE).map(|page| *page == [0; PAGE]));
    let (mut start, mut written) = (0, 0);
    for run in is_zero.chunk_by(|one, other| one == other) {
        let end = data.len().min(start + run.len() * PAGE);
        if run[0] {
            file.allow_holes();
        } else {
            file.write_at(&data[start..end], at + start as u64)?;
            written += end - start;
        }
        start = end;
    }
    Ok(written)
}

fn read_map(data: &mut impl BufRead, size: u64) -> io::Result<Vec<Range<u64>>> {
    let damaged = || io::Error::other("its map of holes is damaged");
    let mut length = 0;
    let mut number = || {
        let mut line = Vec::new();
        length += data.take(21).read_until(b'\n', &mut line)? as u64;
        let digits = line.strip_suffix(b"\n").map(str::from_utf8);
        let number = digits.and_then(|digits| digits.ok()?.parse::<u64>().ok());
        number.ok_or_else(damaged)
    };
    let (count, mut extents, mut end) = (number()?, Vec::new(), 0);
    for _ in 0..count {
        let (start, previous_end) = (number()?, end);
        end = start.saturating_add(number()?);
        if start < previous_end || end > size || count > MAX_EXTENTS as u64 {
            return Err(damaged());
        }
        extents.push(start..end);
    }
    let padding = length.next_multiple_of(BLOCK) - length;
    io::copy(&mut data.take(padding), &mut io::sink())?;
    Ok(extents)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_map_that_lies_is_refused() {
        for map in [
            "x\n",
            "1\n5\n6\n",
            "2\n4\n2\n5\n1\n",
            "999999999\n0\n0\n",
            "1\n0",
        ] {
            let file = tempfile::tempfile().unwrap();
            let error = fill(&file, 10, true, map.as_bytes()).unwrap_err();
            assert_eq!(error.to_string(), "its map of holes is damaged", "{map:?}");
        }
    }

    #[test]
    fn a_file_that_shrinks_is_padded_to_its_extents() {
        let (file, mut read) = (tempfile::tempfile().unwrap(), Vec::new());
        file.write_at(b"abcdef", 0).unwrap();
        let mut extents = Extents::new(file, vec![1..3, 5..8, 9..9]);
        extents.read_to_end(&mut read).unwrap();
        assert_eq!(read, b"bcf\0\0");
    }
}
