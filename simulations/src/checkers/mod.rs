//! One checker for each promise. They see the history and the plan, and nothing of the nodes.

mod agreement;
mod copies;
mod documents;
mod events;
mod evidence;
mod failover;
mod names;
mod order;
mod outcome;
mod overlap;
mod owner;
mod progress;
mod promptness;
mod relay;
mod soundness;
mod state;
mod stored;

use std::collections::{BTreeMap, BTreeSet};

use self::evidence::Outages;
use crate::history::{self, Attempt, Final, Message, Record, Seen};
use crate::plan::Plan;

type Checker = fn(&mut Trial<'_>) -> Result<(), Violation>;

const CHECKERS: &[(&str, Checker)] = &[
    ("nothing acknowledged is lost", stored::check),
    ("messages run in order", order::check),
    ("attempts never overlap", overlap::check),
    ("a session has one owner", owner::check),
    ("a name or a creation key has one session", names::check),
    ("copies answer for an owner that is down", copies::check),
    ("failover sessions outlive their owner", failover::check),
    ("a message has one outcome", outcome::check),
    ("the state equals the completed messages", state::check),
    ("every node gives the same answer", agreement::check),
    ("events resume without a gap or a change", events::check),
    (
        "metadata, titles and files read as written",
        documents::check,
    ),
    (
        "an unreachable owner is reported in time",
        promptness::check,
    ),
    (
        "what a relay acknowledges arrives once, in order",
        relay::check,
    ),
    ("no node panics or fails without a cause", soundness::check),
    ("members converge and mailboxes drain", progress::check),
];

pub struct Verdict {
    pub promise: &'static str,
    /// How many checks held, or the first that did not.
    pub found: Result<u64, Violation>,
}

pub struct Violation {
    /// The place in the history at which it showed.
    pub record: usize,
    /// Text that the related records contain: usually a session's id.
    pub about: String,
    pub what: String,
}

/// The evidence, and a count of the checks made on it.
struct Trial<'a> {
    plan: &'a Plan,
    history: &'a [Record],
    finals: BTreeMap<&'a str, &'a Final>,
    /// The sessions that some client has tried to delete.
    doomed: BTreeSet<&'a str>,
    /// The sessions that are known to fail over.
    failover: BTreeSet<&'a str>,
    outages: Outages<'a>,
    /// The sessions of which a forced removal may have lost a part. Nothing is required of them.
    forfeit: BTreeSet<&'a str>,
    checks: u64,
}

impl<'a> Trial<'a> {
    fn records(&self) -> impl Iterator<Item = (usize, &'a Seen)> + use<'a> {
        let forfeit = self.forfeit.clone();
        let all = self.history.iter().map(|record| &record.seen).enumerate();
        all.filter(move |(_, seen)| seen.session().is_none_or(|id| !forfeit.contains(id)))
    }

    fn attempts(&self) -> impl Iterator<Item = (usize, &'a Attempt)> + use<'a> {
        self.records().filter_map(|(record, seen)| match seen {
            Seen::AttemptBegan(attempt) => Some((record, attempt)),
            _ => None,
        })
    }

    /// Every message object that a client saw.
    fn messages(&self) -> impl Iterator<Item = (usize, &'a Message)> + use<'a> {
        let each =
            |(record, seen): (usize, &'a Seen)| seen.messages().iter().map(move |m| (record, m));
        self.records().flat_map(each)
    }

    fn audits(&self) -> impl Iterator<Item = (usize, &'a Final)> + use<'a> {
        self.records().filter_map(|(record, seen)| match seen {
            Seen::Final(last) => Some((record, last)),
            _ => None,
        })
    }

    fn require(
        &mut self,
        holds: bool,
        record: usize,
        about: &str,
        what: impl FnOnce() -> String,
    ) -> Result<(), Violation> {
        self.checks += 1;
        holds.then_some(()).ok_or_else(|| Violation {
            record,
            about: about.to_owned(),
            what: what(),
        })
    }
}

pub fn judge(plan: &Plan, history: &[Record]) -> Vec<Verdict> {
    let doomed = history.iter().filter_map(|record| match &record.seen {
        Seen::Deleting(id) => Some(id.as_str()),
        _ => None,
    });
    let (outages, failover) = (Outages::of(history), evidence::failover_sessions(history));
    let mut trial = Trial {
        forfeit: evidence::forfeit(history, &outages, &failover),
        outages,
        failover,
        plan,
        history,
        finals: history::finals(history),
        doomed: doomed.collect(),
        checks: 0,
    };
    let verdict = |&(promise, check): &(&'static str, Checker)| {
        trial.checks = 0;
        let found = check(&mut trial).map(|()| trial.checks);
        Verdict { promise, found }
    };
    CHECKERS.iter().map(verdict).collect()
}
