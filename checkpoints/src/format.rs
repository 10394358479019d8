//! What objects hold. An object is a chunk of a file, or an [`Index`] of other objects.
//!
//! These types are stored with bincode, and hashed as stored, so they never change.

use std::fmt;
use std::ops::Add;

use bincode::config::standard;
pub use onelane_platform::fs::{Name, Time};
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

/// No object is larger.
pub(crate) const MAX_OBJECT: usize = 4 << 20;
/// Each directory is opened by its path, so the cost of a scan grows with the square of this.
pub(crate) const MAX_DEPTH: usize = 10_000;
/// Keeps a chunk from passing for the index that has the same bytes.
const INDEX_KEY: &[u8; 32] = b"onelane checkpoints, index, v1  ";

/// The BLAKE3 hash that names an object.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Hash(pub(crate) [u8; 32]);

impl Hash {
    pub(crate) fn of(bytes: &[u8], is_index: bool) -> Self {
        let hash = match is_index {
            true => blake3::keyed_hash(INDEX_KEY, bytes),
            false => blake3::hash(bytes),
        };
        Self(hash.into())
    }

    /// Whether a page of an index ends after this. That depends on nothing else, so an insertion
    /// leaves the other pages as they are.
    pub(crate) fn ends_page(&self) -> bool {
        self.0[0].is_multiple_of(64)
    }
}

/// Its first half, which is enough to tell objects apart.
impl fmt::Debug for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0[..16].iter().try_for_each(|b| write!(f, "{b:02x}"))
    }
}

/// A stretch of a file, with its length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Piece {
    Hole(u64),
    Chunk(u64, Hash),
    /// Those in an [`Index::Pieces`].
    List(u64, Hash),
}

impl Piece {
    pub fn len(&self) -> u64 {
        let (Self::Hole(len) | Self::Chunk(len, _) | Self::List(len, _)) = self;
        *len
    }

    pub fn hash(&self) -> Option<Hash> {
        match self {
            Self::Hole(_) => None,
            Self::Chunk(_, hash) | Self::List(_, hash) => Some(*hash),
        }
    }
}

/// A file's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Content {
    pub(crate) piece: Piece,
    /// How many of them are in holes.
    pub(crate) holes: u64,
}

impl Default for Content {
    fn default() -> Self {
        Self {
            piece: Piece::Hole(0),
            holes: 0,
        }
    }
}

impl Content {
    /// Its length.
    pub fn size(&self) -> u64 {
        self.piece.len()
    }

    /// The object that leads to all of it, if it has any data.
    pub fn root(&self) -> Option<Hash> {
        self.piece.hash()
    }
}

/// What a directory holds, at any depth.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    /// Regular files.
    pub files: u64,
    /// Directories and links.
    pub others: u64,
    /// The sum of the files' sizes.
    pub bytes: u64,
    /// How much of that is in holes.
    pub holes: u64,
}

impl Add for Totals {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            files: self.files.saturating_add(other.files),
            others: self.others.saturating_add(other.others),
            bytes: self.bytes.saturating_add(other.bytes),
            holes: self.holes.saturating_add(other.holes),
        }
    }
}

/// A directory and all that is in it. The default is an empty one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tree {
    /// The object that leads to all of it, unless it is empty.
    pub root: Option<Hash>,
    /// How much that is.
    pub totals: Totals,
}

/// What a name stands for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Node {
    /// A regular file.
    File(Content),
    /// A symbolic link.
    Link(Name),
    /// A directory.
    Directory(Tree),
}

impl Node {
    pub(crate) fn totals(&self) -> Totals {
        let one = Totals {
            others: 1,
            ..Totals::default()
        };
        match self {
            Self::File(content) => Totals {
                files: 1,
                others: 0,
                bytes: content.size(),
                holes: content.holes,
            },
            Self::Link(_) => one,
            Self::Directory(tree) => one + tree.totals,
        }
    }
}

/// One name in a directory.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// Not empty, `.` or `..`, and without `/` or NUL.
    pub name: Name,
    /// Its permission bits; 0 for a link.
    pub mode: u32,
    /// When it was last modified.
    pub modified: Time,
    /// What it is.
    pub node: Node,
}

/// An object that names others.
#[derive(Serialize, Deserialize)]
pub(crate) enum Index {
    /// A page of a file.
    Pieces(Vec<Piece>),
    /// A page of a directory, in the order of the names.
    Entries(Vec<Entry>),
    /// The pages of a larger directory, each with its first name.
    Pages(Vec<(Name, Hash)>),
}

pub(crate) fn is_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0)
}

impl Index {
    pub fn encode(&self) -> Vec<u8> {
        bincode::serde::encode_to_vec(self, standard()).expect("plain data always encodes")
    }

    /// It may come from a peer or a backup, so no name in it is trusted.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let config = standard().with_limit::<{ 4 * MAX_OBJECT }>();
        match bincode::serde::decode_from_slice(bytes, config) {
            Ok((Self::Entries(entries), _)) if !entries.iter().all(|e| is_name(&e.name)) => {
                Err(Error::Invalid)
            }
            Ok((index, used)) if used == bytes.len() => Ok(index),
            _ => Err(Error::Invalid),
        }
    }

    pub fn children(&self) -> Vec<Hash> {
        let below = |entry: &Entry| match &entry.node {
            Node::File(content) => content.root(),
            Node::Link(_) => None,
            Node::Directory(tree) => tree.root,
        };
        match self {
            Self::Pieces(pieces) => pieces.iter().filter_map(Piece::hash).collect(),
            Self::Entries(entries) => entries.iter().filter_map(below).collect(),
            Self::Pages(pages) => pages.iter().map(|(_, hash)| *hash).collect(),
        }
    }
}
