//! Reads one file into objects, and writes one out of them.

use std::io::{self, ErrorKind};
use std::time::Duration;

use super::job::Job;
use super::survey::{Stamp, TICK};
use crate::content::{self, ContentWriter};
use crate::error::{Error, Result};
use crate::format::Content;
use crate::fs::{File, Folder, Kind, Stat, is_absent};
use crate::objects::Pin;

const BUFFER: u64 = 256 << 10;
/// Reading a file of this size again would take longer than waiting for its stamp to settle.
const WORTH_WAITING: u64 = 16 << 20;

/// A file as it was read.
pub struct Read {
    pub stat: Stat,
    pub content: Content,
    /// Set if a later change is sure to show in it.
    pub stamp: Option<Stamp>,
}

/// Its owner may have no right to read it.
fn open(folder: &dyn Folder, name: &[u8]) -> io::Result<Box<dyn File>> {
    match folder.open_file(name) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            let mode = folder.stat(name)?.mode;
            folder.set_mode(name, mode | 0o400).map_err(|_| error)?;
            let opened = folder.open_file(name);
            folder.set_mode(name, mode)?;
            opened
        }
        opened => opened,
    }
}

/// `None` if it is no regular file any more. One that is growing is read up to the length that it
/// had when it was opened. Without `pin`, nothing is stored.
pub fn read(
    job: &Job<'_>,
    pin: Option<&Pin>,
    folder: &dyn Folder,
    name: &[u8],
) -> Result<Option<Read>> {
    let file = match open(folder, name) {
        Err(error) if is_absent(&error) => return Ok(None),
        file => file?,
    };
    let stat = file.stat()?;
    if stat.kind != Kind::File {
        return Ok(None);
    }
    let stamp = Stamp::of(&stat);
    if stat.allocated >= WORTH_WAITING && folder.blocks() && !stamp.is_settled(folder.now()) {
        std::thread::sleep(Duration::from_millis(TICK as u64 + 2));
    }
    let stamp = stamp.is_settled(folder.now()).then_some(stamp);
    let mut buffer = vec![0; stat.size.min(BUFFER) as usize];
    let (mut writer, mut offset) = (ContentWriter::default(), 0);
    'file: while offset < stat.size {
        let data = match stat.allocated < stat.size {
            true => file.next_data(offset)?.unwrap_or(stat.size..stat.size),
            false => offset..stat.size,
        };
        let (start, end) = (data.start.min(stat.size), data.end.min(stat.size));
        writer.hole(pin, start - offset)?;
        offset = start;
        while offset < end {
            job.go_on()?;
            let wanted = &mut buffer[..(end - offset).min(BUFFER) as usize];
            let len = file.read_at(wanted, offset)?;
            writer.write(pin, &wanted[..len])?;
            if len < wanted.len() {
                break 'file;
            }
            offset += len as u64;
        }
    }
    let content = writer.finish(pin)?;
    Ok(Some(Read {
        stat,
        content,
        stamp,
    }))
}

/// Fills a new file.
pub fn write(job: &Job<'_>, file: &dyn File, content: &Content) -> Result<(), Error> {
    if content.holes > 0 {
        file.allow_holes();
    }
    let (mut start, mut gathered) = (0, Vec::new());
    content::chunks(job.pin, content, 0..content.size(), |offset, chunk| {
        if offset != start + gathered.len() as u64 || gathered.len() as u64 >= BUFFER {
            job.go_on()?;
            file.write_at(&gathered, start)?;
            gathered.clear();
            start = offset;
        }
        gathered.extend_from_slice(&chunk);
        Ok(())
    })?;
    file.write_at(&gathered, start)?;
    if content.holes > 0 {
        file.set_len(content.size())?;
    }
    Ok(())
}
