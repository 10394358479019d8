//! The real engines on real files that are damaged at many places. Each store must either open
//! with all that it acknowledged, or be found damaged and left as it was.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use onelane_platform::fs::File as _;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::opening::StoreFiles;
use super::{Damage, Order, Salvage, Store, Write, go_on, keys};
use crate::config::EngineKind;
use crate::level::Level;

const RECORDS: usize = 40;

type Files = BTreeMap<PathBuf, Vec<u8>>;

fn store_files(data: &Path, kind: EngineKind) -> StoreFiles<'_> {
    StoreFiles {
        data,
        kind,
        format: Level::CURRENT,
    }
}

fn value(number: usize) -> Bytes {
    let rng = &mut Xoshiro256PlusPlus::seed_from_u64(number as u64);
    let noise = (0..300).map(|_| rng.random::<u8>());
    format!("<{number}>").bytes().chain(noise).collect()
}

/// Every file below `directory`.
fn files(directory: &Path) -> Files {
    let mut all = Files::new();
    for path in fs::read_dir(directory)
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        if path.is_dir() {
            all.extend(files(&path));
        } else {
            all.insert(path.clone(), fs::read(path).unwrap());
        }
    }
    all
}

async fn close(store: Store) {
    store.close().await;
    let engine = std::sync::Arc::downgrade(&store.engine);
    drop(store);
    while engine.strong_count() > 0 {
        tokio::task::yield_now().await;
    }
}

/// A stopped store with one batch for each record. With `is_flushed`, fjall has them in a table too.
async fn filled(kind: EngineKind, is_flushed: bool) -> tempfile::TempDir {
    let data = tempfile::tempdir().unwrap();
    // The second opening makes fjall's journal only as long as it is.
    close(Store::start(
        store_files(data.path(), kind).open().unwrap(),
        None,
    ))
    .await;
    let store = Store::start(store_files(data.path(), kind).open().unwrap(), None);
    for number in 0..RECORDS {
        let key = keys::key(keys::STATE, &number.to_be_bytes(), &[]);
        store
            .write(vec![Write::Put(key, value(number))])
            .await
            .unwrap();
    }
    if is_flushed {
        assert!(store.engine.reclaim(u64::MAX).unwrap());
    }
    close(store).await;
    data
}

fn copy_of(original: &Path) -> tempfile::TempDir {
    let copy = tempfile::tempdir().unwrap();
    let mut command = std::process::Command::new("cp");
    assert!(
        command
            .arg("-a")
            .arg(original.join("."))
            .arg(copy.path())
            .status()
            .unwrap()
            .success()
    );
    copy
}

fn records(
    reader: &super::Reader<'_>,
) -> Result<Vec<Bytes>, onelane_actors::storage::StorageError> {
    let mut found = Vec::new();
    reader.scan_raw(keys::whole(keys::STATE), Order::Ascending, |_, value| {
        found.push(Bytes::copy_from_slice(value));
        Ok(go_on(true))
    })?;
    Ok(found)
}

/// Whether the store is found damaged, at its opening or by a check.
async fn is_damaged(data: &Path, kind: EngineKind, file: &Path, what: &str) -> bool {
    let before = fs::read(file).unwrap();
    let store = match store_files(data, kind).open() {
        Ok(engine) => Store::start(engine, None),
        Err(error) => {
            assert!(error.is::<Damage>(), "{what}: {error:#}");
            assert!(
                fs::read(file).is_ok_and(|after| after == before),
                "{what}: the damaged file was changed: {error:#}"
            );
            return true;
        }
    };
    let (read, found) = (
        store.read(records),
        store.check(|_| Some(Default::default())).await.unwrap(),
    );
    match read {
        Ok(read) => assert!(
            read == Vec::from_iter((0..RECORDS).map(value)),
            "{what}: it shows other records"
        ),
        Err(error) => assert!(!found.is_empty(), "{what}: a check misses {error}"),
    }
    close(store).await;
    !found.is_empty()
}

async fn survives_damage_anywhere(kind: EngineKind, is_flushed: bool) {
    let (original, rng) = (
        filled(kind, is_flushed).await,
        &mut Xoshiro256PlusPlus::seed_from_u64(1),
    );
    let mut damaged = 0;
    for (path, bytes) in files(&original.path().join("store")) {
        let length = bytes
            .iter()
            .rposition(|byte| *byte != 0)
            .map_or(0, |last| last + 1);
        for round in 0..if length > 8192 { 36 } else { 3.min(length) } {
            let (copy, at) = (copy_of(original.path()), rng.random_range(0..length));
            let path = copy
                .path()
                .join(path.strip_prefix(original.path()).unwrap());
            let file = fs::File::options().write(true).open(&path).unwrap();
            match round % 3 {
                0 => file.write_at(&[bytes[at] ^ 1 << rng.random_range(0..8)], at as u64),
                1 => file.write_at(&vec![0; 512.min(length - at)], at as u64),
                _ => file.set_len(at as u64),
            }
            .unwrap();
            let what = format!("{} at {at}, in way {}", path.display(), round % 3);
            damaged += usize::from(is_damaged(copy.path(), kind, &path, &what).await);
        }
    }
    assert!(damaged >= 20, "only {damaged} of the changes mattered");
}

