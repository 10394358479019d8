//! This machine, and this process.

use std::io;
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use rustix::process::{Resource, getrlimit, setrlimit};
use socket2::Socket;
use tokio::net::TcpSocket;

use super::descendants::{KEEPER_ARGUMENT, own_executable};
use super::keeper;

/// The most threads that a runtime may have for calls that block.
pub const BLOCKING_THREADS: usize = 512;
/// Whether a program has to know that it is run as a service.
pub const HAS_SERVICES: bool = false;
/// Enough for many waiting callers, and little enough for commands that close every descriptor.
const WANTED_DESCRIPTORS: u64 = 65_536;

/// Runs `main`, unless this process was started to help a node with a command.
pub fn enter(main: fn() -> ExitCode) -> ExitCode {
    let mut arguments = std::env::args_os().skip(1);
    match arguments.next() {
        Some(first) if first == KEEPER_ARGUMENT => keeper::main(arguments),
        _ => main(),
    }
}

/// Starts the program afresh in this same process, so that whatever supervises it sees no exit.
/// Where the system cannot, this returns `Ok`, and the caller begins again by itself.
pub fn replace_process() -> io::Result<()> {
    let (mut again, mut arguments) = (Command::new(own_executable()?), std::env::args_os());
    again
        .arg0(arguments.next().unwrap_or_default())
        .args(arguments);
    Err(again.exec())
}

/// The machine's name.
pub fn name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into()
}

/// Whether this process's user is root.
pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// How many files and sockets this process may have open, if there is a limit.
pub fn descriptor_limit() -> Option<u64> {
    getrlimit(Resource::Nofile).current
}

/// Makes that enough for a server, as far as it may.
pub fn raise_descriptor_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.unwrap_or(u64::MAX).min(WANTED_DESCRIPTORS);
    if limit.current.is_some_and(|current| current < wanted) {
        limit.current = Some(wanted);
        let _ = setrlimit(Resource::Nofile, limit);
    }
}

/// Lets a TCP socket bind a port that an earlier process has just left, and none that is in use.
pub fn prepare_listener(socket: &TcpSocket, _address: SocketAddr) -> io::Result<()> {
    socket.set_reuseaddr(true)
}

/// Readies a UDP socket for binding `address`.
pub(crate) fn prepare_udp(_socket: &Socket, _address: SocketAddr) {}
