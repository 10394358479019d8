//! The socket for a node's peers.

use std::io;
use std::net::{SocketAddr, UdpSocket};

use socket2::{Domain, Socket, Type};

use crate::system::host::prepare_udp;

/// Binds a socket, with as much of `buffer` bytes for each direction as the system grants.
pub fn bind_udp(address: SocketAddr, buffer: usize) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    prepare_udp(&socket, address);
    socket.bind(&address.into())?;
    let _ = socket.set_recv_buffer_size(buffer);
    let _ = socket.set_send_buffer_size(buffer);
    Ok(socket.into())
}
