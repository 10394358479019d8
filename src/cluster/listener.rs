//! The serving side of the peer protocol.

use std::sync::Arc;

use quinn::{Connection, Incoming, RecvStream, SendStream};
use tokio::sync::mpsc;
use tokio_util::task::TaskTracker;

use super::channel::Channel;
use super::frames::{self, Broken};
use super::router::Router;
use super::tls::INITIAL_REQUESTS;
use crate::budget::{Budget, Reservation};
use crate::error::{Accepted, Error, Result};
use crate::protocol::{Request, Response};
use onelane_actors::id::NodeName;

/// The most requests that one peer may have open.
const MAX_REQUESTS: u32 = 1 << 16;
/// chitchat keeps a message within one UDP datagram's size.
const MAX_GOSSIP: usize = 128 << 10;

pub struct Listener {
    pub router: Arc<Router>,
    /// Gossip messages for chitchat. They are dropped when it is behind.
    pub gossip: mpsc::Sender<Vec<u8>>,
    /// Apart from the HTTP side's, or two nodes that forward to each other could deadlock.
    pub budget: Budget,
}

impl Listener {
    /// Serves peers until the endpoint is closed.
    pub async fn run(self) {
        let listener = Arc::new(self);
        while let Some(incoming) = listener.router.peers.transport.endpoint.accept().await {
            tokio::spawn(listener.clone().accept(incoming));
        }
    }

    async fn accept(self: Arc<Self>, incoming: Incoming) {
        let address = incoming.remote_address();
        match incoming.await {
            Ok(connection) => {
                let mut trust = self.router.peers.transport.trust.subscribe();
                let revoked = async {
                    while trust.changed().await.is_ok() && trust.borrow().admits(&connection) {}
                };
                tokio::select! {
                    _ = async { tokio::join!(self.take_gossip(&connection), self.take_requests(&connection)) } => {}
                    () = revoked => connection.close(0u32.into(), b"its secret is no longer accepted"),
                }
            }
            Err(error) => self.router.peers.transport.complain(address, &error),
        }
    }

    async fn take_gossip(&self, connection: &Connection) {
        while let Ok(mut stream) = connection.accept_uni().await {
            // An empty one is a link's ping.
            if let Ok(message) = stream.read_to_end(MAX_GOSSIP).await
                && !message.is_empty()
            {
                let _ = self.gossip.try_send(message);
            }
        }
    }

    async fn take_requests(self: &Arc<Self>, connection: &Connection) {
        let (open, mut allowed) = (TaskTracker::new(), INITIAL_REQUESTS);
        while let Ok((send, receive)) = connection.accept_bi().await {
            open.spawn(self.clone().serve(connection.clone(), send, receive));
            if open.len() > allowed as usize / 2 && allowed < MAX_REQUESTS {
                allowed *= 2;
                connection.set_max_concurrent_bi_streams(allowed.into());
            }
        }
    }

    async fn serve(
        self: Arc<Self>,
        connection: Connection,
        mut send: SendStream,
        mut receive: RecvStream,
    ) {
        let mut answer = match self.read_request(&mut receive).await {
            Err(Broken) => return,
            Ok(Err(refusal)) => Err(refusal),
            Ok(Ok((Request::Open(opening), _))) => {
                let channel = Channel::new(self.router.name(), connection, (send, receive), None);
                return self
                    .router
                    .service
                    .custody
                    .shelf
                    .serve(opening, channel)
                    .await;
            }
            Ok(Ok((request, _reservation))) => match self.answer(request, &send, receive).await {
                Ok(answer) => answer,
                Err(Broken) => return,
            },
        };
        let payload = answer.as_mut().ok().and_then(Response::payload);
        let payload = payload.map(|payload| payload.take());
        let frame = frames::encode(&answer);
        drop(answer);
        if let (Ok(()), Some(data)) = (frames::write(&mut send, frame).await, payload) {
            let _ = frames::write_payload(&mut send, data).await;
        }
    }

    async fn read_request(
        &self,
        receive: &mut RecvStream,
    ) -> Result<Result<(Request, Reservation)>, Broken> {
        let length = frames::read_length(receive).await?;
        let reservation = match self.budget.reserve(length as u64).await {
            Ok(reservation) => reservation,
            Err(refusal) => return Ok(Err(refusal)),
        };
        let (name, instance, request): (NodeName, Option<u64>, Request) =
            frames::read(receive, length).await?;
        let peers = &self.router.peers;
        let is_for_anyone = matches!(request, Request::Probe | Request::Joining(_));
        let cause = if name != peers.name && !is_for_anyone {
            format!("is not at its last address; {} is", peers.name)
        } else if instance.is_some_and(|instance| instance != peers.instance) {
            "is down, and what answers under its name has another data directory".to_owned()
        } else {
            return Ok(Ok((request, reservation)));
        };
        Ok(Err(Error::unavailable(&name, Accepted::No, &cause)))
    }

    async fn answer(
        &self,
        mut request: Request,
        send: &SendStream,
        mut receive: RecvStream,
    ) -> Result<Result<Response>, Broken> {
        if let Some(payload) = request.payload() {
            let cut = Error::bad_request("The upload was cut short.");
            *payload = frames::read_payload(receive, cut, ());
        } else {
            // Dropping a stream before its end has been read would cost a packet.
            let _ = receive.read(&mut [0]).await;
        }
        if request.is_write() {
            return Ok(self.router.serve(request).await);
        }
        tokio::select! {
            biased;
            answer = self.router.serve(request) => Ok(answer),
            _ = send.stopped() => Err(Broken),
        }
    }
}
