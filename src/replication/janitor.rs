//! Drops the copies that their owners no longer want here, and workspaces that were left behind.
//!
//! Only an owner can say so, and only after hearing from the directory's leader. A copy that some
//! node comes to count on while the answer is on its way is kept.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Duration;

use futures_util::future::try_join_all;
use onelane_actors::id::{NodeName, SessionId};
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use super::{Call, Custody};
use crate::error::{Error, Result};
use crate::protocol::Request;
use crate::workspace::Files;

/// After a start, a change of the roster, or an audit that was not conclusive.
const SOON: Duration = Duration::from_secs(5);
const USUALLY: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Verdict {
    Keep,
    Drop,
    AskLater,
}

impl Custody {
    /// Runs for ever.
    pub async fn keep_shelf_tidy(&self, files: &dyn Files) {
        let mut roster = self.courier.peers.roster.subscribe();
        let mut pause = SOON;
        loop {
            sleep(SOON).await;
            roster.mark_unchanged();
            let is_tidy = self.audit(files).await.unwrap_or(false);
            self.shelf.state.lock().wanted = None;
            pause = if is_tidy {
                SOON
            } else {
                USUALLY.min(pause * 2)
            };
            let _ = timeout(
                if is_tidy { USUALLY } else { pause - SOON },
                roster.changed(),
            )
            .await;
        }
    }

    /// Returns whether every owner gave a verdict on every copy.
    async fn audit(&self, files: &dyn Files) -> Result<bool> {
        let peers = &self.courier.peers;
        let workspaces = files.sessions().await?;
        let (mut walk, mut is_tidy) = (self.courier.store.walk(false), true);
        while let Some(page) = walk.next().await? {
            let mut copies = BTreeMap::<NodeName, Vec<SessionId>>::new();
            for (head, place) in page
                .into_iter()
                .filter(|(_, place)| place.owner != peers.name)
            {
                copies.entry(place.owner).or_default().push(head.id);
            }
            for (owner, ids) in copies {
                is_tidy &= peers.roster().is_gone(&owner)
                    || (peers.is_up(&owner)
                        && self
                            .audit_with(&owner, ids, files, &workspaces)
                            .await
                            .unwrap_or(false));
            }
        }
        Ok(is_tidy)
    }

    async fn audit_with(
        &self,
        owner: &NodeName,
        ids: Vec<SessionId>,
        files: &dyn Files,
        workspaces: &BTreeSet<SessionId>,
    ) -> Result<bool> {
        let peers = &self.courier.peers;
        self.shelf.state.lock().wanted = Some(HashSet::new());
        let audit = Request::Copies(Call::Audit(peers.name.clone(), ids.clone()));
        let verdicts: Vec<Verdict> = peers.ask(owner, audit).await?;
        let carry_out = async |id: &SessionId, verdict: Verdict| {
            let has_workspace = workspaces.contains(id);
            if verdict == Verdict::AskLater || (verdict == Verdict::Keep && !has_workspace) {
                return Ok(verdict == Verdict::Keep);
            }
            let lock = self.shelf.lock_if(id, |state| {
                state
                    .wanted
                    .as_ref()
                    .is_some_and(|wanted| !wanted.contains(id))
            });
            let Some(_lock) = lock.await? else {
                return Ok(false);
            };
            if has_workspace && let Err(error) = files.remove(id).await {
                tracing::warn!(session = %id, %error, "could not remove a workspace that was left behind");
            }
            if verdict == Verdict::Drop {
                self.courier.store.installer().await.erase(id).await?;
            }
            Ok::<_, Error>(true)
        };
        let done = try_join_all(
            ids.iter()
                .zip(verdicts)
                .map(|(id, verdict)| carry_out(id, verdict)),
        );
        Ok(done.await?.into_iter().all(|done| done))
    }

    /// The owner's answer to `holder`'s audit.
    pub(super) async fn judge(
        &self,
        holder: &NodeName,
        ids: Vec<SessionId>,
    ) -> Result<Vec<Verdict>> {
        self.directory.sync().await?;
        self.shipper.arrange();
        let spare = {
            let followers = &self.shipper.state.lock().quorum.followers;
            if followers.contains_key(holder) {
                Verdict::Keep
            } else if followers
                .values()
                .all(|follower| follower.complete && follower.repairs.is_empty())
            {
                Verdict::Drop
            } else {
                Verdict::AskLater
            }
        };
        let judge = |id| match self.check(id) {
            Ok(claim) if self.stage(id).is_none() => claim.head.map_or(Verdict::Drop, |_| spare),
            _ => Verdict::AskLater,
        };
        Ok(ids.iter().map(judge).collect())
    }
}
