//! Takes a node out of the cluster for good.

use std::time::Duration;

use onelane_actors::id::NodeName;
use tokio::time::{Instant, sleep, timeout};

use crate::cluster::router::Router;
use crate::directory::{Command, Duty, Outcome};
use crate::error::{Code, Error, Result};

const PROBE_PATIENCE: Duration = Duration::from_secs(1);
/// How long the directory may take to move a vote off the node.
const VOTER_PATIENCE: Duration = Duration::from_secs(5);
const SETTLE_PATIENCE: Duration = Duration::from_secs(25);
const POLL: Duration = Duration::from_millis(100);

fn conflict(detail: String) -> Error {
    Error::new(Code::Conflict, detail)
}

impl Router {
    /// Returns whether the node's sessions all have their new owners by now.
    pub async fn remove_node(&self, name: &str, force: bool) -> Result<bool> {
        self.directory.sync().await?;
        let node = match name
            .parse()
            .ok()
            .filter(|node| self.peers.roster().removed.contains(node))
        {
            Some(node) => node,
            None => {
                let node = self.node_named(name).await?;
                self.expel(&node, force).await?;
                node
            }
        };
        let mut roster = self.peers.roster.subscribe();
        let settled = timeout(
            SETTLE_PATIENCE,
            roster.wait_for(|roster| !roster.estates.contains_key(&node)),
        );
        // A node that removes itself has nothing left, and is about to stop.
        if node != *self.name() && settled.await.is_err() {
            return Ok(false);
        }
        self.directory.spread().await;
        Ok(true)
    }

    async fn expel(&self, node: &NodeName, force: bool) -> Result<()> {
        if self.peers.roster().duty_of(node) != Duty::Drained {
            if node == self.name() || self.peers.probe(node, PROBE_PATIENCE).await.is_some() {
                return Err(conflict(format!(
                    "Node {node} is running and has not been drained. Drain it first, with `onelane nodes drain {node}`."
                )));
            }
            if !force {
                return Err(conflict(format!(
                    "Node {node} is down and was not drained. Bring it back and drain it. If it is stopped for good, \
                     force its removal, which hands its sessions to their copies and loses their workspaces."
                )));
            }
        }
        let deadline = Instant::now() + VOTER_PATIENCE;
        while !self.directory.can_spare(node) {
            if Instant::now() > deadline {
                return Err(conflict(format!(
                    "Without node {node} the directory would have no majority. Bring the other nodes back first."
                )));
            }
            sleep(POLL).await;
        }
        let seen = self
            .peers
            .membership
            .get(node)
            .map(|member| member.profile.instance);
        let instance = self.peers.instance_of(node).or(seen);
        let heir = self.heirs_of(node, false).into_iter().next();
        let (Some(instance), Some(heir)) = (instance, heir) else {
            return Err(conflict(format!(
                "No other node is up to take the place of {node}."
            )));
        };
        match self
            .directory
            .propose(Command::Remove {
                node: node.clone(),
                instance,
                heir,
            })
            .await?
        {
            Outcome::Done => Ok(()),
            _ => Err(conflict(
                "The cluster's members changed meanwhile. Look again, and repeat this.".to_owned(),
            )),
        }
    }

    /// The nodes that could take over from `node`, the best first: one that lacks the fewest of the
    /// handlers concerned, then one that takes sessions, then a follower, which has the logs already.
    pub(super) fn heirs_of(&self, node: &NodeName, is_failover: bool) -> Vec<NodeName> {
        let roster = self.peers.roster();
        let profile = self
            .peers
            .membership
            .get(node)
            .map(|member| member.profile)
            .unwrap_or_default();
        let followers = roster.nodes.get(node).map(|node| &node.followers);
        let followers = roster
            .estates
            .get(node)
            .map(|estate| &estate.holders)
            .or(followers);
        let could = roster
            .nodes
            .keys()
            .filter(|name| *name != node && roster.is_free(name) && self.peers.is_up(name));
        let handlers = if is_failover {
            &profile.failover_handlers
        } else {
            &profile.handlers
        };
        let lacks = |name: &NodeName| {
            let member = self.peers.membership.get(name);
            let runs = |handler: &str| {
                member
                    .as_ref()
                    .is_some_and(|member| member.profile.can_run(handler))
            };
            handlers.iter().filter(|handler| !runs(handler)).count()
        };
        // Sessions are better off waiting for their owner than on a node that can run none of them.
        let is_of_use = |name: &&NodeName| !is_failover || lacks(name) < handlers.len().max(1);
        let mut heirs = Vec::from_iter(could.filter(is_of_use).cloned());
        heirs.sort_by_cached_key(|name| {
            (
                lacks(name),
                self.peers.status(name) != "up",
                !followers.is_some_and(|followers| followers.contains(name)),
                name < node,
            )
        });
        heirs
    }
}
