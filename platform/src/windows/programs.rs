//! How programs are found, started and asked to stop.

use std::env;
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf, is_separator};

use tokio::process::{Child, ChildStdin, Command};
use windows_sys::Win32::System::Threading::CREATE_NO_WINDOW;

use crate::cmd::{check_expansions, check_script};

/// The variables that name a user's home.
pub const HOME_VARIABLES: &[&str] = &["HOME", "USERPROFILE"];
/// Why this system has no sandbox, if it has none.
pub const NO_SANDBOX: Option<&str> = Some(
    "Windows has no sandbox; set sandbox = false to run this handler with the node's own rights, or run it on Linux nodes",
);
const BATCH: [&str; 2] = ["bat", "cmd"];
const EXECUTABLE: [&str; 2] = ["com", "exe"];

fn ends_in(path: &Path, extensions: &[&str]) -> bool {
    let own = path.extension().unwrap_or_default();
    extensions.iter().any(|one| own.eq_ignore_ascii_case(one))
}

/// The program and the arguments that run `script`.
pub fn shell(script: &str) -> Vec<String> {
    let root = env::var("SystemRoot").unwrap_or(r"C:\Windows".to_owned());
    let cmd = format!(r"{root}\System32\cmd.exe");
    // No commands from the registry, no meaning for `!`, and one pair of quotes taken off.
    [&cmd, "/d", "/v:off", "/s", "/c", script.trim()]
        .map(str::to_owned)
        .into()
}

/// Fails if the shell would not run all of `argv`, or would take the value of one of the
/// `untrusted` variables for a command. With `is_script`, `argv` came from [`shell`].
pub fn check_command(argv: &[String], is_script: bool, untrusted: &[&str]) -> Result<(), String> {
    let line = argv.join(" ");
    if is_script {
        check_script(argv.last().map_or("", String::as_str))?;
    }
    check_expansions(&line, untrusted)?;
    let words = line.split_whitespace().map(|word| word.trim_matches('"'));
    let named = words
        .chain(line.split('"'))
        .chain(argv.iter().map(String::as_str));
    for file in named.filter_map(batch_file) {
        let text = std::fs::read(&file).unwrap_or_default();
        check_expansions(&String::from_utf8_lossy(&text), untrusted)
            .map_err(|cause| format!("{}: {cause}", file.display()))?;
    }
    Ok(())
}

/// The batch file that `name` stands for, by its absolute path or on the `PATH`.
fn batch_file(name: &str) -> Option<PathBuf> {
    let found = match name.contains(is_separator) {
        true => Some(Path::new(name))
            .filter(|path| path.is_absolute())
            .and_then(program_at),
        false => env::split_paths(&env::var_os("PATH")?)
            .find_map(|folder| program_at(&folder.join(name))),
    };
    found.filter(|program| ends_in(program, &BATCH))
}

/// The program that `path` stands for, with or without its extension, if there is one.
pub fn program_at(path: &Path) -> Option<PathBuf> {
    let extensions = [EXECUTABLE, BATCH].concat();
    let given = Some(path.to_owned()).filter(|path| ends_in(path, &extensions));
    let longer = extensions.iter().map(|one| path.with_added_extension(one));
    given.into_iter().chain(longer).find(|path| path.is_file())
}

/// Whether the variable `name` begins with `prefix`, as this system compares them.
pub fn is_variable_of(name: &OsStr, prefix: &str) -> bool {
    let start = name.as_encoded_bytes().get(..prefix.len());
    start.is_some_and(|start| start.eq_ignore_ascii_case(prefix.as_bytes()))
}

/// What runs `argv` in `directory`, once it is given to `Kept::start`. With `is_script`, `argv`
/// ends in what [`shell`] gave.
pub fn command(argv: &[OsString], is_script: bool, directory: &Path) -> io::Result<Command> {
    let (name, arguments) = argv.split_first().ok_or(ErrorKind::InvalidInput)?;
    let mut command = Command::new(match name.to_string_lossy() {
        // It would be looked for in the node's own directory.
        path if path.contains(is_separator) => {
            let path = directory.join(name);
            program_at(&path).unwrap_or(path)
        }
        // The standard library finds only an `.exe`. It does quote a batch file's arguments for cmd.
        bare => batch_file(&bare).unwrap_or(name.into()),
    });
    match arguments.split_last().filter(|_| is_script) {
        Some((script, switches)) => command
            .args(switches)
            .raw_arg(format!("\"{}\"", script.display())),
        None => command.args(arguments),
    };
    // Or an upload named `python.bat` would be run in place of `python`.
    command
        .env("NoDefaultCurrentDirectoryInExePath", "1")
        .current_dir(directory);
    Ok(command)
}

/// Keeps a Ctrl-C at this console from reaching it.
pub fn detach(command: &mut Command) -> &mut Command {
    command.creation_flags(CREATE_NO_WINDOW)
}

/// Has a node that stops with its `stdin` do so. Asked again, it is killed.
pub fn ask_to_stop(node: &mut Child, stdin: &mut Option<ChildStdin>) {
    if stdin.take().is_none() {
        let _ = node.start_kill();
    }
}
