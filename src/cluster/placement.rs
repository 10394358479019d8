//! Chooses the node for a new session or job, and creates it there.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use onelane_actors::id::{Kind, NodeName, SessionId};
use onelane_actors::machine::Submission;
use onelane_actors::storage::StorageError;
use parking_lot::Mutex;

use super::membership::Members;
use super::router::Router;
use crate::error::{Accepted, Code, Error, Result};
use crate::handlers::{DEFAULT_HANDLER, ECHO_HANDLER};
use crate::protocol::{NewSession, Operation, Response, SessionView, Submitted};
use crate::store::Store;

const PROBE_PATIENCE: Duration = Duration::from_millis(750);
const ROTATION_RECORD: &str = "rotation";

pub enum Placement {
    /// The node that received the request.
    Local,
    /// The next node in turn.
    Spread,
    Node(String),
}

/// For each handler, the node that was offered work last.
pub struct Rotation(Mutex<BTreeMap<String, NodeName>>);

impl Rotation {
    pub fn load(store: &Store) -> Result<Self, StorageError> {
        let last = store.read(|reader| reader.node_record(ROTATION_RECORD))?;
        Ok(Self(Mutex::new(last.unwrap_or_default())))
    }

    /// Takes the candidate whose name comes next. The future ends when that is stored.
    fn advance(
        &self,
        handler: &str,
        candidates: &mut BTreeSet<NodeName>,
        store: &Store,
    ) -> Option<(NodeName, impl Future<Output = ()> + use<>)> {
        let mut last = self.0.lock();
        let after_last = candidates
            .iter()
            .find(|name| Some(*name) > last.get(handler));
        let next = after_last.or(candidates.first())?.clone();
        candidates.remove(&next);
        let moved = last.insert(handler.to_owned(), next.clone()).as_ref() != Some(&next);
        // On a full disk the turn is only remembered, and work goes on to the other nodes.
        let store = Some(store).filter(|store| moved && store.admit(0).is_ok());
        let stored = store.map(|store| store.set_node_record(ROTATION_RECORD, &*last));
        Some((next, async {
            if let Some(stored) = stored {
                let _ = tokio::time::timeout(PROBE_PATIENCE, stored).await;
            }
        }))
    }
}

impl Router {
    pub async fn create_session(
        self: &Arc<Self>,
        placement: Placement,
        mut new: NewSession,
    ) -> Result<Box<SessionView>> {
        let node = match placement {
            Placement::Local => self.name().clone(),
            Placement::Node(name) => self.member_named(&name).await?,
            Placement::Spread => self.next_in_turn(&mut new).await?,
        };
        let operation = Operation::Create(Box::new(new));
        self.create_on(&node, Kind::Session, operation).await
    }

    /// Sends a job to one node. Whatever comes of that, it is never offered to another.
    pub async fn submit_job(
        self: &Arc<Self>,
        mut new: NewSession,
        submission: Submission,
    ) -> Result<Submitted> {
        let node = self.next_in_turn(&mut new).await?;
        let create = Some(Box::new(new));
        let operation = Operation::Submit { create, submission };
        self.create_on(&node, Kind::Job, operation).await
    }

    async fn create_on<T: TryFrom<Response, Error = Error>>(
        self: &Arc<Self>,
        node: &NodeName,
        kind: Kind,
        operation: Operation,
    ) -> Result<T> {
        let id: SessionId = self.ids.make(node, kind, self.service.clock.now());
        self.call(&id, operation).await.map_err(|mut error| {
            if error.accepted == Some(Accepted::Unknown) {
                error.id = Some(Box::new(id));
            }
            error
        })
    }

    /// The next node, in name order, that has the handler and answers. Settles `new`'s handler.
    async fn next_in_turn(&self, new: &mut NewSession) -> Result<NodeName> {
        let members = self.membership.all();
        let handler = match &new.handler {
            Some(handler) => handler,
            None => new.handler.insert(cluster_default(&members)?),
        };
        let has_it = members
            .iter()
            .filter(|(_, member)| member.profile.handlers.contains(handler));
        if has_it.clone().next().is_none() {
            return Err(unknown_handler(&format!("named {handler:?}"), &members));
        }
        let up = has_it.filter(|(_, member)| member.status() == "up");
        let mut candidates = up.map(|(name, _)| name.clone()).collect();
        let store = &self.service.store;
        while let Some((node, stored)) = self.rotation.advance(handler, &mut candidates, store) {
            let probe = async {
                if node == *self.name() {
                    return Some(self.presence());
                }
                let address = members[&node].address;
                self.transport.probe(&node, address, PROBE_PATIENCE).await
            };
            let (presence, ()) = tokio::join!(probe, stored);
            if presence.is_some_and(|presence| presence.takes_work) {
                return Ok(node);
            }
        }
        if members[self.name()].profile.handlers.contains(handler) {
            store.admit(0)?;
        }
        let detail = format!(
            "No node with the handler {handler:?} is up and taking work. Nothing was stored. \
             GET /cluster/nodes shows them."
        );
        Err(Error {
            accepted: Some(Accepted::No),
            ..Error::new(Code::HandlerUnavailable, detail)
        })
    }
}

fn handler_names(members: &Members) -> BTreeSet<&str> {
    let names = members.values().flat_map(|member| &member.profile.handlers);
    names.map(String::as_str).collect()
}

/// The handler for work that names none: `default`, or the cluster's sole handler. A node with no
/// handlers of its own passes work on rather than echoing it.
fn cluster_default(members: &Members) -> Result<String> {
    let mut names = handler_names(members);
    if names.len() > 1 {
        names.remove(ECHO_HANDLER);
    }
    let sole = names.first().filter(|_| names.len() == 1);
    match names.get(DEFAULT_HANDLER).or(sole) {
        Some(name) => Ok((*name).to_owned()),
        None => Err(unknown_handler("named \"default\"", members)),
    }
}

fn unknown_handler(which: &str, members: &Members) -> Error {
    let known = Vec::from_iter(handler_names(members)).join(", ");
    let detail = format!("No node has a handler {which}. Name one of: {known}.");
    Error::new(Code::UnknownHandler, detail)
}
