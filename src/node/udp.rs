//! Hands the peer socket to quinn.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::future::BoxFuture;
use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, Runtime, UdpPoller};
use tokio::io::ReadBuf;
use tokio::net::UdpSocket;

/// quinn's own socket needs options that some systems refuse, as Wine does. A plain one is slower.
pub fn for_quinn(socket: std::net::UdpSocket) -> io::Result<Arc<dyn AsyncUdpSocket>> {
    quinn::TokioRuntime
        .wrap_udp_socket(socket.try_clone()?)
        .or_else(|error| {
            tracing::info!(%error, "the peer socket takes no options, so it sends packets one by one");
            socket.set_nonblocking(true)?;
            Ok(Arc::new(Plain(UdpSocket::from_std(socket)?)) as _)
        })
}

#[derive(Debug)]
struct Plain(UdpSocket);

impl AsyncUdpSocket for Plain {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(Writable(self, None.into()))
    }

    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        match self.0.try_send_to(transmit.contents, transmit.destination) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(error),
            // Any other failure is a lost packet, which QUIC gets over.
            _ => Ok(()),
        }
    }

    fn poll_recv(
        &self,
        cx: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let mut buffer = ReadBuf::new(&mut buffers[0]);
        let addr = ready!(self.0.poll_recv_from(cx, &mut buffer))?;
        let len = buffer.filled().len();
        meta[0] = RecvMeta {
            addr,
            len,
            stride: len,
            ..RecvMeta::default()
        };
        Poll::Ready(Ok(1))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }
}

/// Each connection waits by itself, since the socket's own `poll_send_ready` wakes only one.
struct Writable(
    Arc<Plain>,
    parking_lot::Mutex<Option<BoxFuture<'static, io::Result<()>>>>,
);

impl std::fmt::Debug for Writable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl UdpPoller for Writable {
    fn poll_writable(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self(socket, waiting) = self.get_mut();
        let wait = waiting.get_mut().get_or_insert_with(|| {
            let socket = socket.clone();
            Box::pin(async move { socket.0.writable().await })
        });
        let outcome = ready!(wait.as_mut().poll(cx));
        *waiting.get_mut() = None;
        Poll::Ready(outcome)
    }
}
