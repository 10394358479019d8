//! What every engine must do. The kill test is in `tests/`, since it needs real processes.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use futures_util::FutureExt;
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};

use super::{Batch, Engine, MemoryEngine, Order, View, go_on};
use crate::config::EngineKind;

/// Each engine, with a function that opens it again on the same data.
fn for_each_engine(check: impl Fn(&dyn Fn() -> Arc<dyn Engine>)) {
    let memory = Arc::new(MemoryEngine::default());
    check(&|| memory.clone());
    for kind in [EngineKind::Fjall, EngineKind::Sled] {
        let directory = tempfile::tempdir().unwrap();
        check(&|| open(kind, directory.path()));
    }
}

fn open(kind: EngineKind, path: &Path) -> Arc<dyn Engine> {
    super::opening::open_engine(kind, path, crate::level::Level::CURRENT).unwrap()
}

fn commit(engine: &dyn Engine, batch: &Batch) {
    engine.commit(batch).now_or_never().unwrap().unwrap();
}

fn scan(
    view: &dyn View,
    from: &[u8],
    to: &[u8],
    order: Order,
    limit: usize,
) -> Vec<(Vec<u8>, Bytes)> {
    let mut seen = Vec::new();
    let mut visit = |key: &[u8], value: &[u8]| -> ControlFlow<()> {
        seen.push((key.to_vec(), Bytes::copy_from_slice(value)));
        go_on(seen.len() < limit)
    };
    view.scan(from..to, order, &mut visit).unwrap();
    seen
}

#[test]
fn an_engine_behaves_as_an_ordered_map_also_after_reopening() {
    for_each_engine(|open| {
        let key = || vec(1u8..4, 1..4);
        let value = proptest::option::of(vec(any::<u8>(), 0..20).prop_map(Bytes::from));
        let steps = (btree_map(key(), value, 1..8), key(), 1usize..6);
        let mut runner = TestRunner::new(ProptestConfig {
            cases: 100,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            max_shrink_iters: 0,
            ..ProptestConfig::default()
        });
        let (engine, model) = (open(), std::cell::RefCell::new(BTreeMap::new()));
        let step = |(batch, from, limit): (Batch, Vec<u8>, usize)| {
            commit(&*engine, &batch);
            let mut model = model.borrow_mut();
            for (key, value) in batch {
                match value {
                    Some(value) => model.insert(key, value),
                    None => model.remove(&key),
                };
            }
            let view = engine.view().unwrap();
            prop_assert_eq!(view.get(&from).unwrap(), model.get(&from).cloned());
            let rest = || {
                model
                    .range(from.clone()..)
                    .map(|(k, v)| (k.clone(), v.clone()))
            };
            let up = scan(&*view, &from, &[9], Order::Ascending, limit);
            prop_assert_eq!(up, Vec::from_iter(rest().take(limit)));
            let down = scan(&*view, &from, &[9], Order::Descending, limit);
            prop_assert_eq!(down, Vec::from_iter(rest().rev().take(limit)));
            Ok(())
        };
        runner.run(&steps, step).unwrap();
        drop(engine);
        let all = scan(
            &*open().view().unwrap(),
            &[1],
            &[9],
            Order::Ascending,
            usize::MAX,
        );
        assert_eq!(all, Vec::from_iter(model.into_inner()));
    });
}

#[test]
fn a_large_value_survives_reopening() {
    for_each_engine(|open| {
        let value = Bytes::from_iter((0..5_000_000u32).map(|n| (n % 251) as u8));
        commit(&*open(), &Batch::from([(vec![1], Some(value.clone()))]));
        assert!(open().view().unwrap().get(&[1]).unwrap() == Some(value));
    });
}

#[test]
fn a_view_shows_whole_batches_only() {
    for_each_engine(|open| {
        let (engine, done) = (open(), AtomicBool::new(false));
        // Each batch moves every value on by one, and swaps the odd keys for the even ones.
        let batch = |round: u8| -> Batch {
            let value = |key: u8| (key % 2 == round % 2).then(|| Bytes::from(vec![round]));
            (1..=40).map(|key| (vec![key], value(key))).collect()
        };
        commit(&*engine, &batch(0));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                (1..=100).for_each(|round| commit(&*engine, &batch(round)));
                done.store(true, Ordering::Relaxed);
            });
            for order in [Order::Ascending, Order::Descending].into_iter().cycle() {
                let view = engine.view().unwrap();
                let mut seen = scan(&*view, &[1], &[99], order, usize::MAX);
                if order == Order::Descending {
                    seen.reverse();
                }
                let expected = batch(seen[0].1[0]);
                assert_eq!(view.get(&[7]).unwrap(), expected[&vec![7]]);
                let expected = expected.into_iter().filter_map(|(k, v)| Some((k, v?)));
                assert_eq!(seen, Vec::from_iter(expected));
                if done.load(Ordering::Relaxed) {
                    break;
                }
            }
        });
    });
}

#[test]
fn a_thread_that_holds_a_view_can_take_another_beside_a_writer() {
    for_each_engine(|open| {
        let (engine, (ended, end)) = (open(), std::sync::mpsc::channel());
        let writing = engine.clone();
        let writer = std::thread::spawn(move || {
            (0..100).for_each(|round| {
                commit(
                    &*writing,
                    &Batch::from([(vec![1], Some(vec![round].into()))]),
                )
            });
        });
        // Neither thread could be joined after a deadlock.
        let reader = std::thread::spawn(move || {
            while !writer.is_finished() {
                let outer = engine.view().unwrap();
                std::thread::yield_now();
                assert!(engine.view().unwrap().get(&[1]).unwrap() >= outer.get(&[1]).unwrap());
            }
            ended.send(writer.join()).unwrap();
        });
        end.recv_timeout(std::time::Duration::from_secs(90))
            .unwrap()
            .unwrap();
        reader.join().unwrap();
    });
}
