//! Turns a directory into a tree: looks at every name, reads the files that may have changed, and
//! stores the directories that have, from the deepest up.

use parking_lot::Mutex;

use super::files;
use super::job::Job;
use super::rules::join;
use super::survey::{Item, Listing, Stamp, Survey, widen};
use crate::error::{Error, Result};
use crate::format::{Content, Entry, MAX_DEPTH, Name, Node, Totals, Tree};
use crate::fs::{Folder, Kind, Stat, is_absent};
use crate::listing;

/// The most files, and about the most bytes, that a thread takes at once.
const BATCH_FILES: usize = 32;
const BATCH_BYTES: u64 = 1 << 20;

/// Stores the directory as a tree, without syncing it. `earlier` spares it reading the files that
/// have not changed since.
pub fn scan(job: &Job<'_>, earlier: &Survey) -> Result<Survey> {
    let survey = Scan::new(job, earlier).run()?;
    // A file that was not read may have lost its objects since, and is itself the best copy.
    match survey.tree.root {
        Some(root) if !(job.pin.keep(&root) && job.pin.has_whole(&root)?) => {
            Scan::new(job, &survey.distrusted()).run()
        }
        _ => Ok(survey),
    }
}

/// Some files of one directory that have to be read, by their places in its listing.
struct Batch {
    listing: usize,
    places: Vec<usize>,
    bytes: u64,
}

/// What a look at one directory has found.
#[derive(Default)]
struct Look {
    items: Vec<Item>,
    batches: Vec<Batch>,
    /// As far as they can be told without reading.
    totals: Totals,
}

struct Scan<'a> {
    job: &'a Job<'a>,
    earlier: &'a Survey,
    survey: Survey,
    /// For each new listing, the earlier one of the same path.
    forebears: Vec<Option<&'a Listing>>,
    /// The directories whose modes have to be put back, each in its parent's listing.
    widened: Mutex<Vec<(usize, Name, u32)>>,
}

impl<'a> Scan<'a> {
    fn new(job: &'a Job<'a>, earlier: &'a Survey) -> Self {
        Self {
            job,
            earlier,
            survey: Survey::default(),
            forebears: vec![earlier.listings.first()],
            widened: Mutex::default(),
        }
    }

    fn run(mut self) -> Result<Survey> {
        let mut outcome = self.walk().and_then(|batches| self.read(&batches));
        for (listing, name, mode) in self.widened.get_mut().drain(..).rev() {
            let parent = self.job.root.open(&self.survey.path(listing));
            match parent.and_then(|parent| parent.set_mode(&name, mode)) {
                Err(error) if !is_absent(&error) => outcome = outcome.and(Err(error.into())),
                _ => {}
            }
        }
        outcome?;
        self.store()?;
        self.job.rules.check(self.survey.tree.totals)?;
        Ok(self.survey)
    }

    /// Lists every directory, a level at a time. Returns what has to be read.
    fn walk(&mut self) -> Result<Vec<Batch>> {
        let (mut level, mut batches, mut totals) = (0..1, Vec::new(), Totals::default());
        for _ in 0..=MAX_DEPTH {
            let listings = Vec::from_iter(level.clone());
            let known =
                |listing: &usize| self.forebears[*listing].map_or(16, |l| l.items.len() + 4);
            let weight = listings.iter().map(known).sum();
            let looks = self.job.each(&listings, weight, |listing| {
                let path = self.survey.path(*listing);
                self.look(*listing, &path).map_err(|error| error.at(&path))
            })?;
            for (listing, mut look) in level.clone().zip(looks) {
                let is_directory = |item: &&mut Item| matches!(item.entry.node, Node::Directory(_));
                for item in look.items.iter_mut().filter(is_directory) {
                    let forebear = item.below.map(|below| &self.earlier.listings[below]);
                    self.forebears.push(forebear);
                    item.below = Some(self.survey.add(listing, &item.entry.name));
                }
                self.survey.listings[listing].items = look.items;
                batches.extend(look.batches);
                totals = totals + look.totals;
            }
            self.job.rules.check(totals)?;
            level = level.end..self.survey.listings.len();
            if level.is_empty() {
                return Ok(batches);
            }
        }
        let text = format!("the workspace is over its limit of {MAX_DEPTH} levels of directories");
        Err(Error::TooLarge(text))
    }

