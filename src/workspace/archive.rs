//! A workspace as tar entries under `workspaces/<id>/`, without the blocks that end an archive.
//!
//! Directories, regular files and symbolic links are kept, with their modes and modification times.
//! Owners are not, hard links become separate files, and sockets and pipes are left out.
//!
//! From the second level on, holes are left out as well. The first release would take such an entry
//! for the file's bytes.

use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;

use onelane_platform::errors::{is_unfit, unfit};
use onelane_platform::fs::{Confined, Kind, Stat, Time, path_of, settle};
use tar::{Builder, Entry, EntryType, Header};

use super::sparse::{self, Extents};
use crate::level::Level;

pub const PREFIX: &str = "workspaces";
/// The time to the nanosecond, which a tar header has no room for.
const PRECISE_TIME: &str = "mtime";

fn naming(path: &[u8]) -> impl Fn(io::Error) -> io::Error {
    move |error| {
        let named = format!("{}: {error}", String::from_utf8_lossy(path));
        match error.get_ref() {
            Some(cause) if cause.is::<crate::error::Error>() => error,
            _ if is_unfit(&error) => unfit(named),
            _ => io::Error::new(error.kind(), named),
        }
    }
}

/// Writes nothing once it is closed, which keeps the builder from ending the archive.
struct Unending<W>(Option<W>);

impl<W: Write> Write for Unending<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0
            .as_mut()
            .map_or(Ok(bytes.len()), |out| out.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.as_mut().map_or(Ok(()), Write::flush)
    }
}

/// An open workspace, and the level of whoever is to unpack it.
pub struct Source {
    pub workspace: Confined,
    pub level: Level,
}

/// A handler may be at work during a backup, so whatever vanishes meanwhile is passed over.
pub fn pack(source: &Source, name: &str, out: impl Write) -> io::Result<()> {
    let (mut tar, root) = (
        Builder::new(Unending(Some(out))),
        Path::new(PREFIX).join(name),
    );
    let mut paths = vec![b".".to_vec()];
    let mut pack_all = || {
        while let Some(path) = paths.pop() {
            match pack_one(source, &path, &root, &mut tar) {
                Ok(children) => paths.extend(children),
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(naming(&path)(error)),
            }
        }
        tar.get_mut().flush()
    };
    let packed = pack_all();
    tar.get_mut().0 = None;
    packed
}

/// Returns the paths in it, if it is a directory. Nothing is written before it has been opened.
fn pack_one(
    source: &Source,
    path: &[u8],
    root: &Path,
    tar: &mut Builder<impl Write>,
) -> io::Result<Vec<Vec<u8>>> {
    let Source { workspace, level } = source;
    let (name, mut children) = (root.join(path_of(path)?), Vec::new());
    let stat = workspace.stat(path)?;
    if stat.kind == Kind::Directory {
        let names = workspace.names(path)?;
        children.extend(names.iter().map(|name| [path, b"/", name].concat()));
        let mut header = begin(tar, EntryType::Directory, &stat, None)?;
        tar.append_data(&mut header, name, io::empty())?;
    } else if stat.kind == Kind::Link {
        let target = workspace.read_link(path)?;
        let mut header = begin(tar, EntryType::Symlink, &stat, None)?;
        // `append_link` would tidy a short target up.
        match header.set_link_name_literal(&target) {
            Ok(()) => tar.append_data(&mut header, name, io::empty())?,
            Err(_) => tar.append_link(&mut header, name, path_of(&target)?)?,
        }
    } else if stat.kind == Kind::File {
        let (file, stat) = workspace.open_file(path, false)?;
        let size = stat.size;
        let extents = (*level >= Level::SECOND)
            .then(|| sparse::extents(&file, size))
            .flatten();
        let mut header = begin(
            tar,
            EntryType::Regular,
            &stat,
            extents.as_ref().map(|_| size),
        )?;
        let map = extents.as_deref().map(sparse::map).unwrap_or_default();
        let data = Extents::new(
            file,
            extents.unwrap_or_else(|| Vec::from_iter(Some(0..size))),
        );
        header.set_size(map.len() as u64 + data.size());
        tar.append_data(&mut header, name, map.as_slice().chain(data))?;
    }
    Ok(children)
}

fn begin(
    tar: &mut Builder<impl Write>,
    kind: EntryType,
    stat: &Stat,
    sparse_size: Option<u64>,
) -> io::Result<Header> {
    let time = format!("{}.{:09}", stat.modified.0, stat.modified.1);
    let size = sparse_size.map(|size| size.to_string());
    let (mut records, mut header) = (vec![(PRECISE_TIME, time.as_str())], Header::new_gnu());
    if let Some(size) = &size {
        records.extend(sparse::VERSION);
        records.push((sparse::REAL_SIZE, size));
        // GNU tar heeds those records only with this kind of header.
        header = Header::new_ustar();
    }
    tar.append_pax_extensions(
        records
            .into_iter()
            .map(|(key, value)| (key, value.as_bytes())),
    )?;
    header.set_entry_type(kind);
    header.set_size(0);
    header.set_mode(stat.mode);
    header.set_mtime(stat.modified.0.try_into().unwrap_or(0));
    Ok(header)
}

