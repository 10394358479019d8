//! Finds a program as a shell would, and what it needs to run.

use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf, is_separator};

use onelane_platform::process::program_at;

/// Its absolute path, with any links in it kept.
pub fn find_program(name: &str) -> Option<PathBuf> {
    let found = match name.contains(is_separator) {
        true => program_at(name.as_ref()),
        false => std::env::split_paths(&std::env::var_os("PATH")?)
            .find_map(|folder| program_at(&folder.join(name))),
    };
    std::path::absolute(found?).ok()
}

/// What the program `name` needs to read: itself, its interpreter, and what they came with.
pub fn needs_of(name: &str) -> Vec<PathBuf> {
    let program = find_program(name);
    let interpreter = program.as_deref().and_then(interpreter_of);
    program
        .iter()
        .chain(&interpreter)
        .flat_map(|program| installation(program))
        .collect()
}

/// The program that its first line names, if it is a script.
fn interpreter_of(script: &Path) -> Option<PathBuf> {
    let mut line = String::new();
    BufReader::new(std::fs::File::open(script).ok()?.take(256))
        .read_line(&mut line)
        .ok()?;
    let mut words = line.strip_prefix("#!")?.split_whitespace();
    find_program(words.find(|word| !word.ends_with("/env") && !word.starts_with('-'))?)
}

/// A program, and the npm packages or the Python environment that it is in, or the `lib` beside its
/// `bin`.
fn installation(program: &Path) -> Vec<PathBuf> {
    let real = program.canonicalize().unwrap_or(program.to_owned());
    let packages = real
        .ancestors()
        .filter(|folder| folder.ends_with("node_modules"))
        .last();
    let prefix = real
        .parent()
        .filter(|folder| folder.ends_with("bin"))
        .and_then(Path::parent);
    let libraries = prefix
        .map(|prefix| prefix.join("lib"))
        .filter(|folder| folder.is_dir());
    let near = [program, &real]
        .into_iter()
        .filter_map(|program| program.parent()?.parent());
    let environments = near.filter(|folder| folder.join("pyvenv.cfg").is_file());
    let whole = [program].into_iter().chain(packages).chain(environments);
    whole.map(Path::to_owned).chain(libraries).collect()
}
