//! Workspaces on the node's disk.
//!
//! Every path is `Confined` to the open workspace, so no name and no link leads a request outside it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use onelane_actors::id::SessionId;
use onelane_actors::storage::Workspaces;
use onelane_actors::units::Timestamp;
use onelane_platform::errors::{is_irregular, is_unfit};
use onelane_platform::fs::{Confined, File as _, Kind, Stat, Time, stage, sync_directory};
use tempfile::TempPath;
use tokio::io::{AsyncWriteExt, BufWriter};

use super::transfer::{CHUNK, STAGING_PREFIX};
use super::tree::remove_tree;
use super::{FilePath, Files, OpenFile, SYNC_EVERY, archive, transfer};
use crate::error::{Code, Error, Result};
use crate::level::Level;
use crate::protocol::{FileInfo, Uploaded};
use crate::wire::ByteStream;

pub struct DiskFiles {
    root: PathBuf,
    /// Uploads grow here, out of the handler's sight, and are then renamed into place.
    uploads: PathBuf,
}

impl DiskFiles {
    /// Uses `workspaces/` and `uploads/` in `data`, and drops uploads that a crash interrupted.
    pub fn new(data: &Path) -> io::Result<Self> {
        let files = Self {
            root: data.join(archive::PREFIX),
            uploads: data.join("uploads"),
        };
        fs::create_dir_all(&files.root)?;
        fs::create_dir_all(&files.uploads)?;
        for entry in fs::read_dir(&files.uploads)? {
            let entry = entry?;
            if entry
                .file_name()
                .to_string_lossy()
                .starts_with(STAGING_PREFIX)
            {
                fs::remove_file(entry.path()).or_else(|_| remove_tree(&entry.path()))?;
            }
        }
        Ok(files)
    }

    fn directory(&self, id: &SessionId) -> PathBuf {
        self.root.join(id.to_string())
    }

    async fn receive(&self, mut data: ByteStream, path: &FilePath) -> Result<(TempPath, Stat)> {
        let failed = |error| explain(error, path);
        let uploads = self.uploads.clone();
        let staged = blocking(move || stage(&uploads, STAGING_PREFIX, 0o666));
        let (file, staged) = staged.await.map_err(failed)?.into_parts();
        let mut file = BufWriter::with_capacity(CHUNK, tokio::fs::File::from_std(file));
        let mut unsynced = 0;
        while let Some(chunk) = data.try_next().await? {
            file.write_all(&chunk).await.map_err(failed)?;
            unsynced += chunk.len();
            if unsynced >= SYNC_EVERY {
                unsynced = 0;
                file.flush().await.map_err(failed)?;
                file.get_ref().sync_data().await.map_err(failed)?;
            }
        }
        file.flush().await.map_err(failed)?;
        let file = file.into_inner().into_std().await;
        let finish = move || {
            // The kernel's own stamp moves in ticks, and inodes are used again, so two versions
            // could share a tag. That stamp has to do where the file system takes no other.
            #[expect(
                clippy::disallowed_methods,
                reason = "the simulator has files of its own"
            )]
            let _ = file.set_modified(SystemTime::now());
            file.sync_all()?;
            file.stat()
        };
        Ok((staged, blocking(finish).await.map_err(failed)?))
    }
}

#[async_trait]
impl Workspaces for DiskFiles {
    async fn open(&self, id: &SessionId) -> io::Result<PathBuf> {
        let directory = self.directory(id);
        tokio::fs::create_dir_all(&directory).await?;
        Ok(directory)
    }

    async fn remove(&self, id: &SessionId) -> io::Result<()> {
        let directory = self.directory(id);
        blocking(move || remove_tree(&directory)).await
    }
}

