//! Finds the crates to check.

use std::fs;
use std::path::{Path, PathBuf};

use crate::parse;
use crate::tree::Tree;

/// The folders of every member and of the root package.
pub fn packages(root: &Path) -> Vec<PathBuf> {
    let manifest = fs::read_to_string(root.join("Cargo.toml")).unwrap();
    let manifest: toml::Table = manifest.parse().unwrap();
    let members = manifest["workspace"]["members"].as_array().unwrap();
    let members = members.iter().map(|member| member.as_str().unwrap());
    members.chain([""]).map(PathBuf::from).collect()
}

/// The libraries, binaries and test folders of all of those.
pub fn crates(root: &Path) -> Vec<Tree> {
    let mut crates = Vec::new();
    for package in packages(root) {
        let found = crates_in(root, &package.join("src"));
        assert!(!found.is_empty(), "no crate in {}", package.display());
        crates.extend(found);

        let tests = package.join("tests");
        for entry in fs::read_dir(root.join(&tests)).into_iter().flatten() {
            crates.extend(crates_in(root, &tests.join(entry.unwrap().file_name())));
        }
    }
    crates
}

/// The crates that start at `lib.rs` and `main.rs` in `folder`, which is relative to `root`.
pub fn crates_in(root: &Path, folder: &Path) -> Vec<Tree> {
    ["lib.rs", "main.rs"]
        .into_iter()
        .map(|name| folder.join(name))
        .filter(|file| root.join(file).is_file())
        .map(|file| parse::read_crate(root, &file))
        .collect()
}
