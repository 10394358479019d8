//! Takes each request to the node that can serve it.
//!
//! A request is forwarded at most once: a node that is asked about a session it does not own says
//! so, and does not pass the request on.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use onelane_actors::id::{IdSource, NodeName, SessionId};
use tokio_util::sync::CancellationToken;

use super::membership::{Member, Membership};
use super::placement::Rotation;
use super::transport::{CallFailure, DIAL_TIMEOUT, Transport};
use crate::error::{Accepted, Code, Error, Result};
use crate::protocol::{Namesake, Operation, Presence, Request, Response};
use crate::service::Service;

/// How long gossip may take to bring word of a node that has just joined.
const JOIN_PATIENCE: Duration = Duration::from_secs(1);
/// A suspected node is still tried, since gossip may be wrong or behind, but only this long.
const SUSPECT_PATIENCE: Duration = Duration::from_millis(500);

pub struct Router {
    pub service: Service,
    pub transport: Arc<Transport>,
    pub membership: Membership,
    pub ids: IdSource,
    pub rotation: Rotation,
    /// Cancelled once this node's name has been checked; until then it serves no session.
    pub admitted: CancellationToken,
}

impl Router {
    pub fn name(&self) -> &NodeName {
        &self.service.name
    }

    /// This node's own entry in the membership.
    pub fn me(&self) -> Member {
        let me = self.membership.get(self.name());
        me.expect("a node is a member from its start")
    }

    /// Performs `operation` on the session's owner. A write goes on if its caller goes away.
    pub async fn call<T>(self: &Arc<Self>, id: &SessionId, operation: Operation) -> Result<T>
    where
        T: TryFrom<Response, Error = Error>,
    {
        let owner = id.home().clone();
        let request = Request::Session(id.clone(), operation);
        let response = if request.is_write() {
            let router = self.clone();
            Unstoppable(Some(
                async move { router.ask(&owner, request).await }.boxed(),
            ))
            .await
        } else {
            self.ask(&owner, request).await
        };
        response?.try_into()
    }

    /// Has `node`, which may be this one, serve `request`.
    pub async fn ask(&self, node: &NodeName, request: Request) -> Result<Response> {
        if node == self.name() {
            return self.serve(request).await;
        }
        self.forward(node, request).boxed().await
    }

    async fn forward(&self, node: &NodeName, request: Request) -> Result<Response> {
        let unreachable = |cause: &str| Error::unavailable(node, Accepted::No, cause);
        let Some(member) = self.membership.find(node, JOIN_PATIENCE).await else {
            return Err(unreachable("has not been seen by this node"));
        };
        let (address, is_write) = (member.address, request.is_write());
        if !member.alive {
            let probe = self.transport.probe(node, address, SUSPECT_PATIENCE);
            if probe.await.is_none() {
                return Err(unreachable(&format!("is down, or cut off at {address}")));
            }
        }
        let call = self.transport.call(node, address, request, DIAL_TIMEOUT);
        match call.await {
            Ok(answer) => answer,
            Err(CallFailure::Unanswered) if is_write => Err(Error::unavailable(
                node,
                Accepted::Unknown,
                "stopped answering after the request was sent",
            )),
            Err(_) => Err(unreachable(&format!("does not answer at {address}"))),
        }
    }

    /// Serves a request here.
    pub async fn serve(&self, request: Request) -> Result<Response> {
        match request {
            Request::Probe => Ok(self.presence().into()),
            Request::Joining { name, address } => {
                self.transport.forget(address);
                let member = self.membership.get(&name).filter(|member| member.alive);
                Ok(Namesake(member.map(|member| member.address)).into())
            }
            Request::List(listing) => Ok(self.service.list(listing).boxed().await?.into()),
            Request::Session(id, _) if id.home() != self.name() => {
                let cause = format!("is not at its last address; {} is", self.name());
                Err(Error::unavailable(id.home(), Accepted::No, &cause))
            }
            Request::Session(id, operation) => {
                if !self.admitted.is_cancelled() {
                    self.admitted.cancelled().await;
                }
                self.service.perform(&id, operation).boxed().await
            }
        }
    }

    pub(super) fn presence(&self) -> Presence {
        let me = self.me();
        Presence {
            name: self.name().clone(),
            instance: me.profile.instance,
            generation: me.generation,
            takes_work: !self.service.sessions.is_closing() && self.service.store.admit(0).is_ok(),
        }
    }

    /// The member that a client has named.
    pub(super) async fn member_named(&self, text: &str) -> Result<NodeName> {
        if let Ok(name) = text.parse()
            && self.membership.find(&name, JOIN_PATIENCE).await.is_some()
        {
            return Ok(name);
        }
        let detail = format!("There is no node named {text:?}. GET /cluster/nodes lists them.");
        Err(Error::new(Code::UnknownNode, detail))
    }
}

/// A future that is finished by a task of its own if it is dropped half-way.
struct Unstoppable(Option<BoxFuture<'static, Result<Response>>>);

impl Future for Unstoppable {
    type Output = Result<Response>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let work = self.0.as_mut().expect("polled after its end");
        let output = ready!(work.poll_unpin(cx));
        self.0 = None;
        Poll::Ready(output)
    }
}

impl Drop for Unstoppable {
    fn drop(&mut self) {
        if let Some(work) = self.0.take()
            && !std::thread::panicking()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(work);
        }
    }
}
