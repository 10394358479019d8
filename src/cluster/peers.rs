//! The other nodes by name: what gossip suspects of them, what is agreed, and how to call them.

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use crate::metrics::NodeMetrics;
use onelane_actors::id::NodeName;
use onelane_actors::units::Timestamp;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use super::channel::Channel;
use super::membership::{Member, Members, Membership, Profile};
use super::transport::{CallFailure, Callee, DIAL_TIMEOUT, Transport};
use crate::directory::{Duty, Roster};
use crate::error::{Accepted, Error, Result};
use crate::protocol::{Presence, Request, Response};
use crate::replication::Opening;

/// How long gossip may take to bring word of a node that has just joined.
pub const JOIN_PATIENCE: Duration = Duration::from_secs(1);
/// A suspected node is still tried, since gossip may be wrong or behind, but only this long.
const SUSPECT_PATIENCE: Duration = Duration::from_millis(500);

const REMEMBERED_CHANGES: usize = 50;

pub struct Peers {
    /// This node's name and data directory.
    pub name: NodeName,
    pub instance: u64,
    pub transport: Arc<Transport>,
    pub membership: Membership,
    pub roster: watch::Sender<Arc<Roster>>,
    /// What this node tells gossip about itself.
    pub profile: watch::Sender<Profile>,
    /// The latest joins and losses that this node has seen, oldest first.
    pub changes: Mutex<VecDeque<(Timestamp, NodeName, &'static str)>>,
    pub metrics: NodeMetrics,
}

impl Peers {
    pub fn roster(&self) -> Arc<Roster> {
        self.roster.borrow().clone()
    }

    /// This node's own entry in the membership.
    pub fn me(&self) -> Member {
        self.membership
            .get(&self.name)
            .expect("a node is a member from its start")
    }

    pub fn note_change(&self, at: Timestamp, node: &NodeName, status: &'static str) {
        let mut changes = self.changes.lock();
        changes.push_back((at, node.clone(), status));
        if changes.len() > REMEMBERED_CHANGES {
            changes.pop_front();
        }
    }

    pub fn amend_profile(&self, change: impl FnOnce(&mut Profile)) {
        self.profile.send_if_modified(|profile| {
            let before = profile.clone();
            change(profile);
            *profile != before
        });
    }

    /// Every node of the cluster, up or not.
    pub fn names(&self) -> BTreeSet<NodeName> {
        let (roster, members) = (self.roster(), self.membership.all());
        let seen = members
            .iter()
            .filter(|(_, member)| !roster.banned.contains(&member.profile.instance));
        seen.map(|(name, _)| name)
            .chain(roster.nodes.keys())
            .chain([&self.name])
            .cloned()
            .collect()
    }

    /// The process that answers for `node`, if gossip believes that one does.
    pub fn live(&self, node: &NodeName) -> Option<Member> {
        let is_it = |member: &Member| {
            *node == self.name || !self.roster().disowns(node, member.profile.instance)
        };
        self.membership
            .get(node)
            .filter(|member| member.alive && is_it(member))
    }

    pub fn is_up(&self, node: &NodeName) -> bool {
        self.live(node).is_some()
    }

    pub fn others_up(&self) -> Vec<NodeName> {
        let members = self.membership.all();
        members
            .keys()
            .filter(|name| **name != self.name && self.is_up(name))
            .cloned()
            .collect()
    }

    pub fn status(&self, node: &NodeName) -> &'static str {
        match self.live(node) {
            None => "down",
            Some(_) if self.roster().duty_of(node) != Duty::Serving => "draining",
            Some(member) => member.status(),
        }
    }

    /// Whether `node` is up and takes new sessions for all of `handlers`.
    pub fn takes<'a>(&self, node: &NodeName, mut handlers: impl Iterator<Item = &'a str>) -> bool {
        let member = self.live(node).filter(|_| self.status(node) == "up");
        member.is_some_and(|member| handlers.all(|handler| member.profile.can_run(handler)))
    }

    /// Asks `node` directly whether it is there.
    pub async fn probe(&self, node: &NodeName, patience: Duration) -> Option<Presence> {
        let presence = self
            .transport
            .probe(node, self.membership.get(node)?.address, patience)
            .await;
        presence.filter(|presence| !self.roster().disowns(node, presence.instance))
    }

    /// Has another node serve `request`.
    pub async fn ask<T: TryFrom<Response, Error = Error>>(
        &self,
        node: &NodeName,
        request: Request,
    ) -> Result<T> {
        self.send(node, self.instance_of(node), request)
            .await?
            .try_into()
    }

    /// The data directory that the name stands for. Another must not answer in its place.
    pub fn instance_of(&self, node: &NodeName) -> Option<u64> {
        self.roster
            .borrow()
            .nodes
            .get(node)
            .map(|node| node.instance)
    }

    pub async fn send(
        &self,
        node: &NodeName,
        instance: Option<u64>,
        request: Request,
    ) -> Result<Response> {
        let began = Instant::now();
        let (address, is_write) = (self.locate(node).await?, request.is_write());
        let patience = DIAL_TIMEOUT.saturating_sub(began.elapsed());
        let callee = Callee {
            name: node,
            address,
            instance,
        };
        match self.transport.call(callee, request, patience).await {
            Ok(answer) => answer,
            Err(CallFailure::Unanswered) if is_write => Err(Error::unavailable(
                node,
                Accepted::Unknown,
                "stopped answering after the request was sent",
            )),
            Err(_) => Err(silent(node, address)),
        }
    }

    pub async fn open(&self, node: &NodeName, opening: Opening) -> Result<Channel> {
        let address = self.locate(node).await?;
        let callee = Callee {
            name: node,
            address,
            instance: self.instance_of(node),
        };
        self.transport
            .open(callee, opening)
            .await
            .ok_or_else(|| silent(node, address))
    }

    /// An address of `node` to which a connection is open.
    async fn locate(&self, node: &NodeName) -> Result<SocketAddr> {
        let unreachable = |cause: &str| Error::unavailable(node, Accepted::No, cause);
        loop {
            let Some(Member { address, alive, .. }) =
                self.membership.find(node, JOIN_PATIENCE).await
            else {
                return Err(unreachable("has not been seen by this node"));
            };
            let reach = async {
                match alive {
                    true => self
                        .transport
                        .reach(address)
                        .await
                        .then_some(())
                        .ok_or_else(|| silent(node, address)),
                    false => {
                        let presence = self.transport.probe(node, address, SUSPECT_PATIENCE).await;
                        presence.map(drop).ok_or_else(|| {
                            unreachable(&format!("is down, or cut off at {address}"))
                        })
                    }
                }
            };
            let moved = async {
                let has_moved = |members: &Arc<Members>| {
                    members
                        .get(node)
                        .is_some_and(|member| member.address != address)
                };
                drop(self.membership.subscribe().wait_for(has_moved).await);
            };
            tokio::select! {
                biased;
                reached = reach => return reached.map(|()| address),
                () = moved => {}
            }
        }
    }
}

fn silent(node: &NodeName, address: SocketAddr) -> Error {
    Error::unavailable(node, Accepted::No, &format!("does not answer at {address}"))
}
