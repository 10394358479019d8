//! A workspace as tar entries under `workspaces/<id>/`, without the blocks that end an archive.
//!
//! Directories, regular files and symbolic links are kept, with their modes and modification times.
//! Owners are not, hard links become separate files, and sockets and pipes are left out.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use cap_std::fs::{Dir, Metadata, MetadataExt, OpenOptions, OpenOptionsExt};
use rustix::fs::{AtFlags, OFlags, Timespec, Timestamps};
use tar::{Builder, Entry, EntryType, Header};

pub const PREFIX: &str = "workspaces";
/// The time to the nanosecond, which a tar header has no room for.
const PRECISE_TIME: &str = "mtime";

fn naming(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| match error.get_ref() {
        Some(cause) if cause.is::<crate::error::Error>() => error,
        _ => io::Error::new(error.kind(), format!("{}: {error}", path.display())),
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

/// A handler may be at work during a backup, so whatever vanishes meanwhile is passed over.
pub fn pack(workspace: &Dir, name: &str, out: impl Write) -> io::Result<()> {
    let (mut tar, root) = (
        Builder::new(Unending(Some(out))),
        Path::new(PREFIX).join(name),
    );
    let mut paths = vec![PathBuf::from(".")];
    let mut pack_all = || {
        while let Some(path) = paths.pop() {
            match pack_one(workspace, &path, &root.join(&path), &mut tar) {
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
    workspace: &Dir,
    path: &Path,
    name: &Path,
    tar: &mut Builder<impl Write>,
) -> io::Result<Vec<PathBuf>> {
    let (metadata, mut children) = (workspace.symlink_metadata(path)?, Vec::new());
    if metadata.is_dir() {
        for entry in workspace.read_dir(path)? {
            children.push(path.join(entry?.file_name()));
        }
        let mut header = begin(tar, EntryType::Directory, &metadata)?;
        tar.append_data(&mut header, name, io::empty())?;
    } else if metadata.is_symlink() {
        let target = workspace.read_link_contents(path)?;
        let mut header = begin(tar, EntryType::Symlink, &metadata)?;
        // `append_link` would tidy a short target up.
        match header.set_link_name_literal(target.as_os_str().as_encoded_bytes()) {
            Ok(()) => tar.append_data(&mut header, name, io::empty())?,
            Err(_) => tar.append_link(&mut header, name, target)?,
        }
    } else if metadata.is_file() {
        let flags = (OFlags::NONBLOCK | OFlags::NOFOLLOW).bits() as i32;
        let file = workspace.open_with(path, OpenOptions::new().read(true).custom_flags(flags))?;
        let metadata = file.metadata()?;
        let mut header = begin(tar, EntryType::Regular, &metadata)?;
        header.set_size(metadata.len());
        // The entry must have the length that its header says, whatever happens to the file.
        tar.append_data(
            &mut header,
            name,
            file.chain(io::repeat(0)).take(metadata.len()),
        )?;
    }
    Ok(children)
}

fn begin(
    tar: &mut Builder<impl Write>,
    kind: EntryType,
    metadata: &Metadata,
) -> io::Result<Header> {
    let time = format!("{}.{:09}", metadata.mtime(), metadata.mtime_nsec());
    tar.append_pax_extensions([(PRECISE_TIME, time.as_bytes())])?;
    let mut header = Header::new_gnu();
    header.set_entry_type(kind);
    header.set_size(0);
    header.set_mode(metadata.mode() & 0o7777);
    header.set_mtime(metadata.mtime().try_into().unwrap_or(0));
    Ok(header)
}

/// Writes entries beneath a directory, which no path or link in them can lead out of.
pub struct Unpacker {
    root: Dir,
    /// How many leading parts of each path to drop.
    strip: usize,
    /// A directory gets its mode and time last, when nothing more is put into it.
    directories: Vec<(PathBuf, u32, Timestamps)>,
}

impl Unpacker {
    pub fn new(root: &Path, strip: usize) -> io::Result<Self> {
        let root = Dir::open_ambient_dir(root, cap_std::ambient_authority())?;
        Ok(Self {
            root,
            strip,
            directories: Vec::new(),
        })
    }

    pub fn add(&mut self, entry: &mut Entry<'_, impl Read>) -> io::Result<()> {
        let path = Path::new(".").join(PathBuf::from_iter(
            entry.path()?.components().skip(self.strip),
        ));
        self.write(&path, entry).map_err(naming(&path))
    }

    fn write(&mut self, path: &Path, entry: &mut Entry<'_, impl Read>) -> io::Result<()> {
        let (mode, times) = (entry.header().mode()?, times_of(entry)?);
        match (
            entry.header().entry_type(),
            entry.link_name()?,
            path.parent().zip(path.file_name()),
        ) {
            (EntryType::Directory, ..) => {
                self.root.create_dir_all(path)?;
                self.directories.push((path.to_owned(), mode, times));
            }
            (EntryType::Symlink, Some(target), Some((parent, name))) => {
                let parent = self.root.open_dir(parent)?;
                rustix::fs::symlinkat(&*target, &parent, name)?;
                rustix::fs::utimensat(&parent, name, &times, AtFlags::SYMLINK_NOFOLLOW)?;
            }
            (EntryType::Regular, ..) => {
                let mut file = self
                    .root
                    .open_with(path, OpenOptions::new().write(true).create_new(true))?
                    .into_std();
                while io::copy(&mut entry.take(super::SYNC_EVERY as u64), &mut file)?
                    == super::SYNC_EVERY as u64
                {
                    file.sync_data()?;
                }
                complete(&file, mode, &times)?;
            }
            _ => {
                return Err(io::Error::other(
                    "it is not a kind of entry that a workspace has",
                ));
            }
        }
        Ok(())
    }

    /// The root may have been renamed by now.
    pub fn finish(self) -> io::Result<()> {
        for (path, mode, times) in self.directories.iter().rev() {
            let directory = self.root.open(path.join(".")).map_err(naming(path))?;
            complete(&directory.into_std(), *mode, times).map_err(naming(path))?;
        }
        Ok(())
    }
}

fn complete(file: &File, mode: u32, times: &Timestamps) -> io::Result<()> {
    file.set_permissions(std::fs::Permissions::from_mode(mode))?;
    rustix::fs::futimens(file, times)?;
    file.sync_all()
}

fn times_of(entry: &mut Entry<'_, impl Read>) -> io::Result<Timestamps> {
    let whole = (entry.header().mtime()?.try_into().unwrap_or(0), 0);
    let mut extensions = entry.pax_extensions()?.into_iter().flatten().flatten();
    let precise = extensions
        .find(|extension| extension.key() == Ok(PRECISE_TIME))
        .and_then(|time| {
            let (seconds, nanos) = time.value().ok()?.split_once('.')?;
            Some((seconds.parse().ok()?, nanos.parse().ok()?))
        });
    let (tv_sec, tv_nsec) = precise.unwrap_or(whole);
    let time = Timespec { tv_sec, tv_nsec };
    Ok(Timestamps {
        last_access: time,
        last_modification: time,
    })
}
