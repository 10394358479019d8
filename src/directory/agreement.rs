//! Reading this node's copy of the directory, and having its leader change it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all};
use onelane_actors::id::{NodeName, SessionId};
use onelane_actors::records::Place;
use onelane_actors::storage::StorageError;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::member::{Member, NO_MAJORITY, PATIENCE, leader_in, unavailable};
use super::replica::Replica;
use super::{network, tables};
use crate::error::{Accepted, Error, Result};
use crate::membership::Peers;
use crate::protocol::directory::{Answer, Binding, Call, Command, Group, Label, Outcome};
use crate::store::{Reader, Store};

const RETRY_PAUSE: Duration = Duration::from_millis(40);
/// How long other nodes are given to learn of a change before it is answered.
const SPREAD_PATIENCE: Duration = Duration::from_millis(400);

pub struct Directory {
    pub(super) peers: Arc<Peers>,
    pub(super) store: Store,
    pub(super) replica: Arc<Replica>,
    pub(super) member: watch::Sender<Option<Arc<Member>>>,
}

impl Directory {
    pub fn open(peers: Arc<Peers>, store: Store) -> Result<Self, StorageError> {
        Ok(Self {
            replica: Arc::new(Replica::open(peers.clone(), store.clone())?),
            peers,
            store,
            member: watch::Sender::new(None),
        })
    }

    /// Whose the session is, as far as this node knows.
    pub fn place(&self, id: &SessionId) -> Result<Place, StorageError> {
        if !self.peers.roster().has_places {
            return Ok(Place::home(id));
        }
        self.store.read(|reader| tables::place(reader, id))
    }

    pub fn binding(&self, label: &Label) -> Result<Option<Binding>, StorageError> {
        self.replica.binding(label)
    }

    /// The session's name, if it begins with one of `starts`. It reads all such names.
    pub async fn name_of(
        &self,
        id: &SessionId,
        starts: Vec<String>,
    ) -> Result<Option<String>, StorageError> {
        let id = id.clone();
        let find = move |reader: &Reader<'_>| tables::name_of(reader, &id, &starts);
        self.store.read_long(find).await
    }

    /// Waits for sessions that have become this node's.
    pub async fn arrivals(&self) -> Vec<SessionId> {
        self.replica.arrivals().await
    }

    /// Counts the session among the arrivals, if it is this node's.
    pub fn wake_if_mine(&self, id: &SessionId) {
        if self
            .place(id)
            .map_or(true, |place| place.owner == self.peers.name)
        {
            self.replica.note_arrivals([id.clone()]);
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
        let reached = timeout_at(deadline, self.replica.reach(index)).await;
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
        let _ = timeout_at(deadline, self.replica.reach(index)).await;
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
        let applied = self.replica.applied();
        if let Some((member, index)) = self.member().zip(applied) {
            let others = self.peers.others_up();
            let reach = others
                .iter()
                .map(|node| network::call(&self.peers, node, member.group, Call::Reach(index)));
            let _ = timeout(SPREAD_PATIENCE, join_all(reach)).await;
        }
    }

    pub async fn serve(&self, group: Group, call: Call) -> Result<Answer> {
        let member = self.member().filter(|member| member.group == group);
        let member =
            member.ok_or_else(|| unavailable(Accepted::No, "does not include that node"))?;
        if let Call::Raft(_, call) = &call
            && let Some(sender) = member.sender(call)
        {
            let vouched = network::await_witness(&self.peers, &sender).await;
            vouched.map_err(|cause| unavailable(Accepted::No, cause))?;
        }
        match call {
            Call::Relay(command) => {
                let (index, outcomes) = self.propose_all(vec![*command]).await?;
                Ok(Answer::Index(index, outcomes))
            }
            Call::Reach(index) => {
                self.replica.reach(index).await;
                Ok(Answer::Index(index, Vec::new()))
            }
            call => member.serve(call).await,
        }
    }

    pub(super) fn member(&self) -> Option<Arc<Member>> {
        self.member.borrow().clone()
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
            network::call(&self.peers, &leader, member.group, call).await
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
