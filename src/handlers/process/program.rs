//! The arguments and the environment that a command or an agent is started with.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use onelane_actors::handler::{Attempt, HandlerError};
use onelane_actors::inside::Inside;
use onelane_platform::errors::is_shortage;
use onelane_platform::fs::permit;
use onelane_platform::process::{self, Kept, TimeLeft, is_variable_of};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio_util::sync::CancellationToken;

use super::exchange::{EFFECTS, Exchange};
use super::sandbox::{self, Sandbox};
use super::{Launcher, StderrTail};

const ROOM_POLL: Duration = Duration::from_millis(500);
/// The variables whose values a caller chooses.
const CALLERS_TEXT: &[&str] = &[
    "ONELANE_SESSION_NAME",
    "ONELANE_CONTENT_TYPE",
    "ONELANE_ATTRIBUTES",
    "TRACEPARENT",
];

/// What the settings say of a program.
#[derive(Clone)]
pub struct Recipe {
    /// The program and its arguments. They and `env`'s values may hold placeholders.
    pub argv: Vec<String>,
    /// Whether `argv` ends in a shell script, in which placeholders are left alone.
    pub is_script: bool,
    pub env: BTreeMap<String, String>,
    /// Variables of the node's that it is not to inherit.
    pub withheld: &'static [&'static str],
    pub sandbox: Option<Sandbox>,
}

pub struct Program {
    pub launcher: Arc<Launcher>,
    pub recipe: Recipe,
}

impl Program {
    pub fn is_sandboxed(&self) -> bool {
        self.recipe.sandbox.is_some()
    }

    pub fn stderr_tail(&self) -> StderrTail {
        StderrTail::new(self.is_sandboxed())
    }

    /// A new exchange for it, with a file for the `state` if there is to be one.
    pub async fn exchange(&self, attempt: &Attempt, state: Option<Bytes>) -> io::Result<Exchange> {
        Exchange::open(&self.launcher, self.is_sandboxed(), attempt, state).await
    }

    /// Where it finds the directory that is at `workspace` on this machine.
    pub fn path_of<'a>(&self, workspace: &'a Path) -> &'a Path {
        match self.is_sandboxed() {
            true => Path::new(sandbox::WORKSPACE),
            false => workspace,
        }
    }

    /// Starts it in `workspace`, with `variables` besides the session's.
    pub async fn start(
        &self,
        attempt: &Attempt,
        workspace: &Path,
        exchange: &Exchange,
        variables: &[(&str, &OsStr)],
    ) -> io::Result<Kept> {
        let start = || self.spawn(attempt, workspace, exchange, variables);
        match start() {
            // An earlier command may have locked the workspace, and no later one could unlock it.
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                let locked = workspace.to_owned();
                tokio::task::spawn_blocking(move || permit(&locked)).await??;
                start()
            }
            kept => kept,
        }
    }

    fn spawn(
        &self,
        attempt: &Attempt,
        workspace: &Path,
        exchange: &Exchange,
        variables: &[(&str, &OsStr)],
    ) -> io::Result<Kept> {
        let (recipe, seen_at) = (&self.recipe, self.path_of(workspace));
        let (session, seq) = (attempt.session(), attempt.seq().to_string());
        let placeholders = [
            ("{workspace}", seen_at.as_os_str()),
            ("{session}", session.as_ref()),
            ("{seq}", seq.as_ref()),
        ];
        let mut argv = recipe.sandbox.as_ref().map_or_else(Vec::new, |sandbox| {
            sandbox.around(Some(workspace), Some(exchange.path()))
        });
        let filled: &[_] = if recipe.is_script { &[] } else { &placeholders };
        argv.extend(recipe.argv.iter().map(|argument| expand(argument, filled)));
        let mut command = process::command(&argv, recipe.is_script, workspace)?;
        if let Some(sandbox) = &recipe.sandbox {
            command.env_clear().envs(sandbox.environment());
        } else {
            let secrets = self.launcher.secret_variables.iter().map(String::as_str);
            let own = std::env::vars_os()
                .map(|(name, _)| name)
                .filter(|name| is_variable_of(name, "ONELANE_"));
            for name in secrets
                .chain(recipe.withheld.iter().copied())
                .map(OsString::from)
                .chain(own)
            {
                command.env_remove(name);
            }
        }
        let mark = format!("{}/{session}/", self.launcher.mark);
        command
            .env_remove("TRACEPARENT")
            .envs(
                recipe
                    .env
                    .iter()
                    .map(|(name, value)| (name, expand(value, &placeholders))),
            )
            .envs(variables.iter().copied())
            .env("ONELANE_SESSION", &session)
            .env(
                "ONELANE_SESSION_NAME",
                attempt.session_name().unwrap_or_default(),
            )
            .env("ONELANE_EPOCH", attempt.epoch().to_string())
            .env("ONELANE_NODE", attempt.node())
            .env(crate::effects::FILE_VARIABLE, exchange.seen_at(EFFECTS))
            .env("PWD", seen_at);
        let lease = Inside(attempt).lease();
        let lease = lease.map(|lease| Box::new(move || lease.left()) as TimeLeft);
        Kept::start(command, lease, mark)
    }
}

