//! What a directory held when it was last scanned or restored. It is only ever in memory, so
//! nothing is trusted after a restart.

use std::io;

use super::rules::join;
use crate::format::{Entry, Name, Node, Time, Tree};
use crate::fs::{Folder, Kind, Stat};

/// The kernel stamps changes by a clock that ticks at least this often, in milliseconds.
pub const TICK: i64 = 20;
/// The same for a file system whose stamps are whole seconds.
const COARSE_TICK: i64 = 2_000 + TICK;

/// What no program can keep the same while it changes a file.
#[derive(Clone, Copy, PartialEq)]
pub struct Stamp {
    inode: u64,
    changed: Time,
}

impl Stamp {
    pub fn of(stat: &Stat) -> Self {
        Self {
            inode: stat.inode,
            changed: stat.changed,
        }
    }

    /// Whether any change after `now` gives another stamp.
    pub fn is_settled(&self, now: Time) -> bool {
        let tick = if self.changed.1 == 0 {
            COARSE_TICK
        } else {
            TICK
        };
        self.changed.millis().saturating_add(tick) < now.millis()
    }
}

#[derive(Clone)]
pub struct Item {
    pub entry: Entry,
    /// A file or a link that still has this is as `entry` says.
    pub stamp: Option<Stamp>,
    /// A directory's own listing.
    pub below: Option<usize>,
}

impl Item {
    /// `stat`, with what the file system has dropped of this, unless that is something else by now.
    pub fn complete(&self, stat: Stat) -> Stat {
        match (&self.entry.node, stat.kind) {
            (Node::File(_), Kind::File)
            | (Node::Directory(_), Kind::Directory)
            | (Node::Link(_), Kind::Link) => stat.recalling(self.entry.mode, self.entry.modified),
            _ => stat,
        }
    }

    pub fn is_unchanged(&self, stat: &Stat) -> bool {
        self.stamp == Some(Stamp::of(stat)) && looks_like(stat, &self.entry)
    }
}

/// Whether `stat` agrees with `entry` as far as it goes.
pub fn looks_like(stat: &Stat, entry: &Entry) -> bool {
    let stat = stat.recalling(entry.mode, entry.modified);
    let is_alike = match (&entry.node, stat.kind) {
        (Node::File(content), Kind::File) => (content.size(), entry.mode) == (stat.size, stat.mode),
        (Node::Directory(_), Kind::Directory) => entry.mode == stat.mode,
        (Node::Link(_), Kind::Link) => true,
        _ => false,
    };
    is_alike && entry.modified == stat.modified
}

/// One directory.
#[derive(Default)]
pub struct Listing {
    /// Its parent's listing, and its name there.
    pub above: Option<(usize, Name)>,
    /// In the order of their names.
    pub items: Vec<Item>,
    /// What they amount to, if that is known.
    pub tree: Option<Tree>,
}

impl Listing {
    pub fn item(&self, name: &[u8]) -> Option<&Item> {
        let place = self.items.binary_search_by(|i| (*i.entry.name).cmp(name));
        place.ok().map(|place| &self.items[place])
    }
}

/// What is known of a directory. The default knows nothing.
pub struct Survey {
    /// The first is the top's.
    pub(super) listings: Vec<Listing>,
    pub(super) tree: Tree,
}

impl Default for Survey {
    fn default() -> Self {
        Self {
            listings: vec![Listing::default()],
            tree: Tree::default(),
        }
    }
}

impl Survey {
    /// What the directory held.
    pub fn tree(&self) -> Tree {
        self.tree
    }

    /// With it, a scan reads and stores everything, but still knows what the file system does not keep.
    pub(super) fn distrusted(mut self) -> Self {
        for listing in &mut self.listings {
            listing.tree = None;
            listing.items.iter_mut().for_each(|item| item.stamp = None);
        }
        self
    }

    /// Begins the listing of the directory `name` in that of `parent`.
    pub(super) fn add(&mut self, parent: usize, name: &Name) -> usize {
        self.listings.push(Listing {
            above: Some((parent, name.clone())),
            ..Listing::default()
        });
        self.listings.len() - 1
    }

    pub(super) fn path(&self, mut listing: usize) -> Vec<u8> {
        let mut names = Vec::new();
        while let Some((parent, name)) = &self.listings[listing].above {
            names.push(&name[..]);
            listing = *parent;
        }
        names.reverse();
        names.join(&b'/')
    }

    pub(super) fn path_of(&self, listing: usize, name: &[u8]) -> Vec<u8> {
        join(&self.path(listing), name)
    }
}

/// Lets its owner into a directory, if `needed` bits of its mode are missing. Returns whether they were.
pub fn widen(parent: &dyn Folder, name: &[u8], mode: u32, needed: u32) -> io::Result<bool> {
    let is_narrow = mode & needed != needed;
    if is_narrow {
        parent.set_mode(name, mode | needed)?;
    }
    Ok(is_narrow)
}
