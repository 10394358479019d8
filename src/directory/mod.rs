//! What the cluster must agree on: names, creation keys, titles, the places of sessions that have
//! left home, and the roster of nodes. It is one openraft group, of which every node is a member.
//!
//! Each node reads its own copy, so the directory is not on the path of a message. A copy may be
//! behind: what it finds was true once, and a miss is certain only after [`Directory::sync`].
//!
//! - `tables` and `roster` are the data; `command` and `apply` are how it changes.
//! - `log_store`, `state_machine` and `network` plug into openraft, and `member` runs it.
//! - `seating` founds or joins a group, `founding` writes a new one, and `voters` chooses who votes.

mod apply;
mod command;
mod founding;
mod log_store;
mod member;
mod network;
mod recent;
mod roster;
mod seating;
mod state_machine;
pub mod tables;
#[cfg(test)]
mod tests;
mod voters;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all};
use onelane_actors::id::{NodeName, SessionId};
use onelane_actors::records::Place;
use onelane_actors::storage::StorageError;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout, timeout_at};

pub use self::command::{Command, Outcome, Transfer};
pub use self::founding::{Seat, recover, restore};
use self::member::{Member, leader_in};
pub use self::network::{Answer, Call};
use self::recent::Recent;
pub use self::roster::{Duty, Enrolment, Estate, Roster, Stamp, majority};
use self::state_machine::Progress;
pub use self::tables::{Binding, Label};
use crate::cluster::peers::Peers;
use crate::error::{Accepted, Code, Error, Result};
use crate::store::Store;

/// How long a caller waits for agreement. It covers an election.
const PATIENCE: Duration = Duration::from_millis(2500);
const RETRY_PAUSE: Duration = Duration::from_millis(40);
/// How long other nodes are given to learn of a change before it is answered.
const SPREAD_PATIENCE: Duration = Duration::from_millis(400);
const NO_MAJORITY: &str = "has no majority that this node can reach";

openraft::declare_raft_types!(
    pub Types: D = Vec<Command>, R = Vec<Outcome>, SnapshotData = tables::Contents
);

/// Names one Raft group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    /// Drawn when the cluster was founded.
    pub cluster: u64,
    /// How often the cluster has been recovered, and a draw to tell two recoveries apart.
    pub era: (u32, u32),
}

pub struct Directory {
    peers: Arc<Peers>,
    store: Store,
    member: watch::Sender<Option<Arc<Member>>>,
    /// Held by whatever writes the tables.
    turn: Arc<tokio::sync::Mutex<()>>,
    /// How far the tables reflect the log.
    applied: watch::Sender<Option<u64>>,
    recent: Recent,
    /// Why the tables could not be changed. openraft may report only that its worker has gone.
    failure: Mutex<Option<StorageError>>,
    arrivals: Mutex<Vec<SessionId>>,
    arrived: Notify,
}

fn unavailable(accepted: Accepted, cause: &str) -> Error {
    let remedy = accepted.remedy();
    let detail = format!(
        "This needs the nodes to agree, and their directory {cause}. {remedy} Known names, ids and \
         jobs without a key keep working. If most nodes are gone for good, see `onelane recover`."
    );
    Error {
        accepted: Some(accepted),
        ..Error::new(Code::DirectoryUnavailable, detail)
    }
}

impl Directory {
    pub fn open(peers: Arc<Peers>, store: Store) -> Result<Self, StorageError> {
        let progress = store.read(Progress::read)?;
        Ok(Self {
            peers,
            store,
            member: watch::Sender::new(None),
            turn: Arc::default(),
            applied: watch::Sender::new(progress.last.map(|last| last.index)),
            recent: Recent::default(),
            failure: Mutex::default(),
            arrivals: Mutex::default(),
            arrived: Notify::new(),
        })
    }

    /// Whose the session is, as far as this node knows.
    pub fn place(&self, id: &SessionId) -> Result<Place, StorageError> {
        if !self.peers.roster.borrow().has_places {
            return Ok(Place::home(id));
        }
        self.store.read(|reader| tables::place(reader, id))
    }

    pub fn binding(&self, label: &Label) -> Result<Option<Binding>, StorageError> {
        let read = || self.store.read(|reader| tables::binding(reader, label));
        match label {
            Label::Name(name) => self.recent.get_or(name, read),
            Label::Key(_) => read(),
        }
    }

    /// Waits for sessions that have become this node's.
    pub async fn arrivals(&self) -> Vec<SessionId> {
        self.arrived.notified().await;
        std::mem::take(&mut self.arrivals.lock())
    }

    /// Counts the session among the arrivals, if it is this node's.
    pub fn wake_if_mine(&self, id: &SessionId) {
        if self
            .place(id)
            .map_or(true, |place| place.owner == self.peers.name)
        {
            self.arrivals.lock().push(id.clone());
            self.arrived.notify_one();
        }
    }

