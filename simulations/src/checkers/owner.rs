//! Each epoch of a session has one owner, and a session stays where it was made.

use std::collections::BTreeMap;

use super::{Trial, Violation};
use crate::history::Seen;

pub fn check(trial: &mut Trial<'_>) -> Result<(), Violation> {
    let mut owners = BTreeMap::new();
    for (record, seen) in trial.records() {
        let (id, epoch, node) = match seen {
            Seen::AttemptBegan(attempt) => (&attempt.session, attempt.epoch, &attempt.node),
            Seen::Session(session) => (&session.id, session.epoch, &session.owner),
            _ => continue,
        };
        let owner = *owners.entry((id, epoch)).or_insert(node);
        trial.require(owner == node, record, id, || {
            format!("both {owner} and {node} owned {id} in epoch {epoch}")
        })?;
        let is_home = epoch == 1 && id.starts_with(&format!("{node}-"));
        trial.require(is_home, record, id, || {
            format!("{id} went to {node} in epoch {epoch}, though nobody asked")
        })?;
    }
    Ok(())
}