#[tokio::test]
async fn fjall_never_takes_a_damaged_journal_for_whole() {
    survives_damage_anywhere(EngineKind::Fjall, false).await;
}

#[tokio::test]
async fn fjall_never_takes_a_damaged_table_for_whole() {
    survives_damage_anywhere(EngineKind::Fjall, true).await;
}

#[tokio::test]
async fn sled_never_takes_a_damaged_log_for_whole() {
    survives_damage_anywhere(EngineKind::Sled, false).await;
}

fn find(bytes: &[u8], number: usize) -> usize {
    let wanted = &value(number)[..16];
    bytes
        .windows(16)
        .position(|window| window == wanted)
        .unwrap()
}

#[tokio::test]
async fn a_torn_write_that_was_never_acknowledged_is_dropped_quietly() {
    for (kind, name) in [
        (EngineKind::Fjall, "store/0.jnl"),
        (EngineKind::Sled, "store/db"),
    ] {
        let original = filled(kind, false).await;
        let mark = fs::read(original.path().join("high-water")).unwrap();
        let store = Store::start(store_files(original.path(), kind).open().unwrap(), None);
        let key = keys::key(keys::STATE, &RECORDS.to_be_bytes(), &[]);
        store
            .write(vec![Write::Put(key, value(RECORDS))])
            .await
            .unwrap();
        close(store).await;
        let at = find(&fs::read(original.path().join(name)).unwrap(), RECORDS) as u64;
        for is_cut in [false, true] {
            for is_acknowledged in [false, true] {
                let copy = copy_of(original.path());
                let file = fs::File::options()
                    .write(true)
                    .open(copy.path().join(name))
                    .unwrap();
                if is_cut {
                    file.set_len(at)
                } else {
                    file.write_at(b"?", at)
                }
                .unwrap();
                if !is_acknowledged {
                    fs::write(copy.path().join("high-water"), &mark).unwrap();
                }
                assert_eq!(
                    is_damaged(copy.path(), kind, &copy.path().join(name), name).await,
                    is_acknowledged,
                    "{kind}, {is_cut}"
                );
            }
        }
    }
}

#[tokio::test]
async fn a_salvage_keeps_what_lies_on_both_sides_of_the_damage() {
    for is_flushed in [false, true] {
        let data = filled(EngineKind::Fjall, is_flushed).await;
        for (path, mut bytes) in files(&data.path().join("store")) {
            if bytes.len() > 8192 {
                let at = find(&bytes, RECORDS / 2);
                bytes[at] ^= 1;
                fs::write(path, bytes).unwrap();
            }
        }
        let fill = async |from: Option<&dyn super::Engine>, to: &dyn super::Engine| {
            Salvage::begin(from, to).await?.read(records)
        };
        let (kept, old) = store_files(data.path(), EngineKind::Fjall)
            .replace(fill)
            .await
            .unwrap();
        assert!(old.join("0.jnl").exists());
        assert!(!kept.contains(&value(RECORDS / 2)));
        assert_eq!(
            (kept.first(), kept.last()),
            (Some(&value(0)), Some(&value(RECORDS - 1)))
        );
        // A table loses a block, and the journal a batch.
        assert!(
            kept.len()
                >= if is_flushed {
                    RECORDS - 16
                } else {
                    RECORDS - 1
                },
            "{}",
            kept.len()
        );
    }
}

#[tokio::test]
async fn what_an_interrupted_start_leaves_never_replaces_what_an_older_release_wrote_since() {
    for marker in ["store.unopened", "store.unfinished"] {
        let (kind, data) = (EngineKind::Sled, filled(EngineKind::Sled, false).await);
        match marker {
            "store.unopened" => fs::create_dir(data.path().join(marker)).unwrap(),
            _ => fs::write(data.path().join(marker), "").unwrap(),
        }
        fs::remove_file(data.path().join("high-water")).unwrap();
        let files = StoreFiles {
            format: Level::FIRST,
            ..store_files(data.path(), kind)
        };
        let store = Store::start(files.open().unwrap(), None);
        assert_eq!(store.read(records).unwrap().len(), RECORDS, "{marker}");
        close(store).await;
    }
}

#[tokio::test]
async fn a_store_that_has_stopped_cleanly_has_nothing_to_replay_and_loses_nothing() {
    let data = tempfile::tempdir().unwrap();
    let key = |number: u8| keys::key(keys::STATE, &[number], &[]);
    let large =
        |round: usize| Bytes::from_iter((0..4000).flat_map(|number| value(round * 4000 + number)));
    for round in 0..3 {
        let store = Store::start(
            store_files(data.path(), EngineKind::Fjall).open().unwrap(),
            None,
        );
        let read = |number| store.read(|reader| reader.get(&key(number))).unwrap();
        assert!(read(0) == (round > 0).then(|| large(round - 1)) && read(1).is_none());
        for number in 0..5 {
            store
                .write(vec![Write::Put(key(number), large(round))])
                .await
                .unwrap();
        }
        store.write(vec![Write::Delete(key(1))]).await.unwrap();
        close(store).await;
        assert_eq!(
            super::journal::length(&data.path().join("store")).unwrap(),
            0
        );
        if round == 1 {
            let journals = super::journal::paths(&data.path().join("store")).unwrap();
            fs::remove_file(&journals[0]).unwrap();
        }
    }
}