/// Writes entries beneath a directory, which no path or link in them can lead out of.
pub struct Unpacker {
    root: Confined,
    /// How many leading parts of each path to drop.
    strip: usize,
    /// A directory gets its mode and time last, when nothing more is put into it.
    directories: Vec<(Vec<u8>, u32, Time)>,
}

impl Unpacker {
    pub fn new(root: &Path, strip: usize) -> io::Result<Self> {
        let root = Confined::open(root)?;
        Ok(Self {
            root,
            strip,
            directories: Vec::new(),
        })
    }

    pub fn add(&mut self, entry: &mut Entry<'_, impl Read>) -> io::Result<()> {
        let whole = entry.path_bytes();
        let names = whole.split(|byte| *byte == b'/');
        let names = names.filter(|name| !matches!(*name, b"" | b"."));
        let path =
            Vec::from_iter([&b"."[..]].into_iter().chain(names.skip(self.strip))).join(&b'/');
        self.write(&path, entry).map_err(naming(&path))
    }

    fn write(&mut self, path: &[u8], entry: &mut Entry<'_, impl Read>) -> io::Result<()> {
        let (mode, time) = (entry.header().mode()?, time_of(entry)?);
        match (entry.header().entry_type(), entry.link_name_bytes()) {
            (EntryType::Directory, _) => {
                self.root.create_directories(path)?;
                self.directories.push((path.to_owned(), mode, time));
            }
            (EntryType::Symlink, Some(target)) => self.root.create_link(path, &target, time)?,
            (EntryType::Regular, _) => {
                let file = self.root.create_file(path)?;
                let sparse_size = record(entry, sparse::REAL_SIZE)?
                    .map(|size| size.parse().map_err(io::Error::other));
                let sparse_size = sparse_size.transpose()?;
                sparse::fill(
                    &file,
                    sparse_size.unwrap_or(entry.size()),
                    sparse_size.is_some(),
                    entry,
                )?;
                settle(&file, mode, time)?;
            }
            _ => {
                return Err(io::Error::other(
                    "it is not a kind of entry that a workspace has",
                ));
            }
        }
        Ok(())
    }

    /// Renames the root, which its own mode may forbid once this has finished.
    pub fn move_to(&mut self, root: &Path) -> io::Result<()> {
        self.root.move_to(root)
    }

    pub fn finish(self) -> io::Result<()> {
        for (path, mode, time) in self.directories.iter().rev() {
            let settled = self.root.settle_directory(path, *mode, *time);
            settled.map_err(naming(path))?;
        }
        Ok(())
    }
}

fn record(entry: &mut Entry<'_, impl Read>, key: &str) -> io::Result<Option<String>> {
    let mut records = entry.pax_extensions()?.into_iter().flatten().flatten();
    let found = records.find(|record| record.key() == Ok(key));
    Ok(found.map(|record| String::from_utf8_lossy(record.value_bytes()).into_owned()))
}

fn time_of(entry: &mut Entry<'_, impl Read>) -> io::Result<Time> {
    let whole = Time(entry.header().mtime()?.try_into().unwrap_or(0), 0);
    let precise = record(entry, PRECISE_TIME)?.and_then(|time| {
        let (seconds, nanos) = time.split_once('.')?;
        Some(Time(seconds.parse().ok()?, nanos.parse().ok()?))
    });
    Ok(precise.unwrap_or(whole))
}

#[cfg(test)]
mod tests {
    use std::fs::File;

    use onelane_platform::fs::File as _;

    use super::*;

    #[test]
    fn the_first_level_is_sent_every_byte_and_holes_come_back_at_either() {
        let from = tempfile::tempdir().unwrap();
        let file = File::create(from.path().join("image")).unwrap();
        file.write_at(b"data", 1 << 20).unwrap();
        file.set_len(4 << 20).unwrap();
        let content = std::fs::read(from.path().join("image")).unwrap();
        for level in [Level::FIRST, Level::SECOND] {
            let source = Source {
                workspace: Confined::open(from.path()).unwrap(),
                level,
            };
            let (mut packed, to) = (Vec::new(), tempfile::tempdir().unwrap());
            pack(&source, "id", &mut packed).unwrap();
            let mut unpacker = Unpacker::new(to.path(), 2).unwrap();
            for entry in tar::Archive::new(&packed[..]).entries().unwrap() {
                unpacker.add(&mut entry.unwrap()).unwrap();
            }
            let copy = to.path().join("image");
            assert!(std::fs::read(&copy).unwrap() == content);
            assert!(File::open(copy).unwrap().stat().unwrap().allocated < 512_000);

            // This is how the first release reads it.
            let (mut archive, mut plain) = (tar::Archive::new(&packed[..]), Vec::new());
            for entry in archive.entries().unwrap() {
                entry.unwrap().read_to_end(&mut plain).unwrap();
            }
            assert_eq!(plain == content, level == Level::FIRST);
        }
    }
}
