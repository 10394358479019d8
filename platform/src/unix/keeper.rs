//! The process that stands between the node and a command.
//!
//! It passes its standard streams on to the command and exits with the command's status, but only
//! once the command's whole process tree is dead. It kills that tree when the command has exited
//! and its output has come through, when it gets SIGTERM (after a grace period) or SIGUSR1 (at
//! once), when the session's lease ends, and when the node dies.

use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, ExitCode, Stdio};
use std::time::Duration;

use rustix::process::{
    Pid, Signal, WaitOptions, WaitStatus, getpid, getppid, kill_process, setsid, wait,
};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, sleep};

use super::descendants::{self, KEEPER_ARGUMENT};
use super::lease::Lease;

/// The time from SIGTERM to SIGKILL.
const STOP_GRACE: Duration = Duration::from_secs(2);
const NODE_CHECK: Duration = Duration::from_millis(100);
/// How long anything that holds the command's output may outlive it.
const HOLDER_GRACE: Duration = Duration::from_secs(1);
/// How long a filter may, such as `tee` or `gzip`. Only its input's end makes it write the rest.
const FILTER_GRACE: Duration = Duration::from_secs(5);
const OUTPUT_POLL: Duration = Duration::from_millis(20);
const KILL_POLL: Duration = Duration::from_millis(1);
const EXIT_CANNOT_RUN: u8 = 127;

/// A keeper for the command whose program and arguments the caller adds.
pub(super) fn command() -> io::Result<tokio::process::Command> {
    let mut command = tokio::process::Command::new(descendants::own_executable()?);
    command
        .arg0("onelane")
        .arg(KEEPER_ARGUMENT)
        .arg(std::process::id().to_string())
        // A Ctrl-C at the node's terminal is for the node, which has a grace period to give.
        .process_group(0);
    Ok(command)
}

/// The keeper's `main`. `arguments` are the node's process id, then the command.
pub fn main(arguments: impl Iterator<Item = OsString>) -> ExitCode {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    let code = runtime.and_then(|runtime| runtime.block_on(keep(arguments)));
    ExitCode::from(code.unwrap_or_else(|error| {
        let _ = writeln!(io::stderr(), "{error}");
        EXIT_CANNOT_RUN
    }))
}

async fn keep(mut arguments: impl Iterator<Item = OsString>) -> io::Result<u8> {
    let node = arguments
        .next()
        .and_then(|id| Pid::from_raw(id.to_str()?.parse().ok()?));
    let (Some(node), Some(program)) = (node, arguments.next()) else {
        return Err(io::Error::other("this option is for onelane's own use"));
    };
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hurry = signal(SignalKind::user_defined1())?;
    let mut child_changed = signal(SignalKind::child())?;
    // The kernel sends SIGHUP to a suspended keeper whose node dies. It must live to clean up.
    let _hangups = signal(SignalKind::hangup())?;
    descendants::adopt_orphans()?;
    // A node that is already gone may have a successor, which looked for leftovers too early.
    if getppid() != Some(node) {
        return Err(io::Error::other("the node has gone"));
    }
    let (mut lease, message) = Lease::accept()?;
    let message_id = descendants::identify(&message);
    if lease.left().is_zero() {
        return crash();
    }
    let mut tree = Tree {
        root: Pid::from_child(&start(&program, arguments, message.into())?),
        status: None,
        exited: None,
        was_silent: false,
        has_filters: None,
    };

    let mut kill_at: Option<Instant> = None;
    while descendants::has_survivors(tree.reap(), tree.root) && getppid() == Some(node) {
        let mut pause = NODE_CHECK.min(lease.left());
        if pause.is_zero() {
            kill_at = Some(Instant::now());
        }
        match kill_at {
            None if tree.status.is_some() && !tree.awaits_output(message_id) => break,
            None if tree.status.is_some() => pause = pause.min(OUTPUT_POLL),
            Some(deadline) if Instant::now() >= deadline => break,
            _ => {}
        }
        tokio::select! {
            _ = child_changed.recv() => {}
            _ = terminate.recv(), if kill_at.is_none() => {
                kill_at = Some(Instant::now() + STOP_GRACE);
                descendants::signal_tree(tree.root, Signal::TERM);
            }
            _ = hurry.recv() => kill_at = Some(Instant::now()),
            () = sleep(pause) => {}
        }
    }
    let is_cut = tree.reap() && tree.exited.is_some_and(|at| at.elapsed() >= FILTER_GRACE);
    while descendants::has_survivors(tree.reap(), tree.root) {
        if !descendants::signal_tree(tree.root, Signal::KILL) {
            let _ = writeln!(
                io::stderr(),
                "the command left a process that cannot be killed"
            );
            break;
        }
        sleep(KILL_POLL).await;
    }
    // The node ignores the status of a command that it stopped itself. If something else did, the
    // work is unfinished whatever the command says.
    if kill_at.is_some() {
        return crash();
    }
    if is_cut {
        let text = "a process that held the command's output was killed";
        let _ = writeln!(
            io::stderr(),
            "{text}, {FILTER_GRACE:?} after the command exited"
        );
    }
    Ok(tree.exit_code())
}

