//! `onelane files`

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use clap::{Args, Subcommand};
use onelane_client::Client;
use onelane_platform::fs::{check_new_name, replace, stage};
use tempfile::TempPath;
use tokio::io::AsyncWrite;

use super::inspect::{Paging, print_page};
use super::progress;
use super::remote::Remote;
use super::table::printable;

#[derive(Args)]
pub struct Files {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Subcommand)]
enum Action {
    /// List the files in a session's workspace
    List {
        session: String,
        /// As they were when this message got its outcome, in a durable workspace
        #[arg(long, value_name = "SEQ")]
        at: Option<u64>,
        #[command(flatten)]
        paging: Paging,
    },
    /// List the files that a message has changed in a durable workspace
    Changes {
        session: String,
        seq: u64,
        #[command(flatten)]
        paging: Paging,
    },
    /// Copy a local file into the workspace
    Upload {
        session: String,
        file: PathBuf,
        /// Its path in the workspace [default: the file's name]
        path: Option<String>,
    },
    /// Copy a file out of the workspace
    Download {
        session: String,
        path: String,
        /// Where to save it [default: stdout]
        file: Option<PathBuf>,
        /// As it was when this message got its outcome, in a durable workspace
        #[arg(long, value_name = "SEQ")]
        at: Option<u64>,
    },
    /// Delete a file from the workspace
    Delete { session: String, path: String },
}

impl Files {
    pub async fn run(self) -> Result<()> {
        let (remote, client) = (&self.remote, self.remote.client()?);
        match self.action {
            Action::Changes {
                session,
                seq,
                paging,
            } => {
                let page = client.changes(&session, seq, &paging.options()).await?;
                print_page(remote, &page, ["CHANGE", "SIZE", "PATH"], |file| {
                    [
                        file.change.clone(),
                        file.size.to_string(),
                        file.path.clone(),
                    ]
                })
            }
            Action::List {
                session,
                at,
                paging,
            } => {
                let page = match at {
                    Some(seq) => client.files_at(&session, seq, &paging.options()).await?,
                    None => client.files(&session, &paging.options()).await?,
                };
                print_page(remote, &page, ["SIZE", "MODIFIED", "PATH"], |file| {
                    [
                        file.size.to_string(),
                        file.modified_at.clone(),
                        file.path.clone(),
                    ]
                })
            }
            Action::Upload {
                session,
                file,
                path,
            } => {
                let name = || file.file_name()?.to_str().map(str::to_owned);
                let path = path
                    .or_else(name)
                    .context("give the file a path in the workspace")?;
                let bar = progress::bytes(file.metadata().ok().map(|metadata| metadata.len()));
                let uploaded = client
                    .upload_reporting(&session, &path, &file, move |sent| bar.set_position(sent))
                    .await;
                let uploaded =
                    uploaded.with_context(|| format!("cannot upload {}", file.display()))?;
                remote.print(&uploaded, |file| {
                    format!("{} ({} bytes)", printable(&file.path), file.size)
                })
            }
            Action::Download {
                session,
                path,
                file,
                at,
            } => match file.filter(|file| file != Path::new("-")) {
                Some(file) => save(&client, &session, at, &path, file).await,
                None => download(&client, &session, at, &path, &mut tokio::io::stdout()).await,
            },
            Action::Delete { session, path } => Ok(client.delete_file(&session, &path).await?),
        }
    }
}

async fn download(
    client: &Client,
    session: &str,
    at: Option<u64>,
    path: &str,
    target: &mut (impl AsyncWrite + Unpin),
) -> Result<()> {
    match at {
        Some(seq) => client.download_at(session, seq, path, target).await?,
        None => client.download(session, path, target).await?,
    };
    Ok(())
}

async fn save(
    client: &Client,
    session: &str,
    at: Option<u64>,
    path: &str,
    mut target: PathBuf,
) -> Result<()> {
    if target.is_dir() {
        let name = path.rsplit('/').next().unwrap_or_default();
        check_new_name(name.as_bytes())
            .map_err(|cause| anyhow!("{cause}; give the file another name"))?;
        target.push(name);
    }
    let mut saving = Saving::begin(&target, 0o666).await?;
    download(
        client,
        session,
        at,
        path,
        &mut progress::bytes(None).wrap_async_write(&mut saving.file),
    )
    .await?;
    saving.finish().await
}

/// A file that takes its place only once it is whole, so a failure leaves what was there before.
pub struct Saving<'a> {
    pub file: tokio::fs::File,
    staged: Option<TempPath>,
    target: &'a Path,
}

fn cannot_write(target: &Path) -> String {
    format!("cannot write {}", target.display())
}

impl<'a> Saving<'a> {
    pub async fn begin(target: &'a Path, mode: u32) -> Result<Self> {
        if target.exists() && !target.is_file() {
            // A device or a pipe, which must not be replaced.
            let file = tokio::fs::File::create(target)
                .await
                .with_context(|| cannot_write(target))?;
            return Ok(Self {
                file,
                staged: None,
                target,
            });
        }
        let directory = target.parent().unwrap_or(Path::new("")).join(".");
        let staged = stage(&directory, ".tmp", mode);
        let (file, staged) = staged.with_context(|| cannot_write(target))?.into_parts();
        Ok(Self {
            file: file.into(),
            staged: Some(staged),
            target,
        })
    }

    pub async fn finish(self) -> Result<()> {
        let Some(staged) = self.staged else {
            return Ok(());
        };
        self.file
            .sync_all()
            .await
            .with_context(|| cannot_write(self.target))?;
        drop(self.file);
        replace(staged, self.target).with_context(|| cannot_write(self.target))
    }
}
