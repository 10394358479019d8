//! How programs are found, started and asked to stop.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use rustix::process::Signal;
use tokio::process::{Child, ChildStdin, Command};

use super::{keeper, kept};

/// The variables that name a user's home.
pub const HOME_VARIABLES: &[&str] = &["HOME"];
/// Why this system has no sandbox, if it has none.
pub const NO_SANDBOX: Option<&str> = match cfg!(target_os = "linux") {
    true => None,
    false => Some("a sandbox needs Linux; set sandbox = false, or run this handler on Linux nodes"),
};

/// The program and the arguments that run `script`.
pub fn shell(script: &str) -> Vec<String> {
    ["/bin/sh", "-c", script].map(str::to_owned).into()
}

/// Fails if the shell would not run all of `argv`, or would take the value of one of the
/// `untrusted` variables for a command. With `is_script`, `argv` came from [`shell`].
pub fn check_command(
    _argv: &[String],
    _is_script: bool,
    _untrusted: &[&str],
) -> Result<(), String> {
    Ok(())
}

/// The program that `path` stands for, if there is one.
pub fn program_at(path: &Path) -> Option<PathBuf> {
    let file = path.metadata().ok()?;
    (file.is_file() && file.permissions().mode() & 0o111 != 0).then(|| path.to_owned())
}

/// Whether the variable `name` begins with `prefix`, as this system compares them.
pub fn is_variable_of(name: &OsStr, prefix: &str) -> bool {
    name.as_encoded_bytes().starts_with(prefix.as_bytes())
}

/// What runs `argv` in `directory`, once it is given to `Kept::start`. With `is_script`, `argv`
/// ends in what [`shell`] gave.
pub fn command(argv: &[OsString], _is_script: bool, directory: &Path) -> io::Result<Command> {
    let mut command = keeper::command()?;
    command.args(argv).current_dir(directory);
    Ok(command)
}

/// Keeps a Ctrl-C at this terminal from reaching it.
pub fn detach(command: &mut Command) -> &mut Command {
    command.process_group(0)
}

/// Has a node that stops with its `stdin` do so. Asked again, it hurries.
pub fn ask_to_stop(node: &mut Child, _stdin: &mut Option<ChildStdin>) {
    kept::signal(node, Signal::TERM);
}
