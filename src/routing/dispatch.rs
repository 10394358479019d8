//! Hands each request that has reached its node to the part that performs it.

use std::sync::Arc;
use std::time::Duration;

use bon::Builder;
use futures_util::FutureExt;
use tokio_util::sync::CancellationToken;

use crate::directory::Directory;
use crate::error::{Accepted, Code, Error, Result};
use crate::membership::{Peers, admission};
use crate::net::{Channel, Responder};
use crate::ownership::{Balancer, Drainer, Mover};
use crate::protocol::{Applicant, Operation, Request, Response, Standing};
use crate::replication::{Desk, Shelf};
use crate::service::{Reporter, Service};
use crate::store::Store;
use crate::wire::Query;

/// The entrance to this node, for its peers and for its own router.
#[derive(Builder)]
pub struct Dispatcher {
    peers: Arc<Peers>,
    store: Store,
    service: Arc<Service>,
    directory: Arc<Directory>,
    desk: Arc<Desk>,
    shelf: Arc<Shelf>,
    mover: Arc<Mover>,
    drainer: Arc<Drainer>,
    balancer: Arc<Balancer>,
    reporter: Arc<Reporter>,
    /// Cancelled once this node's name has been checked; until then it serves no session.
    admitted: CancellationToken,
}

impl Dispatcher {
    pub async fn serve(&self, request: Request) -> Result<Response> {
        let service = &self.service;
        if !self.admitted.is_cancelled() && !request.is_for_anyone() {
            self.admitted.cancelled().boxed().await;
        }
        Ok(match request {
            Request::Session(id, Operation::Submit { create, submission }) => service
                .serve_submit(&id, create, submission)
                .boxed()
                .await?
                .into(),
            Request::Session(id, Operation::SubmitWith(create, mut submission, rider)) => {
                submission.rider = Some(rider);
                service
                    .serve_submit(&id, create, submission)
                    .boxed()
                    .await?
                    .into()
            }
            // Thousands may wait, so they do it outside the large future that serves any operation.
            Request::Session(id, Operation::GetMessage { seq, wait }) if !wait.is_zero() => {
                service.await_outcome(&id, seq, wait).boxed().await?;
                let read = Operation::GetMessage {
                    seq,
                    wait: Duration::ZERO,
                };
                service.serve(&id, read).boxed().await?
            }
            Request::Witness(instance) => self.store.seen_of(instance)?.into(),
            Request::Probe => service.presence().into(),
            Request::Joining(applicant) => self.vet(applicant).boxed().await?.into(),
            Request::List(listing) => service.list(listing).boxed().await?.into(),
            Request::ListAmong(mut listing, patterns) => {
                listing.among = Some(patterns);
                service.list(listing).boxed().await?.into()
            }
            Request::Session(id, Operation::Move(to)) => {
                self.mover.move_session(&id, &to).boxed().await?.into()
            }
            Request::Session(id, operation) => service.serve(&id, operation).boxed().await?,
            Request::Copy(id, operation) => service.serve_copy(&id, operation).boxed().await?,
            Request::Directory(group, call) => {
                self.directory.serve(group, call).boxed().await?.into()
            }
            Request::Copies(call) => self.desk.serve(call).boxed().await?,
            Request::Open(_) => {
                return Err(Error::new(Code::Internal, "A channel needs a stream."));
            }
            Request::Workspace {
                id,
                exists,
                mut data,
            } => self
                .mover
                .take_workspace(&id, exists.then(|| data.take()))
                .boxed()
                .await?
                .into(),
            Request::Report => self.reporter.report().boxed().await.into(),
            Request::Load { pinned } => self.balancer.load(pinned).boxed().await?.into(),
            Request::Ship(stamp, shipment) => {
                self.balancer.ship(stamp, shipment).boxed().await?.into()
            }
            Request::Census => self.drainer.census().boxed().await?.into(),
        })
    }

    /// A node that is starting cannot wait, and gets what this one knows. If it asks again, it is
    /// turned away only on the directory's word, since its name may have been freed unheard.
    async fn vet(&self, applicant: Applicant) -> Result<Standing> {
        let standing = admission::judge(&self.peers, applicant.clone());
        if applicant.starts_at.is_none() && self.peers.roster().nodes.is_empty() {
            let cause = "has not joined its cluster yet";
            return Err(Error::unavailable(&self.peers.name, Accepted::No, cause));
        }
        let is_in_doubt = standing.bound && !standing.removed && applicant.starts_at.is_none();
        if !is_in_doubt || !self.directory.could_decide_without(&applicant.name) {
            return Ok(standing);
        }
        self.directory.sync().await?;
        Ok(admission::judge(&self.peers, applicant))
    }
}

impl Responder for Dispatcher {
    type Request = Request;

    fn answer(&self, request: Request) -> impl Future<Output = Result<Response>> {
        self.serve(request)
    }

    async fn converse(&self, opening: Request, channel: Channel) {
        if let Request::Open(opening) = opening {
            self.shelf.serve(opening, channel).await;
        }
    }
}