/// Fails if the system's shell would not run all of `argv`, or would run a caller's text with it.
pub fn check_command(argv: &[String], is_script: bool) -> anyhow::Result<()> {
    process::check_command(argv, is_script, CALLERS_TEXT).map_err(anyhow::Error::msg)
}

pub fn cannot_start(error: io::Error) -> HandlerError {
    let text = format!("cannot start the command: {error}");
    // A shortage on the machine is not the message's fault.
    match is_shortage(&error) {
        true => HandlerError::unreached(text),
        false => HandlerError::retry(text),
    }
}

pub async fn drain(mut pipe: impl AsyncRead + Unpin, mut take: impl FnMut(&[u8])) {
    let mut buffer = Vec::with_capacity(16 << 10);
    while let Ok(1..) = pipe.read_buf(&mut buffer).await {
        take(&buffer);
        buffer.clear();
    }
}

/// A full disk is waited out: it is not the message's fault.
pub async fn waiting_for_room<T, F: Future<Output = io::Result<T>>>(
    stop: &CancellationToken,
    prepare: impl Fn() -> F,
) -> io::Result<T> {
    loop {
        match prepare().await {
            Err(error) if error.kind() == ErrorKind::StorageFull && !stop.is_cancelled() => {}
            prepared => return prepared,
        }
        tokio::time::sleep(ROOM_POLL).await;
    }
}

/// Fills placeholders in one pass, so that what is filled in is never read as one.
fn expand(mut template: &str, placeholders: &[(&str, &OsStr)]) -> OsString {
    let mut expanded = OsString::new();
    loop {
        let found = placeholders
            .iter()
            .filter_map(|(name, value)| Some((template.find(name)?, name, value)));
        let Some((at, name, value)) = found.min() else {
            expanded.push(template);
            return expanded;
        };
        expanded.push(&template[..at]);
        expanded.push(value);
        template = &template[at + name.len()..];
    }
}

#[cfg(test)]
mod tests {
    use rustix::io::Errno;

    use super::*;

    #[test]
    fn only_a_shortage_on_the_machine_spares_the_attempt() {
        assert!(cannot_start(Errno::MFILE.into()).is_unreached());
        assert!(!cannot_start(Errno::TOOBIG.into()).is_unreached());
    }

    #[test]
    fn placeholders_are_filled_once_and_other_braces_stay() {
        let placeholders = [
            ("{workspace}", "/w/{seq}".as_ref()),
            ("{seq}", "7".as_ref()),
        ];
        let expanded = expand("{seq}:{workspace}/{other}/{seq}", &placeholders);
        assert_eq!(expanded, "7:/w/{seq}/{other}/7");
    }
}
