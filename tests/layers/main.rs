//! Holds the workspace to its shape: files import in one direction, the node's modules keep to the
//! layers in `docs/architecture.md`, and a type's behaviour stays beside the type.
//!
//! [`parse`] reads a crate into a [`tree`] of scopes, and [`resolve`] follows each path to the file
//! that defines what it names. [`circles`], [`layers`] and [`impls`] each check one rule.
//! [`platforms`] checks another, on the plain text.
//!
//! This reads source, not types, and expands no macros. So it does not see a method call on a value
//! whose type or trait the file never names, nor an `impl` block that a macro writes.

mod circles;
mod impls;
mod layers;
mod parse;
mod platforms;
mod resolve;
mod tests;
mod tokens;
mod tree;
mod workspace;

use std::path::Path;

use self::tree::Tree;

/// Cargo runs tests in the package's folder.
const ROOT: &str = ".";

#[test]
fn no_files_import_each_other_in_a_circle() {
    assert_none(in_every_crate(circles::check));
}

#[test]
fn modules_import_only_from_lower_layers() {
    let page = std::fs::read_to_string(Path::new(ROOT).join(layers::PAGE)).unwrap();
    let node = workspace::crates_in(Path::new(ROOT), Path::new("src"));
    assert_none(layers::check(&node, &page));
}

#[test]
fn impl_blocks_stay_in_the_folder_of_their_type() {
    assert_none(in_every_crate(impls::check));
}

#[test]
fn only_the_platform_crate_asks_which_system_it_is_on() {
    let root = Path::new(ROOT);
    assert_none(platforms::check(root, &workspace::packages(root)));
}

fn in_every_crate(check: fn(&Tree) -> Vec<String>) -> Vec<String> {
    let crates = workspace::crates(Path::new(ROOT));
    crates.iter().flat_map(check).collect()
}

#[track_caller]
fn assert_none(findings: Vec<String>) {
    assert!(findings.is_empty(), "\n{}\n", findings.join("\n"));
}
