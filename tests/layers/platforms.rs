//! Only the crate in `platform/` may ask which operating system it is on.

use std::fs;
use std::path::{Path, PathBuf};

const HOME: &str = "platform";
/// It runs on Linux alone.
const SIMULATOR: &str = "simulations";
const MODULES: [&str; 9] = [
    "os::unix",
    "os::windows",
    "os::fd",
    "os::linux",
    "::unix::",
    "::windows::",
    "rustix",
    "libc::",
    "windows_sys",
];
const CONDITIONS: [&str; 4] = ["unix", "windows", "target_os", "target_family"];

fn is_specific(line: &str) -> bool {
    let code = line.split("//").next().unwrap_or_default();
    let has = |words: &[&str]| words.iter().any(|word| code.contains(word));
    // Windows syncs nothing that is open only for reading.
    let syncs_unwritable = code.contains("File::open(") && code.contains(".sync_");
    has(&MODULES) || syncs_unwritable || (code.contains("cfg") && has(&CONDITIONS))
}

/// Unit tests at the end of a file may, since they run on Linux.
pub fn check(root: &Path, packages: &[PathBuf]) -> Vec<String> {
    let is_bound = |package: &&PathBuf| !package.ends_with(HOME) && !package.ends_with(SIMULATOR);
    let sources = packages.iter().filter(is_bound);
    let mut left = Vec::from_iter(sources.map(|package| root.join(package).join("src")));
    let mut findings = Vec::new();
    while let Some(path) = left.pop() {
        if path.is_dir() {
            left.extend(
                fs::read_dir(path)
                    .unwrap()
                    .map(|entry| entry.unwrap().path()),
            );
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let text = fs::read_to_string(&path).unwrap();
            let shipped = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            for (number, line) in (1..)
                .zip(shipped.lines())
                .filter(|(_, line)| is_specific(line))
            {
                let place = format!("{}:{number}", path.display());
                findings.push(format!("{place}: `{}` belongs in {HOME}/", line.trim()));
            }
        }
    }
    findings
}

#[test]
fn conditions_and_modules_of_one_system_are_found() {
    let root = tempfile::tempdir().unwrap();
    let text = "// cfg(unix)\n#[cfg(not(windows))]\nuse std::os::unix::fs;\nlet unix = 1;\nFile::open(a)?.sync_all()";
    for package in ["node", HOME] {
        fs::create_dir_all(root.path().join(package).join("src/part")).unwrap();
        fs::write(root.path().join(package).join("src/part/a.rs"), text).unwrap();
    }
    let findings = check(root.path(), &["node".into(), HOME.into()]);
    assert_eq!(findings.len(), 3, "{findings:?}");
    assert!(findings[0].contains("node/src/part/a.rs:2:") && findings[1].contains("a.rs:3:"));
}
