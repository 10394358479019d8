//! `onelane files`

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Args, Subcommand};

use super::inspect::{Paging, print_page};
use super::remote::Remote;
use super::table::printable;
use crate::client::Client;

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
    },
    /// Delete a file from the workspace
    Delete { session: String, path: String },
}

impl Files {
    pub async fn run(self) -> Result<()> {
        let (remote, client) = (&self.remote, self.remote.client()?);
        match self.action {
            Action::List { session, paging } => {
                let page = client.files(&session, &paging.options()).await?;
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
                let uploaded = client.upload(&session, &path, &file).await;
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
            } => match file.filter(|file| file != Path::new("-")) {
                Some(file) => save(&client, &session, &path, file).await,
                None => Ok(client
                    .download(&session, &path, &mut tokio::io::stdout())
                    .await
                    .map(drop)?),
            },
            Action::Delete { session, path } => Ok(client.delete_file(&session, &path).await?),
        }
    }
}

/// A download that fails leaves what was there before.
async fn save(client: &Client, session: &str, path: &str, mut target: PathBuf) -> Result<()> {
    if target.is_dir() {
        target.push(path.rsplit('/').next().unwrap_or_default());
    }
    let cannot_write = || format!("cannot write {}", target.display());
    if target.exists() && !target.is_file() {
        // A device or a pipe, which must not be replaced.
        let mut device = tokio::fs::File::create(&target)
            .await
            .with_context(cannot_write)?;
        return Ok(client
            .download(session, path, &mut device)
            .await
            .map(drop)?);
    }
    let directory = target.parent().unwrap_or(Path::new(""));
    let mode = std::fs::Permissions::from_mode(0o666);
    let staged = tempfile::Builder::new()
        .permissions(mode)
        .tempfile_in(directory.join("."));
    let (file, staged) = staged.with_context(cannot_write)?.into_parts();
    client
        .download(session, path, &mut tokio::fs::File::from_std(file))
        .await?;
    staged.persist(&target).with_context(cannot_write)
}
