//! Finds and replaces one entry of a tree.

use crate::error::{Error, Result};
use crate::format::{Entry, MAX_DEPTH, Name, Node, Time, Tree, is_name};
use crate::listing;
use crate::objects::{Objects, Pin};

/// As many as Linux follows.
const MAX_LINKS: usize = 40;
const MAX_NAME: usize = 255;
const DIRECTORY_MODE: u32 = 0o755;

/// Where a path leads.
pub struct Found {
    /// The names on the way, with no link among them but perhaps the last.
    pub names: Vec<Name>,
    /// What is there.
    pub entry: Option<Entry>,
}

fn names_in(path: &[u8]) -> impl Iterator<Item = Name> {
    let names = path.rsplit(|byte| *byte == b'/');
    names.filter(|n| !matches!(*n, b"" | b".")).map(Name::from)
}

/// Follows `path` and the links on its way, as long as they stay in the tree. A link at its end is
/// followed only with `follow`.
pub fn find(objects: &Objects, tree: &Tree, path: &[u8], follow: bool) -> Result<Found> {
    let mut ahead = Vec::from_iter(names_in(path));
    let (mut way, mut links) = (Vec::<(Name, Option<Entry>)>::new(), 0);
    while let Some(name) = ahead.pop() {
        let here = match way.last().map(|(_, entry)| entry.as_ref().map(|e| &e.node)) {
            None => *tree,
            Some(Some(Node::Directory(tree))) => *tree,
            Some(None) => Tree::default(),
            Some(Some(_)) => return Err(Error::NotADirectory),
        };
        if *name == *b".." {
            way.pop().ok_or(Error::Escapes)?;
            continue;
        }
        match listing::entry(objects, &here, &name)? {
            Some(Entry {
                node: Node::Link(target),
                ..
            }) if follow || !ahead.is_empty() => {
                links += 1;
                if links > MAX_LINKS || target.starts_with(b"/") {
                    return Err(Error::Escapes);
                }
                ahead.extend(names_in(&target));
            }
            entry => way.push((name, entry)),
        }
    }
    let (names, mut entries): (Vec<_>, Vec<_>) = way.into_iter().unzip();
    let entry = entries.pop().flatten();
    Ok(Found { names, entry })
}

/// A name that is in `tree` where one of `names` is not, and that `is_same` takes for it.
pub fn namesake(
    objects: &Objects,
    tree: &Tree,
    names: &[Name],
    is_same: fn(&[u8], &[u8]) -> bool,
) -> Result<Option<Name>> {
    let mut here = *tree;
    for name in names {
        match listing::entry(objects, &here, name)?.map(|entry| entry.node) {
            Some(Node::Directory(tree)) => here = tree,
            Some(_) => break,
            None => {
                let mut others = listing::entries(objects, &here)?
                    .into_iter()
                    .map(|e| e.name);
                return Ok(others.find(|other| is_same(other, name)));
            }
        }
    }
    Ok(None)
}

/// The tree with `new`, a node and its mode, at the place that [`find`] has named; or with nothing
/// there. Missing parents are made.
pub fn replace(
    pin: &Pin,
    tree: &Tree,
    names: &[Name],
    mut new: Option<(Node, u32)>,
    now: Time,
) -> Result<Tree> {
    if names.is_empty() || !names.iter().all(|name| is_name(name)) {
        return Err(Error::Escapes);
    }
    // Links can make a short path into one that no disk would take.
    if names.len() > MAX_DEPTH || names.iter().any(|name| name.len() > MAX_NAME) {
        return Err(Error::TooLong);
    }
    let (mut way, mut here) = (Vec::new(), *tree);
    for name in names {
        let mut entries = listing::entries(pin, &here)?;
        let place = entries.binary_search_by(|entry| entry.name.cmp(name));
        let old = place.ok().map(|place| entries.remove(place));
        here = match old.as_ref().map(|old| &old.node) {
            Some(Node::Directory(tree)) => *tree,
            _ => Tree::default(),
        };
        way.push((entries, place.unwrap_or_else(|place| place), name, old));
    }
    // As on a disk, a directory is modified when a name in it is made, replaced or removed.
    let mut is_modified = true;
    for (depth, (mut entries, place, name, old)) in way.into_iter().rev().enumerate() {
        let old = old.filter(|_| depth > 0);
        if let Some((node, mode)) = new {
            let entry = Entry {
                name: name.clone(),
                mode: old.as_ref().map_or(mode, |old| old.mode),
                modified: old
                    .as_ref()
                    .filter(|_| !is_modified)
                    .map_or(now, |old| old.modified),
                node,
            };
            entries.insert(place, entry);
        }
        is_modified = old.is_none();
        here = listing::store(pin, entries)?;
        new = Some((Node::Directory(here), DIRECTORY_MODE));
    }
    Ok(here)
}
