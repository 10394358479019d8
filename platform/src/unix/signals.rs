//! What a process is asked to do from outside.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};

/// Requests to stop: SIGTERM and SIGINT.
pub struct StopSignals(Signal, Interrupts);

impl StopSignals {
    /// From now on they do not end the process.
    pub fn new() -> io::Result<Self> {
        Ok(Self(signal(SignalKind::terminate())?, Interrupts::new()?))
    }

    /// Waits for one.
    pub async fn next(&mut self) {
        tokio::select! {
            _ = self.0.recv() => {}
            _ = self.1.recv() => {}
        }
    }
}

/// Ctrl-C.
pub struct Interrupts(Signal);

impl Interrupts {
    /// From now on it does not end the process.
    pub fn new() -> io::Result<Self> {
        signal(SignalKind::interrupt()).map(Self)
    }

    /// Waits for one.
    pub async fn recv(&mut self) -> Option<()> {
        self.0.recv().await
    }
}

/// Requests to read files again: SIGHUP.
pub struct Hangups(Signal);

impl Hangups {
    /// From now on they do not end the process.
    pub fn new() -> io::Result<Self> {
        signal(SignalKind::hangup()).map(Self)
    }

    /// Waits for one.
    pub async fn recv(&mut self) -> Option<()> {
        self.0.recv().await
    }
}
