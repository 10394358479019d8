//! What belongs in a checkpoint, and how much of it there may be.

use ignore::gitignore::{Gitignore, GitignoreBuilder};
use onelane_platform::fs::path_of;

use crate::error::{Error, Result};
use crate::format::{Name, Totals};

/// The settings of a scan. The default has no patterns and no limits.
#[derive(Clone)]
pub struct Rules {
    exclude: Gitignore,
    max_bytes: u64,
    max_entries: u64,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            exclude: Gitignore::empty(),
            max_bytes: u64::MAX,
            max_entries: u64::MAX,
        }
    }
}

impl Rules {
    /// `exclude` are the lines of a `.gitignore` at the top. Fails with what is wrong with one.
    pub fn new(exclude: &[String], max_bytes: u64, max_entries: u64) -> Result<Self, String> {
        let mut patterns = GitignoreBuilder::new(".");
        for line in exclude {
            patterns.add_line(None, line).map_err(|e| e.to_string())?;
        }
        Ok(Self {
            exclude: patterns.build().map_err(|error| error.to_string())?,
            max_bytes,
            max_entries,
        })
    }

    /// Whether `name` is left out of the directory at `path`, which is not.
    pub(super) fn excludes(&self, path: &[u8], name: &[u8], is_directory: bool) -> bool {
        !self.exclude.is_empty() && {
            let path = join(path, name);
            path_of(&path).is_ok_and(|path| self.exclude.matched(path, is_directory).is_ignore())
        }
    }

    /// Whether the file that these names lead to is left out.
    pub fn excludes_file(&self, names: &[Name]) -> bool {
        let mut path = Vec::new();
        names.iter().enumerate().any(|(place, name)| {
            let is_excluded = self.excludes(&path, name, place + 1 < names.len());
            path = join(&path, name);
            is_excluded
        })
    }

    /// Refuses a directory that holds too much. Holes do not count.
    pub fn check(&self, totals: Totals) -> Result<()> {
        let over = |limit: u64, what: &str, setting: &str| {
            let text = format!("the workspace is over its limit of {limit} {what} ({setting})");
            Err(Error::TooLarge(text))
        };
        if totals.files.saturating_add(totals.others) > self.max_entries {
            return over(self.max_entries, "files", "max_workspace_files");
        }
        if totals.bytes.saturating_sub(totals.holes) > self.max_bytes {
            return over(self.max_bytes, "bytes", "max_workspace");
        }
        Ok(())
    }
}

pub(super) fn join(path: &[u8], name: &[u8]) -> Vec<u8> {
    match path {
        [] => name.to_vec(),
        _ => [path, b"/", name].concat(),
    }
}
