//! Many seeds, on all cores.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;

use crate::run::Outcome;

/// A sweep stops once it has this many failures to show.
const ENOUGH_FAILURES: usize = 10;

#[derive(Default)]
pub struct Sweep {
    pub runs: u64,
    pub simulated: Duration,
    pub took: Duration,
    /// In the order of their seeds.
    pub failures: Vec<Outcome>,
    /// A digest of every run's hash, whatever order they finished in.
    pub hash: u64,
}

#[expect(clippy::disallowed_methods, reason = "the budget is in real time")]
pub fn sweep(
    seeds: RangeInclusive<u64>,
    budget: Option<Duration>,
    run: impl Fn(u64) -> Outcome + Sync,
) -> Sweep {
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} seeds, {eta} left {msg}");
    let bar = ProgressBar::new((seeds.end() - seeds.start()).saturating_add(1));
    bar.set_style(style.expect("the template is valid"));
    let (began, seeds, sweep) = (
        Instant::now(),
        Mutex::new(seeds),
        Mutex::new(Sweep::default()),
    );
    let next = || {
        let in_time = budget.is_none_or(|budget| began.elapsed() < budget);
        let go_on = in_time && sweep.lock().failures.len() < ENOUGH_FAILURES;
        go_on.then(|| seeds.lock().next()).flatten()
    };
    let work = || {
        while let Some(outcome) = next().map(&run) {
            let mut sweep = sweep.lock();
            sweep.runs += 1;
            sweep.simulated += Duration::from_millis(outcome.duration());
            sweep.hash ^= u64::from_str_radix(&outcome.hash, 16).expect("a hash is hexadecimal");
            if !outcome.passed() {
                sweep.failures.push(outcome);
                bar.set_message(format!("({} failed)", sweep.failures.len()));
            }
            bar.inc(1);
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    bar.finish_and_clear();
    let mut sweep = sweep.into_inner();
    sweep.took = began.elapsed();
    sweep.failures.sort_by_key(|outcome| outcome.plan.seed);
    sweep
}
