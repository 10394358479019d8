//! A running program: its job, its pipes and its lease.

use std::io::{self, ErrorKind};
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use tokio::process::{Child, ChildStderr, ChildStdin, ChildStdout, Command};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use windows_sys::Win32::System::Threading::{CREATE_NO_WINDOW, CREATE_SUSPENDED};

pub use super::job::Suspended;
use super::job::{Job, KILLED, resume};
use super::watchdog::Watchdog;
use crate::lease::TimeLeft;

/// The time from closing the stdin of a program that heeds that to killing it.
const STOP_GRACE: Duration = Duration::from_secs(2);
/// How long anything that holds the program's output may outlive it.
const HOLDER_GRACE: Duration = Duration::from_secs(1);
/// Once the job is empty its pipes close, unless one was handed to an unrelated process.
const PIPE_GRACE: Duration = Duration::from_secs(2);
const KILL_POLL: Duration = Duration::from_millis(2);

/// A running program, with all that it starts.
pub struct Kept {
    root: Child,
    job: Arc<Job>,
    watchdog: Option<Watchdog>,
    stop_grace: Duration,
}

/// The program's standard streams.
pub struct Pipes {
    /// It is closed when it is dropped.
    pub stdin: ChildStdin,
    /// What it writes.
    pub stdout: ChildStdout,
    /// What it remarks.
    pub stderr: ChildStderr,
}

impl Kept {
    /// Its processes end with the `lease`. They need no mark, since none outlives the node.
    pub fn start(mut command: Command, lease: Option<TimeLeft>, _mark: String) -> io::Result<Self> {
        let job = Arc::new(Job::new()?);
        let watchdog = lease
            .map(|lease| Watchdog::start(&job, lease))
            .transpose()?;
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            // It can start nothing before it is in the job. With a console of its own, it gets no
            // Ctrl-C that is meant for the node.
            .creation_flags(CREATE_SUSPENDED | CREATE_NO_WINDOW)
            .kill_on_drop(true);
        let root = command.spawn().map_err(|error| match error.kind() {
            ErrorKind::NotFound => io::Error::other(format!(
                "cannot run {:?}: {error}; give its full path, since commands run in the workspace",
                command.as_std().get_program()
            )),
            _ => error,
        })?;
        let handle = root.raw_handle().ok_or(ErrorKind::NotFound)?;
        job.add(handle)?;
        match watchdog.as_ref().is_some_and(Watchdog::has_lapsed) {
            true => job.kill(),
            false => resume(handle)?,
        }
        Ok(Self {
            root,
            job,
            watchdog,
            stop_grace: Duration::ZERO,
        })
    }

    /// Says that closing its stdin asks it to stop, which matters where no signal can.
    pub fn stopping_with_stdin(mut self) -> Self {
        self.stop_grace = STOP_GRACE;
        self
    }

    /// It is of use until [`attend`](Self::attend) returns.
    pub fn family(&self) -> Family {
        Family(self.job.clone())
    }

    /// Has `serve` work the pipes, and returns once every process has gone. After `stop` they are
    /// killed, at once if `hurry` resolves too. There is no exit status if they were.
    pub async fn attend<F: Future<Output = ()>>(
        mut self,
        serve: impl FnOnce(Pipes) -> F,
        stop: &CancellationToken,
        hurry: impl Future<Output = ()>,
    ) -> Option<i32> {
        let (root, served) = (&mut self.root, CancellationToken::new());
        let pipes = serve(Pipes {
            stdin: root.stdin.take()?,
            stdout: root.stdout.take()?,
            stderr: root.stderr.take()?,
        });
        let pipes = async {
            pipes.await;
            served.cancel();
            std::future::pending().await
        };
        let end = async {
            let exit = async {
                let status = root.wait().await;
                let _ = timeout(HOLDER_GRACE, served.cancelled()).await;
                status.ok()?.code()
            };
            let stopped = async {
                stop.cancelled().await;
                let _ = timeout(self.stop_grace, hurry).await;
            };
            let lapsed = async {
                match &mut self.watchdog {
                    Some(watchdog) => watchdog.renew().await,
                    None => std::future::pending().await,
                }
            };
            let code = tokio::select! {
                code = exit => code.filter(|code| *code != KILLED && !stop.is_cancelled()),
                () = stopped => None,
                () = lapsed => None,
            };
            while !self.job.is_empty() {
                self.job.kill();
                sleep(KILL_POLL).await;
            }
            if code.is_some() {
                let _ = timeout(PIPE_GRACE, served.cancelled()).await;
            }
            code
        };
        tokio::select! {
            code = end => code,
            never = pipes => never,
        }
    }
}

impl Drop for Kept {
    fn drop(&mut self) {
        self.job.kill();
    }
}

/// No process outlives a node here. This sees to that for those that are still to join their jobs.
pub async fn end_leftovers(_prefix: String) {
    if let Err(error) = Job::enclose_this_process() {
        tracing::warn!(%error, "cannot put the node itself in a Job Object");
    }
}

/// All of a program's processes.
#[derive(Clone)]
pub struct Family(Arc<Job>);

impl Family {
    /// Stops them all.
    pub fn suspend(&self) -> Suspended {
        self.0.suspend()
    }
}
