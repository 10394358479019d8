//! The directory's messages between nodes, and openraft's way of sending them.

use std::sync::Arc;
use std::time::Duration;

use onelane_actors::id::NodeName;
use onelane_actors::storage::StorageError;
use openraft::error::{Fatal, RPCError, RaftError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
};
use openraft::{BasicNode, RaftNetwork, RaftNetworkFactory, Snapshot, SnapshotMeta, Vote};
use serde::{Deserialize, Serialize};

use super::command::{Command, Outcome};
use super::state_machine::Progress;
use super::tables::{self, Contents};
use super::{Directory, Group, Types};
use crate::error::{Code, Error, Result};
use crate::protocol::Request;

const RETRY_PAUSE: Duration = Duration::from_millis(150);

#[derive(Serialize, Deserialize)]
pub enum Call {
    /// For the member with this Raft id.
    Raft(u64, Box<RaftCall>),
    /// For the leader: commit these.
    Propose(Vec<Command>),
    /// For the leader: how far must a node have applied the log to be up to date?
    ReadIndex,
    /// For any member: propose this for a node that is not one yet.
    Relay(Box<Command>),
    /// For any member: answer once you have applied this much of the log.
    Reach(u64),
}

#[derive(Serialize, Deserialize)]
pub enum RaftCall {
    Append(AppendEntriesRequest<Types>),
    Vote(VoteRequest<u64>),
    Snapshot(Vote<u64>, SnapshotMeta<u64, BasicNode>, Contents),
}

#[derive(Serialize, Deserialize)]
pub enum Answer {
    Append(AppendEntriesResponse<u64>),
    Vote(VoteResponse<u64>),
    Snapshot(SnapshotResponse<u64>),
    /// An index of the log, and the outcomes of what was proposed there.
    Index(u64, Vec<Outcome>),
}

impl Directory {
    pub(super) async fn call(&self, node: &NodeName, group: Group, call: Call) -> Result<Answer> {
        // The group and the Raft id say more exactly whom it is for than the roster could.
        self.peers
            .send(node, None, Request::Directory(group, call))
            .await?
            .try_into()
    }
}

#[derive(Clone)]
pub(super) struct Network {
    pub directory: Arc<Directory>,
    pub group: Group,
}

pub(super) struct Peer {
    network: Network,
    raft_id: u64,
    name: String,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Peer;

    async fn new_client(&mut self, raft_id: u64, node: &BasicNode) -> Peer {
        Peer {
            network: self.clone(),
            raft_id,
            name: node.addr.clone(),
        }
    }
}

fn unreachable(error: impl ToString) -> Unreachable {
    Unreachable::new(&Error::new(Code::DirectoryUnavailable, error.to_string()))
}

impl Peer {
    async fn call(&self, call: RaftCall) -> Result<Answer, Unreachable> {
        let Network { directory, group } = &self.network;
        let name = self.name.parse().map_err(unreachable)?;
        let call = Call::Raft(self.raft_id, Box::new(call));
        directory
            .call(&name, *group, call)
            .await
            .map_err(unreachable)
    }
}

type Failure = RPCError<u64, BasicNode, RaftError<u64>>;

impl RaftNetwork<Types> for Peer {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<u64>, Failure> {
        match self.call(RaftCall::Append(request)).await? {
            Answer::Append(response) => Ok(response),
            _ => Err(unreachable("wrong kind of answer").into()),
        }
    }

    async fn vote(
        &mut self,
        request: VoteRequest<u64>,
        _: RPCOption,
    ) -> Result<VoteResponse<u64>, Failure> {
        match self.call(RaftCall::Vote(request)).await? {
            Answer::Vote(response) => Ok(response),
            _ => Err(unreachable("wrong kind of answer").into()),
        }
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote<u64>,
        _: Snapshot<Types>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<u64>, StreamingError<Types, Fatal<u64>>> {
        let send = async {
            let directory = &self.network.directory;
            let name = self.name.parse().map_err(unreachable)?;
            if !directory
                .peers
                .membership
                .get(&name)
                .is_some_and(|member| member.alive)
            {
                return Err(unreachable("it is down"));
            }
            let read = directory.store.read_long(|reader| {
                Ok::<_, StorageError>((Progress::read(reader)?, tables::contents(reader)?))
            });
            let (progress, contents) = read.await.map_err(unreachable)?;
            if progress
                .last
                .is_some_and(|last| last.leader_id > vote.leader_id)
            {
                return Err(unreachable("another node leads now"));
            }
            match self
                .call(RaftCall::Snapshot(vote, progress.into_meta(), contents))
                .await?
            {
                Answer::Snapshot(response) => Ok(response),
                _ => Err(unreachable("wrong kind of answer")),
            }
        };
        tokio::select! {
            closed = cancel => Err(closed.into()),
            sent = send => {
                // openraft tries a failed snapshot again without a pause of its own.
                if sent.is_err() {
                    tokio::time::sleep(RETRY_PAUSE).await;
                }
                Ok(sent?)
            }
        }
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(RETRY_PAUSE))
    }
}
