//! The TCP side of an HTTP port.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket};

const LISTEN_BACKLOG: u32 = 4096;

pub fn listen(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => match TcpSocket::new_v6() {
            // `[::]` means every address, also where the kernel has no IPv6.
            Err(_) if address.ip().is_unspecified() => {
                return listen((Ipv4Addr::UNSPECIFIED, address.port()).into());
            }
            socket => socket?,
        },
    };
    onelane_platform::host::prepare_listener(&socket, address)?;
    socket.bind(address)?;
    socket.listen(LISTEN_BACKLOG)
}

pub async fn accept(listener: TcpListener, serve: impl Fn(tokio::net::TcpStream)) {
    loop {
        match listener.accept().await {
            Ok((connection, _)) => {
                let _ = connection.set_nodelay(true);
                serve(connection);
            }
            // Out of descriptors, most likely. Some come free as connections end.
            Err(error) => {
                tracing::warn!(%error, "cannot accept an HTTP connection");
                tokio::time::sleep(Duration::from_millis(200)).await;
            }
        }
    }
}
