//! Carries packed workspaces between streams and the disk.

use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::Path;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use onelane_platform::errors::is_unfit;
use onelane_platform::fs::sync_directory;
use tokio::sync::mpsc;
use tokio_util::io::{StreamReader, SyncIoBridge};

use super::archive::{self, Source, Unpacker};
use super::tree::remove_tree;
use crate::error::{Code, Error, Result};
use crate::wire::ByteStream;

pub(super) const CHUNK: usize = 256 << 10;
pub(super) const STAGING_PREFIX: &str = ".upload-";

struct Sender<'a>(&'a mpsc::Sender<Result<Option<Bytes>>>);

impl Write for Sender<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let sent = self
            .0
            .blocking_send(Ok(Some(Bytes::copy_from_slice(bytes))));
        sent.map(|()| bytes.len())
            .map_err(|_| ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) fn explain(error: io::Error) -> Error {
    let code = match error.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Code::DiskFull,
        ErrorKind::PermissionDenied => Code::Conflict,
        _ if is_unfit(&error) => Code::Conflict,
        _ => Code::Internal,
    };
    let own = error.downcast::<Error>();
    own.unwrap_or_else(|error| {
        Error::new(code, format!("The workspace cannot be copied: {error}."))
    })
}

/// Packs on a thread of its own, only as fast as the stream is read.
pub(super) fn pack(source: Source, name: String) -> ByteStream {
    let (sender, chunks) = mpsc::channel(2);
    tokio::task::spawn_blocking(move || {
        let packed = archive::pack(
            &source,
            &name,
            BufWriter::with_capacity(CHUNK, Sender(&sender)),
        );
        let _ = sender.blocking_send(packed.map(|()| None).map_err(explain));
    });
    let next = |mut chunks: mpsc::Receiver<Result<Option<Bytes>>>| async {
        let chunk = chunks
            .recv()
            .await
            .unwrap_or_else(|| Err(explain(ErrorKind::UnexpectedEof.into())))?;
        Ok(chunk.map(|chunk| (chunk, chunks)))
    };
    stream::try_unfold(chunks, next).boxed()
}

/// Returns work for a thread that may block. It unpacks in `staging`, then renames to `target`.
pub(super) fn unpack(packed: ByteStream) -> impl FnOnce(&Path, &Path) -> io::Result<()> {
    let packed = SyncIoBridge::new(StreamReader::new(packed.map_err(io::Error::other)));
    move |staging, target| {
        let staged = tempfile::Builder::new()
            .prefix(STAGING_PREFIX)
            .tempdir_in(staging)?;
        let mut unpacker = Unpacker::new(staged.path(), 2)?;
        for entry in tar::Archive::new(packed).entries()? {
            unpacker.add(&mut entry?)?;
        }
        remove_tree(target)?;
        unpacker.move_to(target)?;
        unpacker.finish()?;
        target.parent().map_or(Ok(()), sync_directory)
    }
}
