//! This machine, and this process.

use std::io;
use std::net::SocketAddr;
use std::os::windows::io::AsRawHandle;
use std::process::ExitCode;

use socket2::{SockRef, Socket};
use tokio::net::TcpSocket;
use windows_sys::Win32::System::Console::{
    ENABLE_VIRTUAL_TERMINAL_PROCESSING, GetConsoleMode, SetConsoleMode,
};
use windows_sys::Win32::System::SystemInformation::{ComputerNameDnsHostname, GetComputerNameExW};

use super::watchdog;

/// The most threads that a runtime may have for calls that block. Each pipe of a command takes one.
pub const BLOCKING_THREADS: usize = 16_384;
/// Whether a program has to know that it is run as a service.
pub const HAS_SERVICES: bool = true;
/// What a main thread has on Linux. Here it has an eighth of that.
const MAIN_STACK: usize = 8 << 20;

/// Runs `main`, unless this process was started to help a node with a command.
pub fn enter(main: fn() -> ExitCode) -> ExitCode {
    let mut arguments = std::env::args_os().skip(1);
    if arguments
        .next()
        .is_some_and(|first| first == watchdog::ARGUMENT)
    {
        return watchdog::main(arguments);
    }
    for stream in [io::stdout().as_raw_handle(), io::stderr().as_raw_handle()] {
        let mut mode = 0;
        // SAFETY: both calls only fail on a handle that is not a console's.
        unsafe {
            if GetConsoleMode(stream, &mut mode) != 0 {
                SetConsoleMode(stream, mode | ENABLE_VIRTUAL_TERMINAL_PROCESSING);
            }
        }
    }
    on_main_stack(main).unwrap_or(ExitCode::FAILURE)
}

/// `None` if `work` has panicked.
pub(super) fn on_main_stack<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    let thread = std::thread::Builder::new().stack_size(MAIN_STACK);
    thread.spawn(work).ok()?.join().ok()
}

/// Windows cannot start a program afresh in the same process, so the caller begins again by itself.
pub fn replace_process() -> io::Result<()> {
    Ok(())
}

/// The machine's name.
pub fn name() -> String {
    let mut name = [0; 256];
    let mut length = name.len() as u32;
    // SAFETY: no more than `length` units are written.
    match unsafe { GetComputerNameExW(ComputerNameDnsHostname, name.as_mut_ptr(), &mut length) } {
        0 => String::new(),
        _ => String::from_utf16_lossy(&name[..length as usize]),
    }
}

/// Whether this process's user is root, which none is here.
pub fn is_root() -> bool {
    false
}

/// How many files and sockets this process may have open, if there is a limit.
pub fn descriptor_limit() -> Option<u64> {
    None
}

/// There is none to raise.
pub fn raise_descriptor_limit() {}

/// A port that was just left is free here anyway, and `SO_REUSEADDR` would take one that is in use.
pub fn prepare_listener(socket: &TcpSocket, address: SocketAddr) -> io::Result<()> {
    prepare_udp(&SockRef::from(socket), address);
    Ok(())
}

/// Has `[::]` mean every address, as it does elsewhere.
pub(crate) fn prepare_udp(socket: &Socket, address: SocketAddr) {
    if address.is_ipv6() {
        let _ = socket.set_only_v6(false);
    }
}
