//! What a process is asked to do by its console, or by the service manager.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::signal::windows::{self, CtrlBreak, CtrlC, CtrlClose};
use tokio::sync::Notify;

/// The service manager's requests. One that comes before anybody waits is kept.
pub(super) static STOPS: Notify = Notify::const_new();
pub(super) static RELOADS: Notify = Notify::const_new();
static IS_CLOSING: AtomicBool = AtomicBool::new(false);

/// Requests to stop: Ctrl-C, Ctrl-Break, the closing of the console, and the service manager's.
pub struct StopSignals(CtrlC, CtrlBreak, CtrlClose);

impl StopSignals {
    /// From now on they do not end the process.
    pub fn new() -> io::Result<Self> {
        Ok(Self(
            windows::ctrl_c()?,
            windows::ctrl_break()?,
            windows::ctrl_close()?,
        ))
    }

    /// Waits for one. A console that closes leaves only five seconds, so it counts as all the rest.
    pub async fn next(&mut self) {
        tokio::select! {
            () = async {}, if IS_CLOSING.load(Ordering::Relaxed) => {}
            _ = self.0.recv() => {}
            _ = self.1.recv() => {}
            _ = self.2.recv() => IS_CLOSING.store(true, Ordering::Relaxed),
            () = STOPS.notified() => {}
        }
    }
}

/// Ctrl-C.
pub struct Interrupts(CtrlC);

impl Interrupts {
    /// From now on it does not end the process.
    pub fn new() -> io::Result<Self> {
        windows::ctrl_c().map(Self)
    }

    /// Waits for one.
    pub async fn recv(&mut self) -> Option<()> {
        self.0.recv().await
    }
}

/// Requests to read files again: the service manager's `paramchange`.
pub struct Hangups(&'static Notify);

impl Hangups {
    /// Listens for them.
    pub fn new() -> io::Result<Self> {
        Ok(Self(&RELOADS))
    }

    /// Waits for one.
    pub async fn recv(&mut self) -> Option<()> {
        self.0.notified().await;
        Some(())
    }
}