    /// Returns once this node's copy holds everything that was agreed before the call.
    pub fn sync(&self) -> BoxFuture<'_, Result<()>> {
        // The future is large, and would be part of every request's.
        Box::pin(self.catch_up())
    }

    async fn catch_up(&self) -> Result<()> {
        let deadline = Instant::now() + PATIENCE;
        let asked = self.ask_leader(|| Call::ReadIndex, true, deadline).await;
        let (index, _) = asked.map_err(Error::not_accepted)?;
        let reached = timeout_at(deadline, self.reach(index)).await;
        reached.map_err(|_| unavailable(Accepted::No, "has not reached this node yet"))
    }

    /// Has the cluster agree on `command`. This node's copy normally shows it by then.
    pub async fn propose(&self, command: Command) -> Result<Outcome> {
        let (_, mut outcomes) = self.propose_all(vec![command]).await?;
        Ok(outcomes.pop().unwrap_or(Outcome::Refused))
    }

    /// The same for several. Also gives their place in the log.
    pub async fn propose_all(&self, commands: Vec<Command>) -> Result<(u64, Vec<Outcome>)> {
        let deadline = Instant::now() + PATIENCE;
        let repeatable = commands.iter().all(Command::is_repeatable);
        let (index, outcomes) = self
            .ask_leader(|| Call::Propose(commands.clone()), repeatable, deadline)
            .await?;
        let _ = timeout_at(deadline, self.reach(index)).await;
        Ok((index, outcomes))
    }

    /// Like [`propose`](Self::propose), followed by [`spread`](Self::spread).
    pub async fn announce(&self, command: Command) -> Result<Outcome> {
        let outcome = self.propose(command).await?;
        self.spread().await;
        Ok(outcome)
    }

    /// Gives every node that is up a moment to apply what this one has.
    pub async fn spread(&self) {
        let applied = *self.applied.borrow();
        if let Some((member, index)) = self.member().zip(applied) {
            let others = self.peers.others_up();
            let reach = others
                .iter()
                .map(|node| self.call(node, member.group, Call::Reach(index)));
            let _ = timeout(SPREAD_PATIENCE, join_all(reach)).await;
        }
    }

    pub async fn serve(&self, group: Group, call: Call) -> Result<Answer> {
        let member = self.member().filter(|member| member.group == group);
        let member =
            member.ok_or_else(|| unavailable(Accepted::No, "does not include that node"))?;
        match call {
            Call::Relay(command) => {
                let (index, outcomes) = self.propose_all(vec![*command]).await?;
                Ok(Answer::Index(index, outcomes))
            }
            Call::Reach(index) => {
                self.reach(index).await;
                Ok(Answer::Index(index, Vec::new()))
            }
            call => member.serve(call).await,
        }
    }

    fn member(&self) -> Option<Arc<Member>> {
        self.member.borrow().clone()
    }

    async fn reach(&self, index: u64) {
        drop(
            self.applied
                .subscribe()
                .wait_for(|applied| *applied >= Some(index))
                .await,
        );
    }

    async fn ask_leader(
        &self,
        call: impl Fn() -> Call,
        repeatable: bool,
        deadline: Instant,
    ) -> Result<(u64, Vec<Outcome>)> {
        let mut fate = Accepted::No;
        let ask = async {
            loop {
                let before = std::mem::replace(&mut fate, Accepted::Unknown);
                match self.ask_leader_once(call()).await {
                    Ok(answer) => return Some(answer),
                    Err(Accepted::No) => fate = before,
                    Err(Accepted::Unknown) if !repeatable => return None,
                    Err(Accepted::Unknown) => {}
                }
                sleep(RETRY_PAUSE).await;
            }
        };
        let answer = timeout_at(deadline, ask).await.ok().flatten();
        answer.ok_or_else(|| match self.member() {
            Some(_) => unavailable(fate, NO_MAJORITY),
            None => unavailable(
                fate,
                "has not been founded or joined by this node yet (every seed must have answered)",
            ),
        })
    }

    async fn ask_leader_once(&self, call: Call) -> Result<(u64, Vec<Outcome>), Accepted> {
        let member = self.member().ok_or(Accepted::No)?;
        let mut metrics = member.raft.metrics();
        let leader: NodeName = leader_in(&metrics.borrow()).ok_or(Accepted::No)?;
        let ask = async {
            if leader == self.peers.name {
                return member.serve(call).await;
            }
            self.call(&leader, member.group, call).await
        };
        let replaced = async {
            let is_other = |metrics: &_| leader_in(metrics).is_some_and(|new| new != leader);
            drop(metrics.wait_for(is_other).await);
        };
        tokio::select! {
            biased;
            answer = ask => match answer {
                Ok(Answer::Index(index, outcomes)) => Ok((index, outcomes)),
                Ok(_) => Err(Accepted::Unknown),
                Err(error) => Err(error.accepted.unwrap_or(Accepted::Unknown)),
            },
            () = replaced => Err(Accepted::Unknown),
        }
    }
}
