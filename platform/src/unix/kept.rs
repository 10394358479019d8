//! The node's side of a running keeper: its pipes, its lease and its signals.

use std::io;
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use tokio::net::unix::pipe;
use tokio::process::{Child, ChildStderr, ChildStdout, Command};
use tokio_util::sync::CancellationToken;

use super::descendants::{self, MARK_VARIABLE};
use super::lease::Renewer;
use crate::lease::TimeLeft;

/// Once the keeper has gone its pipes close, unless one was handed to an unrelated process.
const PIPE_GRACE: Duration = Duration::from_secs(2);

/// A running program, with all that it starts.
pub struct Kept {
    keeper: Child,
    stdin: pipe::Sender,
    renewer: Renewer,
    mark: String,
}

/// The program's standard streams.
pub struct Pipes {
    /// It is closed when it is dropped.
    pub stdin: pipe::Sender,
    /// What it writes.
    pub stdout: ChildStdout,
    /// What it remarks.
    pub stderr: ChildStderr,
}

impl Kept {
    /// Its processes end with the `lease`, and are known by `mark` to [`end_leftovers`]. Takes
    /// `keeper` by value, since it holds the far end of the program's stdin.
    pub fn start(mut keeper: Command, lease: Option<TimeLeft>, mark: String) -> io::Result<Self> {
        let (stdin, message) = pipe::pipe()?;
        let (renewer, input) = Renewer::open(lease, message.into_blocking_fd()?)?;
        keeper
            .env(MARK_VARIABLE, &mark)
            .stdin(input)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        Ok(Self {
            keeper: keeper.spawn()?,
            stdin,
            renewer,
            mark,
        })
    }

    /// Says that closing its stdin asks it to stop, which matters where no signal can.
    pub fn stopping_with_stdin(self) -> Self {
        self
    }

    /// It is of use until [`attend`](Self::attend) returns.
    pub fn family(&self) -> Family {
        Family(self.keeper.id().unwrap_or_default() as i32)
    }

    /// Has `serve` work the pipes, and returns once every process has gone. After `stop` they are
    /// asked to, and after `hurry` too they are killed. There is no exit status if they were.
    pub async fn attend<F: Future<Output = ()>>(
        self,
        serve: impl FnOnce(Pipes) -> F,
        stop: &CancellationToken,
        hurry: impl Future<Output = ()>,
    ) -> Option<i32> {
        let Self {
            mut keeper,
            stdin,
            renewer,
            mark,
        } = self;
        let (Some(stdout), Some(stderr)) = (keeper.stdout.take(), keeper.stderr.take()) else {
            unreachable!("both are piped");
        };
        let pipes = serve(Pipes {
            stdin,
            stdout,
            stderr,
        });
        let exit = async {
            if let Some(status) = stop.run_until_cancelled(keeper.wait()).await {
                return status;
            }
            signal(&keeper, Signal::TERM);
            tokio::select! {
                status = keeper.wait() => return status,
                () = hurry => signal(&keeper, Signal::USR1),
            }
            keeper.wait().await
        };
        let exit = async {
            tokio::select! {
                status = exit => status.ok()?.code(),
                never = renewer.run() => never,
            }
        };
        tokio::pin!(pipes, exit);
        let code = tokio::select! {
            () = &mut pipes => exit.await,
            code = &mut exit => {
                if code.is_some() {
                    let _ = tokio::time::timeout(PIPE_GRACE, pipes).await;
                }
                code
            }
        };
        if code.is_none() {
            end_leftovers(mark).await;
        }
        code
    }
}

/// The id is not reused before `wait` has returned. The process may have been suspended.
pub(super) fn signal(child: &Child, signal: Signal) {
    if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id as i32)) {
        let _ = kill_process(pid, signal).and(kill_process(pid, Signal::CONT));
    }
}

/// Returns once no process is left whose mark starts with `prefix`.
pub async fn end_leftovers(prefix: String) {
    let _ = tokio::task::spawn_blocking(move || descendants::kill_marked(&prefix)).await;
}

/// All of a program's processes.
#[derive(Clone)]
pub struct Family(i32);

impl Family {
    /// Stops them all, and blocks until they have.
    pub fn suspend(&self) -> Suspended {
        Suspended(descendants::suspend(self.0))
    }
}

/// Lets processes go on when it is dropped.
pub struct Suspended(Vec<i32>);

impl Drop for Suspended {
    fn drop(&mut self) {
        descendants::resume(&self.0);
    }
}
