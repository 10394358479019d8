//! What must hold of trees and packs, whatever a peer, a backup or a disk has made of them.

use std::ops::ControlFlow;

use bytes::Bytes;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index as Place;
use proptest::test_runner::{RngSeed, TestRunner};

use crate::format::{Entry, Index, Node, Time};
use crate::fs::{Folder, Memory};
use crate::objects::record::{self, Record};
use crate::{
    ContentWriter, Hash, Job, Objects, Packed, Reach, Rules, Survey, Tree, diff, find, listing,
    read, restore,
};

fn memory() -> Memory {
    Memory::new(Time::default, Box::new(|_| Ok(())))
}

/// Tries `target` on `seed` with a few of its bytes replaced. It says whether that was still read.
fn run(seed: &[u8], target: impl Fn(&[u8]) -> bool) {
    let rounds = std::env::var("ONELANE_FUZZ_ROUNDS").map_or(20_000, |text| text.parse().unwrap());
    let mut runner = TestRunner::new(ProptestConfig {
        cases: rounds / 10,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    });
    let word = prop_oneof![
        vec(any::<u8>(), 0..3),
        vec(0u8..4, 1),
        Just(b"\xfd\xff\xff\xff\xff\xff\xff\xff\xff".to_vec()),
        Just(b"\x02..".to_vec()),
    ];
    let fates = std::cell::Cell::new([false; 2]);
    let check = |edits: Vec<(Place, usize, Vec<u8>)>| {
        let (mut input, mut seen) = (seed.to_vec(), fates.get());
        for (place, length, word) in edits {
            let start = place.index(input.len());
            input.splice(start..input.len().min(start + length), word);
        }
        seen[usize::from(target(&input))] = true;
        fates.set(seen);
        Ok(())
    };
    let edits = vec((any::<Place>(), 1usize..3, word), 1..3);
    runner.run(&edits, check).unwrap();
    assert_eq!(fates.get(), [true; 2], "every input fared alike");
}

#[test]
fn a_foreign_tree_is_read_and_written_out_within_its_directory_or_is_refused() {
    let objects = Objects::open(Box::new(memory())).unwrap();
    let pin = objects.pin();
    let entry = |name: &str, node| Entry {
        name: name.as_bytes().into(),
        mode: 0o644,
        modified: Time(1, 1),
        node,
    };
    let file = Node::File(ContentWriter::store(&pin, b"some text").unwrap());
    let below = listing::store(&pin, vec![entry("f", file.clone())]).unwrap();
    let link = Node::Link(b"..".as_slice().into());
    let entries = vec![
        entry("a", link),
        entry("b", Node::Directory(below)),
        entry("c", file),
    ];
    let (sound, rules) = (
        listing::store(&pin, entries.clone()).unwrap(),
        Rules::default(),
    );

    run(&Index::Entries(entries).encode(), |input| {
        let hash = Hash::of(input, true);
        if !pin
            .import(&Packed::new(hash, true, input).unwrap())
            .unwrap_or(false)
        {
            return false;
        }
        let tree = Tree {
            root: Some(hash),
            ..sound
        };
        let _ = diff(&objects, [sound, tree], b"", |_| ControlFlow::Continue(()));
        for path in ["a/x", "b/f", "c"] {
            let found = find(&objects, &tree, path.as_bytes(), true).ok();
            if let Some(Node::File(content)) = found.and_then(|found| Some(found.entry?.node)) {
                let _ = read(&objects, &content, 0..content.size().min(100));
            }
        }
        // Memory has no holes, so a length of terabytes would be allocated.
        let sizes = listing::entries(&objects, &tree).unwrap_or_default();
        if sizes
            .iter()
            .any(|entry| matches!(entry.node, Node::File(file) if file.size() > 1 << 20))
        {
            return true;
        }
        let top = memory();
        top.create_directory(b"work").unwrap();
        let job = Job {
            root: &*top.open(b"work").unwrap(),
            pin: &pin,
            rules: &rules,
            is_stopped: &|| false,
        };
        let restored = restore(&job, Survey::default(), tree, Reach::Everything);
        assert_eq!(top.list().unwrap().len(), 1);
        restored.is_ok()
    });
}

#[test]
fn a_pack_gives_only_the_objects_that_were_put_in_it() {
    let contents = [&b"short"[..], &[b'x'; 2000], b"ol1 looks like a header"];
    let (mut pack, mut records) = (Vec::new(), Vec::new());
    for bytes in contents {
        let packed = Packed::new(Hash::of(bytes, false), false, bytes).unwrap();
        let record = Record::of(&packed, pack.len() as u32);
        pack.extend(record.header().iter().chain(&packed.data));
        records.push(record);
    }
    run(&pack, |input| {
        let input = Bytes::copy_from_slice(input);
        let found = record::salvage(&input);
        for record in &found {
            let object = record::object_in(&input.slice(record.offset as usize..)).unwrap();
            assert!(contents.contains(&&object.unpack().unwrap()[..]));
        }
        found.len() == contents.len() - 1
    });
    let table = record::table(&records);
    run(&table, |input| {
        let is_read = record::parse_table(input).is_some();
        assert_eq!(is_read, input == table);
        is_read
    });
}
