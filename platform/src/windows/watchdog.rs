//! The process that ends a failover session's job with its lease, even while the node is frozen.
//!
//! Its arguments are the job's address and the first deadline, and its stdin has the later ones.

use std::ffi::OsString;
use std::io::{self, Read};
use std::process::{ExitCode, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};
use windows_sys::Win32::System::SystemInformation::GetTickCount64;
use windows_sys::Win32::System::Threading::DETACHED_PROCESS;

use super::job::Job;
use crate::lease::{RENEW_EVERY, TimeLeft, deadline};

/// The first argument, which makes the executable a watchdog.
pub const ARGUMENT: &str = "--watch-lease";
/// A watchdog that was held up itself takes this long to hear of renewals meanwhile.
const LAST_CHANCE: Duration = Duration::from_millis(10);

fn now() -> Duration {
    // SAFETY: it only reads a counter.
    Duration::from_millis(unsafe { GetTickCount64() })
}

/// The node's side.
pub struct Watchdog {
    process: Child,
    lease: TimeLeft,
}

impl Watchdog {
    pub fn start(job: &Job, lease: TimeLeft) -> io::Result<Self> {
        let process = Command::new(std::env::current_exe()?)
            .arg(ARGUMENT)
            .args(job.address())
            .arg(u128::from_le_bytes(deadline(now, &lease)).to_string())
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .creation_flags(DETACHED_PROCESS)
            .kill_on_drop(true)
            .spawn()?;
        Ok(Self { process, lease })
    }

    pub fn has_lapsed(&self) -> bool {
        (self.lease)().is_zero()
    }

    /// Returns when the lease has ended, or the watchdog has.
    pub async fn renew(&mut self) {
        while !self.has_lapsed()
            && let Some(stdin) = &mut self.process.stdin
            && stdin.write_all(&deadline(now, &self.lease)).await.is_ok()
        {
            tokio::time::sleep(RENEW_EVERY).await;
        }
    }
}

/// The watchdog's `main`.
pub fn main(arguments: impl Iterator<Item = OsString>) -> ExitCode {
    let numbers = arguments.map(|argument| argument.to_str()?.parse().ok());
    let Some(&[node, job, mut end]) = numbers.collect::<Option<Vec<u128>>>().as_deref() else {
        return ExitCode::FAILURE;
    };
    // The node ends the job of a watchdog that has gone.
    let Ok(job) = Job::borrow(node as u32, job as usize) else {
        return ExitCode::FAILURE;
    };
    let (sender, renewals) = mpsc::channel();
    std::thread::spawn(move || {
        let mut renewal = [0; 16];
        while io::stdin().read_exact(&mut renewal).is_ok() && sender.send(renewal).is_ok() {}
    });
    let left = |end: u128| {
        let millis = end.saturating_sub(now().as_millis());
        Duration::from_millis(millis.try_into().unwrap_or(u64::MAX))
    };
    while let Ok(renewal) = renewals.recv_timeout(left(end).max(LAST_CHANCE)) {
        end = u128::from_le_bytes(renewal);
    }
    job.kill();
    ExitCode::SUCCESS
}
