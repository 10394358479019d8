//! Tells a keeper when a failover session's lease ends, so that it can stop the command even while
//! the node is frozen.
//!
//! Such a keeper's stdin is a socket. Each datagram is a deadline on the system's monotonic clock,
//! and the first also carries the pipe that the message comes through. No disk is involved, so a
//! slow one ends no attempt.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixDatagram;
use std::process::Stdio;
use std::time::Duration;

use rustix::fs::{FileType, fstat};
use rustix::io::{FdFlags, fcntl_setfd};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use rustix::time::{ClockId, clock_gettime};

use crate::lease::{RENEW_EVERY, TimeLeft, deadline};

/// An `Instant` cannot be sent to another process.
fn now() -> Duration {
    Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default()
}

/// The node's side. It does nothing for a pinned session.
pub struct Renewer(Option<(UnixDatagram, TimeLeft)>);

impl Renewer {
    /// Also gives the stdin for a keeper whose command is to read `message`.
    pub fn open(lease: Option<TimeLeft>, message: OwnedFd) -> io::Result<(Self, Stdio)> {
        let Some(lease) = lease else {
            return Ok((Self(None), message.into()));
        };
        let (own, keepers) = UnixDatagram::pair()?;
        own.set_nonblocking(true)?;
        let (mut space, pipes) = (
            [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))],
            [message.as_fd()],
        );
        let mut control = SendAncillaryBuffer::new(&mut space);
        control.push(SendAncillaryMessage::ScmRights(&pipes));
        let first = deadline(now, &lease);
        sendmsg(
            &own,
            &[IoSlice::new(&first)],
            &mut control,
            SendFlags::empty(),
        )?;
        Ok((Self(Some((own, lease))), OwnedFd::from(keepers).into()))
    }

    /// Never returns.
    pub async fn run<T>(&self) -> T {
        let Some((socket, lease)) = &self.0 else {
            return std::future::pending().await;
        };
        loop {
            tokio::time::sleep(RENEW_EVERY).await;
            // A keeper that takes none has gone or is suspended, and then earlier is safe.
            let _ = socket.send(&deadline(now, lease));
        }
    }
}

/// The keeper's side. A pinned session's has no socket, and no end.
pub struct Lease {
    socket: Option<UnixDatagram>,
    end_millis: u128,
}

impl Lease {
    /// Also gives the pipe that the message comes through.
    pub fn accept() -> io::Result<(Self, OwnedFd)> {
        let stdin = io::stdin().as_fd().try_clone_to_owned()?;
        if FileType::from_raw_mode(fstat(&stdin)?.st_mode) != FileType::Socket {
            let (socket, end_millis) = (None, u128::MAX);
            return Ok((Self { socket, end_millis }, stdin));
        }
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let (mut control, mut first) = (RecvAncillaryBuffer::new(&mut space), [0; 16]);
        let buffers = &mut [IoSliceMut::new(&mut first)];
        recvmsg(&stdin, buffers, &mut control, RecvFlags::DONTWAIT)?;
        let message = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut pipes) => pipes.next(),
            _ => None,
        });
        let message = message.ok_or_else(|| io::Error::other("the node has sent no message"))?;
        fcntl_setfd(&message, FdFlags::CLOEXEC)?;
        let socket = UnixDatagram::from(stdin);
        socket.set_nonblocking(true)?;
        let (socket, end_millis) = (Some(socket), u128::from_le_bytes(first));
        Ok((Self { socket, end_millis }, message))
    }

    /// By the latest that the node has said.
    pub fn left(&mut self) -> Duration {
        // Read first, so that a keeper that is held up here has heard of any renewal meanwhile.
        let (now, mut renewal) = (now().as_millis(), [0; 16]);
        while let Some(Ok(16)) = self.socket.as_ref().map(|socket| socket.recv(&mut renewal)) {
            self.end_millis = u128::from_le_bytes(renewal);
        }
        let left = self.end_millis.saturating_sub(now);
        Duration::from_millis(left.try_into().unwrap_or(u64::MAX))
    }
}
