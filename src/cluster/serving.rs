//! Hands each request that has reached its node to the part that performs it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use onelane_actors::storage::Storage;

use super::admission;
use super::router::Router;
use crate::error::{Code, Error, Result};
use crate::protocol::{Operation, Presence, Request, Response};

impl Router {
    pub async fn serve(self: &Arc<Self>, request: Request) -> Result<Response> {
        let service = &self.service;
        if !self.admitted.is_cancelled() && !matches!(request, Request::Probe | Request::Joining(_))
        {
            self.admitted.cancelled().boxed().await;
        }
        Ok(match request {
            Request::Session(id, Operation::Submit { create, submission }) => service
                .serve_submit(&id, create, submission)
                .boxed()
                .await?
                .into(),
            // Thousands may wait, so they do it outside the large future that serves any operation.
            Request::Session(id, Operation::GetMessage { seq, wait }) if !wait.is_zero() => {
                service.await_outcome(&id, seq, wait).boxed().await;
                let read = Operation::GetMessage {
                    seq,
                    wait: Duration::ZERO,
                };
                service.serve(&id, read).boxed().await?
            }
            Request::Probe => self.presence().into(),
            Request::Joining(applicant) => admission::judge(&self.peers, applicant).into(),
            Request::List(listing) => service.list(listing).boxed().await?.into(),
            Request::Session(id, Operation::Move(to)) => {
                self.move_session(&id, &to).boxed().await?.into()
            }
            Request::Session(id, operation) => service.serve(&id, operation).boxed().await?,
            Request::Copy(id, operation) => service.serve_copy(&id, operation).boxed().await?,
            Request::Directory(group, call) => {
                self.directory.serve(group, call).boxed().await?.into()
            }
            Request::Copies(call) => service.custody.serve(call).boxed().await?,
            Request::Open(_) => {
                return Err(Error::new(Code::Internal, "A channel needs a stream."));
            }
            Request::Workspace {
                id,
                exists,
                mut data,
            } => self
                .take_workspace(&id, exists.then(|| data.take()))
                .boxed()
                .await?
                .into(),
            Request::Report => self.report().boxed().await.into(),
            Request::Census => self.census().boxed().await?.into(),
        })
    }

    pub(super) fn presence(&self) -> Presence {
        let service = &self.service;
        Presence {
            name: self.name().clone(),
            instance: self.peers.instance,
            generation: self.peers.me().generation,
            takes_work: !service.sessions.is_closing()
                && service.custody.takes_sessions()
                && service.store.admit(0).is_ok(),
        }
    }
}