#[async_trait]
impl Files for DiskFiles {
    async fn list(
        &self,
        id: &SessionId,
        after: Option<String>,
        limit: usize,
    ) -> Result<Vec<FileInfo>> {
        let directory = self.directory(id);
        let listing = blocking(move || match Confined::open(&directory) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            workspace => Ok(walk(&workspace?, &after.unwrap_or_default(), limit)),
        });
        let root = FilePath(".".to_owned());
        listing.await.map_err(|error| explain(error, &root))
    }

    async fn put(&self, id: &SessionId, path: FilePath, data: ByteStream) -> Result<Uploaded> {
        let (staged, stat) = self.receive(data, &path).await?;
        let (directory, target) = (self.directory(id), path.clone());
        let placed = blocking(move || place(staged, &stat, &directory, target.as_str())).await;
        placed.map_err(|error| match error.kind() {
            ErrorKind::AlreadyExists | ErrorKind::IsADirectory | ErrorKind::NotADirectory => {
                let detail = format!(
                    "{:?} is a directory, or one of its parents is not. Choose another path.",
                    path.as_str()
                );
                Error::new(Code::Conflict, detail)
            }
            _ => explain(error, &path),
        })
    }

    async fn get(&self, id: &SessionId, path: FilePath) -> Result<OpenFile> {
        let (directory, target) = (self.directory(id), path.clone());
        let opened = blocking(move || {
            let (file, stat) = Confined::open(&directory)?.open_file(target.0.as_bytes(), true)?;
            if stat.kind != Kind::File {
                return Err(ErrorKind::NotFound.into());
            }
            Ok((describe(target.0, &stat), file))
        });
        let (info, file) = opened.await.map_err(|error| explain(error, &path))?;
        let read = Box::new(move |range| read_range(file, range, path));
        Ok(OpenFile { info, read })
    }

    async fn delete(&self, id: &SessionId, path: FilePath) -> Result<()> {
        let (directory, target) = (self.directory(id), path.clone());
        let deleted =
            blocking(move || Confined::open(&directory)?.remove_file(target.0.as_bytes()));
        deleted.await.map_err(|error| explain(error, &path))
    }

    async fn sessions(&self) -> Result<BTreeSet<SessionId>> {
        let root = self.root.clone();
        let id_of = |entry: fs::DirEntry| entry.file_name().to_str()?.parse().ok();
        let listed = blocking(move || {
            fs::read_dir(root)?
                .filter_map(|entry| entry.map(id_of).transpose())
                .collect()
        });
        listed.await.map_err(transfer::explain)
    }

    async fn pack(&self, id: &SessionId, level: Level) -> Result<Option<ByteStream>> {
        let directory = self.directory(id);
        let source = blocking(move || {
            let workspace = Confined::open(&directory)?;
            Ok(archive::Source { workspace, level })
        });
        match source.await {
            Ok(source) => Ok(Some(transfer::pack(source, id.to_string()))),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(transfer::explain(error)),
        }
    }

    async fn unpack(&self, id: &SessionId, packed: Option<ByteStream>) -> Result<()> {
        let (staging, directory) = (self.uploads.clone(), self.directory(id));
        let unpacked = match packed.map(transfer::unpack) {
            Some(unpack) => blocking(move || unpack(&staging, &directory)).await,
            None => self.remove(id).await,
        };
        unpacked.map_err(transfer::explain)
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}

fn place(staged: TempPath, stat: &Stat, directory: &Path, path: &str) -> io::Result<Uploaded> {
    fs::create_dir_all(directory)?;
    let replaced = Confined::open(directory)?.place(staged, path)?;
    directory.parent().map_or(Ok(()), sync_directory)?;
    let file = describe(path.to_owned(), stat);
    Ok(Uploaded { file, replaced })
}

/// The handler may be changing the tree, so whatever cannot be read is passed over.
fn walk(workspace: &Confined, after: &str, limit: usize) -> Vec<FileInfo> {
    let mut files = BTreeMap::new();
    let mut prefixes = BTreeSet::from([String::new()]);
    while let Some(prefix) = prefixes.pop_last() {
        let _ = workspace.visit(format!("{prefix}.").as_bytes(), |name, stat| {
            let Ok(name) = str::from_utf8(name) else {
                return;
            };
            let path = format!("{prefix}{name}");
            if stat.kind == Kind::Directory {
                prefixes.insert(path + "/");
            } else if stat.kind == Kind::File && *path > *after {
                files.insert(path.clone(), describe(path, &stat));
                if files.len() > limit {
                    files.pop_last();
                }
            }
        });
    }
    files.into_values().collect()
}

fn describe(path: String, stat: &Stat) -> FileInfo {
    let (size, Time(seconds, nanos)) = (stat.size, stat.modified);
    FileInfo {
        path,
        size,
        modified_at: Timestamp(stat.modified.millis().try_into().unwrap_or(0)),
        tag: format!("{:x}-{size:x}-{seconds:x}-{nanos:x}", stat.inode),
    }
}

fn read_range(file: File, range: Range<u64>, path: FilePath) -> ByteStream {
    let (file, end) = (Arc::new(file), range.end);
    stream::iter(range.step_by(CHUNK))
        .then(move |offset| {
            let file = file.clone();
            blocking(move || {
                let mut chunk = vec![0; (end - offset).min(CHUNK as u64) as usize];
                file.read_exact_at(&mut chunk, offset)?;
                Ok(Bytes::from(chunk))
            })
        })
        .map_err(move |error| explain(error, &path))
        .boxed()
}

fn explain(error: io::Error, path: &FilePath) -> Error {
    let path = path.as_str();
    let (code, detail) = match error.kind() {
        ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::IsADirectory => (
            Code::NotFound,
            format!("The workspace has no file {path:?}. List its files to see what is there."),
        ),
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => (
            Code::DiskFull,
            format!("The node's disk has no room for {path:?}. Free some space."),
        ),
        _ if is_unfit(&error) => (
            Code::Conflict,
            format!("{path:?} cannot be stored on this node: {error}."),
        ),
        ErrorKind::ResourceBusy => (
            Code::Conflict,
            format!("{path:?} is in use. Try again when the handler has closed it."),
        ),
        // An escape is a denial that has no error number.
        kind if (kind == ErrorKind::PermissionDenied && error.raw_os_error().is_none())
            || is_irregular(&error) =>
        {
            let detail = format!("{path:?} leads outside the workspace, or not to a regular file.");
            (Code::InvalidPath, detail)
        }
        ErrorKind::PermissionDenied => (
            Code::Conflict,
            format!("The permissions of {path:?} keep the node out. Have the handler change them."),
        ),
        _ => (Code::Internal, format!("{path:?} failed: {error}.")),
    };
    Error::new(code, detail)
}