/// Dying by a signal reports a crash.
fn crash() -> io::Result<u8> {
    kill_process(getpid(), Signal::KILL)?;
    Ok(EXIT_CANNOT_RUN)
}

fn start(
    program: &OsStr,
    arguments: impl Iterator<Item = OsString>,
    message: Stdio,
) -> io::Result<Child> {
    let mut command = std::process::Command::new(program);
    command.args(arguments).stdin(message);
    // A session of its own has no terminal, so a prompt fails instead of waiting for nobody.
    // SAFETY: `setsid` is one system call, which takes no lock and allocates nothing.
    unsafe { command.pre_exec(|| Ok(setsid().map(drop)?)) };
    command.spawn().map_err(|error| {
        let hint = match error.kind() {
            ErrorKind::NotFound => "; give its full path, since commands run in the workspace",
            _ => "",
        };
        io::Error::other(format!("cannot run {program:?}: {error}{hint}"))
    })
}

struct Tree {
    root: Pid,
    status: Option<WaitStatus>,
    /// When the root was first seen to have left others behind.
    exited: Option<Instant>,
    /// Whether nothing held the output at the last look.
    was_silent: bool,
    /// Known once everything else has been killed.
    has_filters: Option<bool>,
}

impl Tree {
    /// Collects the children that have exited, and returns whether any are left.
    fn reap(&mut self) -> bool {
        loop {
            match wait(WaitOptions::NOHANG) {
                Ok(Some((pid, status))) if pid == self.root => self.status = Some(status),
                Ok(Some(_)) => {}
                Ok(None) => return true,
                Err(_) => return false,
            }
        }
    }

    /// Whether more output may come, and is still waited for, now that the root has exited.
    fn awaits_output(&mut self, message: Option<descendants::FileId>) -> bool {
        let waited = self.exited.get_or_insert_with(Instant::now).elapsed();
        // A look can miss a process that hands the pipe to a new child, so it takes two.
        let is_silent = !descendants::is_output_held();
        if (std::mem::replace(&mut self.was_silent, is_silent) && is_silent)
            || waited >= FILTER_GRACE
        {
            return false;
        }
        // A daemon may be all that keeps a filter's input open.
        waited < HOLDER_GRACE
            || *self
                .has_filters
                .get_or_insert_with(|| descendants::kill_all_but_filters(message))
    }

    fn exit_code(&self) -> u8 {
        let signal = self.status.and_then(|status| status.terminating_signal());
        match (signal, self.status.and_then(|status| status.exit_status())) {
            (Some(signal), _) => {
                let _ = writeln!(io::stderr(), "the command was killed by signal {signal}");
                128 + signal as u8
            }
            (None, code) => code.map_or(EXIT_CANNOT_RUN, |code| code as u8),
        }
    }
}
