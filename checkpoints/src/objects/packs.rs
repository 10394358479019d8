//! The pack files. Only the newest is written to, and never one that an earlier process has left.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::catalog::{Catalog, Pack};
use super::record::{self, Record};
use crate::fs::{File, Folder};
use crate::packed::Packed;

/// A pack is synced when it is this full, which holds up other writers.
pub const PACK_BYTES: u64 = 16 << 20;
const OPEN_FILES: usize = 64;

pub fn pack_name(number: u32) -> String {
    format!("{number:08}.pack")
}

fn table_name(number: u32) -> String {
    format!("{number:08}.table")
}

struct Open {
    number: u32,
    file: Arc<dyn File>,
    records: Vec<Record>,
    len: u32,
    synced: u32,
}

/// The right to write. It is taken before the catalog's lock.
pub struct Tail {
    open: Option<Open>,
    next: u32,
}

impl Tail {
    pub fn number(&self) -> Option<u32> {
        self.open.as_ref().map(|open| open.number)
    }
}

pub struct Packs {
    pub folder: Box<dyn Folder>,
    pub catalog: Mutex<Catalog>,
    pub tail: Mutex<Tail>,
    files: Mutex<BTreeMap<u32, Arc<dyn File>>>,
}

fn read_all(file: &dyn File) -> io::Result<Bytes> {
    let mut bytes = vec![0; file.stat()?.size.min(2 * PACK_BYTES) as usize];
    let len = file.read_at(&mut bytes, 0)?;
    bytes.truncate(len);
    Ok(bytes.into())
}

impl Packs {
    pub fn open(folder: Box<dyn Folder>) -> io::Result<Self> {
        let (mut found, mut next) = (BTreeMap::new(), 1);
        for (name, stat) in folder.list()? {
            let name = String::from_utf8_lossy(&name);
            let number = name.split('.').next().and_then(|stem| stem.parse().ok());
            if let Some(number) = number.filter(|number| *number < u32::MAX) {
                next = next.max(number + 1);
                found.extend((name == pack_name(number)).then_some((number, stat.size)));
            }
        }
        let packs = Self {
            folder,
            catalog: Mutex::default(),
            tail: Mutex::new(Tail { open: None, next }),
            files: Mutex::default(),
        };
        // The later of two records of an object wins, since the earlier may be damaged.
        for (number, size) in found {
            let (records, catalog) = (packs.records_of(number)?, &mut *packs.catalog.lock());
            catalog.packs.entry(number).or_default().size = size;
            for record in &records {
                catalog.insert(number, record);
            }
        }
        packs.folder.sync()?;
        Ok(packs)
    }

    fn records_of(&self, number: u32) -> io::Result<Vec<Record>> {
        let table = self.folder.open_file(table_name(number).as_bytes());
        let table = table.and_then(|table| read_all(&*table)).ok();
        if let Some(records) = table.and_then(|table| record::parse_table(&table)) {
            return Ok(records);
        }
        let pack = self.file(number)?;
        // The last process may have ended before it synced this.
        self.folder.sync_file(pack_name(number).as_bytes())?;
        let records = record::salvage(&read_all(&*pack)?);
        self.write_table(number, &records);
        Ok(records)
    }

    /// A table only saves reading its synced pack at the next start, so it may fail or be torn.
    fn write_table(&self, number: u32, records: &[Record]) {
        let name = table_name(number);
        let _ = self.folder.remove_file(name.as_bytes());
        let table = self.folder.create_file(name.as_bytes(), 0o600);
        let _ = table.and_then(|table| table.write_at(&record::table(records), 0));
    }

    pub fn file(&self, number: u32) -> io::Result<Arc<dyn File>> {
        let files = &mut *self.files.lock();
        if let Some(file) = files.get(&number) {
            return Ok(file.clone());
        }
        if files.len() >= OPEN_FILES {
            files.clear();
        }
        let file = self.folder.open_file(pack_name(number).as_bytes())?;
        Ok(files.entry(number).or_insert(file.into()).clone())
    }

    /// Has the next reads open their files anew, and so notice one that was deleted or replaced.
    pub fn close_files(&self) {
        self.files.lock().clear();
    }

    /// Writes `object`, and says where. It is not in the catalog yet.
    pub fn append(&self, tail: &mut Tail, object: &Packed) -> io::Result<(u32, Record)> {
        if matches!(&tail.open, Some(open) if u64::from(open.len) >= PACK_BYTES) {
            self.seal(tail)?;
        }
        let open = match &mut tail.open {
            Some(open) => open,
            none => {
                tail.next += 1;
                none.insert(self.create(tail.next - 1)?)
            }
        };
        let record = Record::of(object, open.len);
        let bytes = [&record.header()[..], &object.data].concat();
        open.file.write_at(&bytes, open.len.into())?;
        open.len += bytes.len() as u32;
        open.records.push(record);
        let catalog = &mut *self.catalog.lock();
        catalog.written += 1;
        catalog.packs.entry(open.number).or_default().size = open.len.into();
        Ok((open.number, record))
    }

    fn create(&self, number: u32) -> io::Result<Open> {
        let name = pack_name(number);
        let file = self.folder.create_file(name.as_bytes(), 0o600)?;
        self.catalog.lock().packs.insert(number, Pack::default());
        self.folder.sync()?;
        Ok(Open {
            number,
            file: file.into(),
            records: Vec::new(),
            len: 0,
            synced: 0,
        })
    }

    pub fn sync(&self, tail: &mut Tail) -> io::Result<()> {
        let Some(open) = tail.open.as_mut().filter(|open| open.synced < open.len) else {
            return Ok(());
        };
        let (synced, catalog) = (open.file.sync(), &mut *self.catalog.lock());
        if synced.is_ok() {
            open.synced = open.len;
        } else {
            // The kernel reports this once, and may go on showing what it could not write.
            let _ = open.file.set_len(open.synced.into());
            let slots = &mut catalog.slots;
            slots.retain(|_, slot| slot.pack != open.number || slot.offset < open.synced);
            catalog.doubt();
            tail.open = None;
        }
        catalog.synced = catalog.written;
        synced
    }

    /// Ends the pack that is being written.
    pub fn seal(&self, tail: &mut Tail) -> io::Result<()> {
        self.sync(tail)?;
        if let Some(open) = tail.open.take() {
            self.write_table(open.number, &open.records);
        }
        Ok(())
    }

    pub fn remove(&self, number: u32) -> io::Result<()> {
        for name in [table_name(number), pack_name(number)] {
            match self.folder.remove_file(name.as_bytes()) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                removed => removed?,
            }
        }
        self.catalog.lock().packs.remove(&number);
        self.files.lock().remove(&number);
        Ok(())
    }
}
