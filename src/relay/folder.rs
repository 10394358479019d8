//! The outbox's directory: one file for each envelope, which only its owner can read.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use async_trait::async_trait;
use onelane_platform::fs::{
    canonicalize, create_private, replace, restrict, set_mode, stage, sync_directory,
};

/// The version of the folder's layout and of its files.
const FORMAT_VERSION: u64 = 1;
const FORMAT_FILE: &str = "relay.json";
const LOCK_FILE: &str = "relay.lock";
const ENVELOPES: &str = "envelopes";
const STAGING_PREFIX: &str = ".new-";

/// Named files that survive a crash. One call at a time is made about each.
#[async_trait]
pub trait Folder: Send + Sync + 'static {
    /// The names of all its files.
    async fn list(&self) -> io::Result<Vec<String>>;
    /// A file's contents.
    async fn read(&self, name: &str) -> io::Result<Vec<u8>>;
    /// Makes or replaces a file, whole and synced, or not at all.
    async fn write(&self, name: &str, contents: Vec<u8>) -> io::Result<()>;
    /// Adds to a file. Without `sync`, a crash may lose that or tear it.
    async fn append(&self, name: &str, more: Vec<u8>, sync: bool) -> io::Result<()>;
    /// Deletes a file. A crash may bring it back.
    async fn remove(&self, name: &str) -> io::Result<()>;
    /// Where an operator finds the file.
    fn locate(&self, name: &str) -> String;
}

/// A directory that this process has to itself.
pub struct DiskFolder {
    envelopes: PathBuf,
    _lock: File,
}

fn write_whole(path: &Path, contents: &[u8]) -> io::Result<()> {
    let directory = path.parent().unwrap_or(Path::new("."));
    let mut file = stage(directory, STAGING_PREFIX, 0o600)?;
    file.write_all(contents)?;
    file.as_file().sync_data()?;
    replace(file.into_temp_path(), path)?;
    sync_directory(directory)
}

impl DiskFolder {
    pub fn open(path: &Path) -> Result<Self> {
        Self::claim(path).with_context(|| format!("cannot use the outbox {}", path.display()))
    }

    fn claim(path: &Path) -> Result<Self> {
        create_private(path)?;
        let path = canonicalize(path)?;
        let lock = restrict(File::options().create(true).read(true).append(true))
            .open(path.join(LOCK_FILE))?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                bail!("it is in use by another relay; stop that one, or change --data")
            }
            Err(TryLockError::Error(error)) => return Err(error.into()),
        }
        let envelopes = path.join(ENVELOPES);
        match fs::read(path.join(FORMAT_FILE)) {
            Ok(text) => check_format(&text)?,
            Err(error) if error.kind() == ErrorKind::NotFound => {
                create_private(&envelopes)?;
                // The directory may have been made by hand. One that holds other things is not ours to close.
                if fs::read_dir(&path)?.count() == 2 {
                    set_mode(&path, 0o700)?;
                }
                write_whole(
                    &path.join(FORMAT_FILE),
                    format!("{{\"format\": {FORMAT_VERSION}}}\n").as_bytes(),
                )?;
                path.ancestors()
                    .for_each(|directory| _ = sync_directory(directory));
            }
            Err(error) => return Err(error.into()),
        }
        ensure!(
            envelopes.is_dir(),
            "it is damaged: its {ENVELOPES:?} is missing; bring that back, or change --data"
        );
        set_mode(&envelopes, 0o700)?;
        for entry in fs::read_dir(&envelopes)? {
            let entry = entry?;
            if entry
                .file_name()
                .to_string_lossy()
                .starts_with(STAGING_PREFIX)
            {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(Self {
            envelopes,
            _lock: lock,
        })
    }

    async fn at<T: Send + 'static>(
        &self,
        name: &str,
        work: impl FnOnce(PathBuf) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let path = self.envelopes.join(name);
        tokio::task::spawn_blocking(move || work(path)).await?
    }
}

fn check_format(text: &[u8]) -> Result<()> {
    let stamp = serde_json::from_slice::<serde_json::Value>(text).ok();
    let format = stamp.and_then(|stamp| stamp["format"].as_u64());
    let format = format.with_context(|| format!("its {FORMAT_FILE} is damaged; nothing was changed. Delete that file to have the envelopes checked"))?;
    ensure!(
        format <= FORMAT_VERSION,
        "it is in format version {format}, written by a newer onelane; this one reads up to version {FORMAT_VERSION}, so upgrade it"
    );
    Ok(())
}

#[async_trait]
impl Folder for DiskFolder {
    async fn list(&self) -> io::Result<Vec<String>> {
        let name =
            |entry: io::Result<fs::DirEntry>| Ok(entry?.file_name().to_string_lossy().into_owned());
        self.at("", move |path| fs::read_dir(path)?.map(name).collect())
            .await
    }

    async fn read(&self, name: &str) -> io::Result<Vec<u8>> {
        self.at(name, fs::read).await
    }

    async fn write(&self, name: &str, contents: Vec<u8>) -> io::Result<()> {
        self.at(name, move |path| write_whole(&path, &contents))
            .await
    }

    async fn append(&self, name: &str, more: Vec<u8>, sync: bool) -> io::Result<()> {
        self.at(name, move |path| {
            let mut file = File::options().write(true).open(path)?;
            // Not every system lets a file that is open for appending be cut.
            let length = file.seek(SeekFrom::End(0))?;
            // Half a line must not come to lie in the middle of the file.
            file.write_all(&more)
                .inspect_err(|_| _ = file.set_len(length))?;
            if sync { file.sync_data() } else { Ok(()) }
        })
        .await
    }

    async fn remove(&self, name: &str) -> io::Result<()> {
        self.at(name, fs::remove_file).await
    }

    fn locate(&self, name: &str) -> String {
        self.envelopes.join(name).display().to_string()
    }
}