    /// A directory's item comes back with its earlier listing.
    fn look(&self, listing: usize, path: &[u8]) -> Result<Look> {
        let mut look = Look::default();
        let opened = self.job.root.open(path);
        let (mut found, folder) = match opened.and_then(|folder| Ok((folder.list()?, folder))) {
            Err(error) if is_absent(&error) => return Ok(look),
            listed => listed?,
        };
        found.sort_unstable_by(|(a, _), (b, _)| a.cmp(b));
        look.items.reserve_exact(found.len());
        for (name, stat) in found {
            let is_directory = stat.kind == Kind::Directory;
            if stat.kind == Kind::Other || self.job.rules.excludes(path, &name, is_directory) {
                continue;
            }
            let known = self.forebears[listing].and_then(|earlier| earlier.item(&name));
            let stat = known.map_or(stat, |known| known.complete(stat));
            let item = match known.filter(|known| known.is_unchanged(&stat)) {
                Some(known) => known.clone(),
                None => match self.describe(listing, &*folder, &name, &stat) {
                    Err(error) if is_absent(&error) => continue,
                    Err(error) => return Err(Error::from(error).at(&join(path, &name))),
                    Ok(item) => Item {
                        below: known.and_then(|known| known.below).filter(|_| is_directory),
                        ..item
                    },
                },
            };
            look.totals.files += 1;
            if stat.kind == Kind::File {
                let bytes = stat.size.min(stat.allocated);
                look.totals.bytes = look.totals.bytes.saturating_add(bytes);
                if item.stamp.is_none() {
                    look.queue(listing, bytes);
                }
            }
            look.items.push(item);
        }
        Ok(look)
    }

    /// All of an item that can be had without reading a file or a directory.
    fn describe(
        &self,
        listing: usize,
        folder: &dyn Folder,
        name: &Name,
        stat: &Stat,
    ) -> std::io::Result<Item> {
        let (mut mode, mut stamp) = (stat.mode, None);
        let node = match stat.kind {
            Kind::Directory => {
                // One that belongs to another user may let this one in all the same.
                if widen(folder, name, mode, 0o500).unwrap_or(false) {
                    self.widened.lock().push((listing, name.clone(), mode));
                }
                Node::Directory(Tree::default())
            }
            Kind::Link => {
                let settled = Some(Stamp::of(stat)).filter(|s| s.is_settled(folder.now()));
                (mode, stamp) = (0, settled);
                Node::Link(folder.read_link(name)?)
            }
            _ => Node::File(Content::default()),
        };
        let entry = Entry {
            name: name.clone(),
            mode,
            modified: stat.modified,
            node,
        };
        let below = None;
        Ok(Item {
            entry,
            stamp,
            below,
        })
    }

    fn read(&mut self, batches: &[Batch]) -> Result<()> {
        let (job, survey) = (self.job, &self.survey);
        let weigh = |batch: &Batch| 2 * batch.places.len() + (batch.bytes >> 12) as usize;
        let read = job.each(batches, batches.iter().map(weigh).sum(), |batch| {
            let path = survey.path(batch.listing);
            let folder = match job.root.open(&path) {
                Err(error) if is_absent(&error) => None,
                folder => Some(folder.map_err(|error| Error::from(error).at(&path))?),
            };
            let read = |place: &usize| {
                let name = &survey.listings[batch.listing].items[*place].entry.name;
                let Some(folder) = &folder else {
                    return Ok(None);
                };
                let read = files::read(job, Some(job.pin), &**folder, name);
                read.map_err(|error| error.at(&join(&path, name)))
            };
            batch.places.iter().map(read).collect::<Result<Vec<_>>>()
        })?;
        // From the end, so that a removal leaves the other places as they are.
        for (batch, read) in batches.iter().zip(read).rev() {
            let items = &mut self.survey.listings[batch.listing].items;
            for (place, read) in batch.places.iter().zip(read).rev() {
                let Some(read) = read else {
                    items.remove(*place);
                    continue;
                };
                let stat = items[*place].complete(read.stat);
                let Item { entry, stamp, .. } = &mut items[*place];
                (entry.mode, entry.modified) = (stat.mode, stat.modified);
                (entry.node, *stamp) = (Node::File(read.content), read.stamp);
            }
        }
        Ok(())
    }

    /// A listing comes after its parent's, so going backwards meets children first.
    fn store(&mut self) -> Result<()> {
        let listings = &mut self.survey.listings;
        for (place, forebear) in self.forebears.iter().enumerate().rev() {
            let mut items = std::mem::take(&mut listings[place].items);
            for item in &mut items {
                if let Some(tree) = item.below.and_then(|below| listings[below].tree) {
                    item.entry.node = Node::Directory(tree);
                }
            }
            let entries = items.iter().map(|item| &item.entry);
            let same =
                forebear.filter(|old| entries.clone().eq(old.items.iter().map(|i| &i.entry)));
            self.survey.tree = match same.and_then(|old| old.tree) {
                Some(tree) => tree,
                None => listing::store(self.job.pin, entries.cloned().collect())?,
            };
            (listings[place].items, listings[place].tree) = (items, Some(self.survey.tree));
        }
        Ok(())
    }
}

impl Look {
    /// Has the next item read.
    fn queue(&mut self, listing: usize, bytes: u64) {
        let place = self.items.len();
        match self.batches.last_mut() {
            Some(batch) if batch.places.len() < BATCH_FILES && batch.bytes < BATCH_BYTES => {
                batch.places.push(place);
                batch.bytes += bytes;
            }
            _ => self.batches.push(Batch {
                listing,
                places: vec![place],
                bytes,
            }),
        }
    }
}
