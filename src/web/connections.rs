//! Keeps slow and idle connections from using a node up.
//!
//! There is a limit on connections, well under that on open files. At the limit a new one takes the
//! place of the one that has kept the node waiting longest, so a caller with work always gets in.

use std::collections::BTreeMap;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep, sleep};
use tokio_util::sync::CancellationToken;

/// A client that reads nothing of an answer for this long is cut off.
const WRITE_STALL: Duration = Duration::from_secs(60);
/// A read of less than this is no sign of an upload at work.
const TRICKLE: usize = 1 << 10;

pub struct Connections {
    limit: usize,
    open: Mutex<(u64, BTreeMap<u64, Arc<Activity>>)>,
}

/// What one connection is doing.
pub struct Activity {
    /// Whether the node has a whole request and owes the answer, and when anything last happened.
    state: Mutex<(bool, Instant)>,
    pub evicted: CancellationToken,
}

impl Activity {
    pub fn set_owed(&self, is_owed: bool) {
        *self.state.lock() = (is_owed, Instant::now());
    }

    fn note_progress(&self) {
        self.state.lock().1 = Instant::now();
    }
}

/// A connection's place among the open ones, until it is dropped.
pub struct Place {
    connections: Arc<Connections>,
    number: u64,
    pub activity: Arc<Activity>,
}

impl Drop for Place {
    fn drop(&mut self) {
        self.connections.open.lock().1.remove(&self.number);
    }
}

impl Connections {
    /// Without a `limit`, a quarter of the process's descriptors is left for files and commands.
    pub fn new(limit: Option<usize>) -> Arc<Self> {
        let descriptors = onelane_platform::host::descriptor_limit();
        let limit = limit.unwrap_or(descriptors.map_or(usize::MAX, |all| all as usize / 4 * 3));
        Arc::new(Self {
            limit,
            open: Mutex::default(),
        })
    }

    pub fn count(&self) -> usize {
        self.open.lock().1.len()
    }

    pub fn admit(self: &Arc<Self>) -> Place {
        let (count, open) = &mut *self.open.lock();
        if open.len() >= self.limit {
            let idlest = open
                .iter()
                .min_by_key(|(_, activity)| *activity.state.lock())
                .map(|(number, _)| *number);
            idlest
                .and_then(|number| open.remove(&number))
                .inspect(|activity| activity.evicted.cancel());
        }
        let activity = Arc::new(Activity {
            state: Mutex::new((false, Instant::now())),
            evicted: CancellationToken::new(),
        });
        *count += 1;
        open.insert(*count, activity.clone());
        Place {
            connections: self.clone(),
            number: *count,
            activity,
        }
    }
}

/// A stream that reports its progress, and fails when a write has stalled.
pub struct Monitored<S> {
    stream: S,
    activity: Arc<Activity>,
    stall: Option<Pin<Box<Sleep>>>,
}

impl<S> Monitored<S> {
    pub fn new(stream: S, activity: Arc<Activity>) -> Self {
        Self {
            stream,
            activity,
            stall: None,
        }
    }

    fn after_write<T>(
        &mut self,
        written: Poll<io::Result<T>>,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<T>> {
        if written.is_ready() {
            self.stall = None;
            self.activity.note_progress();
            return written;
        }
        let stall = self
            .stall
            .get_or_insert_with(|| Box::pin(sleep(WRITE_STALL)));
        stall
            .as_mut()
            .poll(cx)
            .map(|()| Err(io::ErrorKind::TimedOut.into()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Monitored<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let read = Pin::new(&mut self.stream).poll_read(cx, buffer);
        if buffer.filled().len() - before >= TRICKLE {
            self.activity.note_progress();
        }
        read
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Monitored<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.after_write(written, cx)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        self.after_write(written, cx)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_write_that_nobody_reads_fails_in_the_end() {
        let ((near, _far), place) = (tokio::io::duplex(8), Connections::new(Some(1)).admit());
        let (mut stream, began) = (Monitored::new(near, place.activity.clone()), Instant::now());
        assert_eq!(
            stream.write_all(&[0; 9]).await.unwrap_err().kind(),
            io::ErrorKind::TimedOut
        );
        assert_eq!(began.elapsed(), WRITE_STALL);
    }
}
