//! What the simulator prints.

use std::io::{Result, Write};

use crate::checkers::Violation;
use crate::history::Seconds;
use crate::run::Outcome;
use crate::scenario::{BUGS, Scenario};
use crate::sweep::Sweep;

/// How many of the events that led to a failure are shown.
const LEAD_UP: usize = 40;

pub fn list(out: &mut impl Write, scenarios: &[Scenario]) -> Result<()> {
    writeln!(out, "Scenarios (--scenario):")?;
    for Scenario { name, about, .. } in scenarios {
        writeln!(out, "  {name:<22}{about}")?;
    }
    writeln!(out, "\nBugs (--plant):")?;
    for (name, _, about) in BUGS {
        writeln!(out, "  {name:<22}{about}")?;
    }
    Ok(())
}

pub fn single(out: &mut impl Write, outcome: &Outcome, replay: &str) -> Result<()> {
    let plan = &outcome.plan;
    let (workload, seed) = (&plan.workload, plan.seed);
    writeln!(
        out,
        "{}, seed {seed}: {} nodes, {} clients\n\nFaults:",
        plan.scenario, plan.nodes, workload.clients
    )?;
    for episode in &plan.episodes {
        let (at, lasts) = (Seconds(episode.at), Seconds(episode.lasts));
        writeln!(out, "  {at:>8}  {}, for {lasts}", episode.fault)?;
    }
    writeln!(
        out,
        "  handlers panic on {}%, hang on {}% and fail on {}% of messages\n\nChecked:",
        workload.panics, workload.hangs, workload.failures
    )?;
    for verdict in &outcome.verdicts {
        match &verdict.found {
            Ok(count) => writeln!(out, "  ok      {} ({count} checks)", verdict.promise)?,
            Err(_) => writeln!(out, "  BROKEN  {}", verdict.promise)?,
        }
    }
    explain(out, outcome, replay)?;
    let word = if outcome.passed() { "passed" } else { "FAILED" };
    let took = Seconds(outcome.duration());
    writeln!(
        out,
        "\nseed {seed} {word} in {took} of simulated time; trace {}",
        outcome.hash
    )
}

pub fn sweep(out: &mut impl Write, sweep: &Sweep, replay: impl Fn(u64) -> String) -> Result<()> {
    if let Some(first) = sweep.failures.first() {
        explain(out, first, &replay(first.plan.seed))?;
    }
    for failure in sweep.failures.iter().skip(1) {
        if let Some((promise, violation)) = first_broken(failure) {
            let replay = replay(failure.plan.seed);
            writeln!(
                out,
                "\nAlso broken: {promise}\n  {}\n  {replay}",
                violation.what
            )?;
        }
    }
    writeln!(
        out,
        "\n{} seeds, {} failed; {} s simulated in {} s; traces {:016x}",
        sweep.runs,
        sweep.failures.len(),
        sweep.simulated.as_secs(),
        sweep.took.as_secs(),
        sweep.hash
    )
}

/// The promise that broke first.
pub fn first_broken(outcome: &Outcome) -> Option<(&'static str, &Violation)> {
    let verdicts = outcome.verdicts.iter();
    let broken = verdicts.filter_map(|v| Some((v.promise, v.found.as_ref().err()?)));
    broken.min_by_key(|(_, violation)| violation.record)
}

fn explain(out: &mut impl Write, outcome: &Outcome, replay: &str) -> Result<()> {
    let Some((promise, violation)) = first_broken(outcome) else {
        return Ok(());
    };
    writeln!(
        out,
        "\nBroken: {promise}\n  {}\n\nLeading to it:",
        violation.what
    )?;
    let before = outcome.history.iter().take(violation.record + 1);
    let related = before.filter(|record| {
        record.seen.is_about_cluster() || record.to_string().contains(&violation.about)
    });
    // Faults are few and explain much, so the session's own traffic must not crowd them out.
    let related = Vec::from_iter(related);
    let recent = related.len().saturating_sub(LEAD_UP);
    for (place, record) in related.iter().enumerate() {
        if place >= recent || record.seen.is_about_cluster() {
            writeln!(out, "  {record}")?;
        }
    }
    writeln!(
        out,
        "\nReplay it (add --log or --report out.html for more):\n  {replay}"
    )
}
