//! The serving side of the peer protocol.

use std::sync::Arc;

use quinn::{Connection, Incoming, RecvStream, SendStream};
use tokio::sync::mpsc;
use tokio_util::task::TaskTracker;

use super::frames::{self, Broken};
use super::router::Router;
use super::tls::INITIAL_REQUESTS;
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::protocol::{Request, Response};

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
        while let Some(incoming) = listener.router.transport.endpoint.accept().await {
            tokio::spawn(listener.clone().accept(incoming));
        }
    }

    async fn accept(self: Arc<Self>, incoming: Incoming) {
        let address = incoming.remote_address();
        match incoming.await {
            Ok(connection) => {
                tokio::join!(
                    self.take_gossip(&connection),
                    self.take_requests(&connection)
                );
            }
            Err(error) => self.router.transport.complain(address, &error),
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
            open.spawn(self.clone().serve(send, receive));
            if open.len() > allowed as usize / 2 && allowed < MAX_REQUESTS {
                allowed *= 2;
                connection.set_max_concurrent_bi_streams(allowed.into());
            }
        }
    }

    async fn serve(self: Arc<Self>, mut send: SendStream, receive: RecvStream) {
        let Ok(mut answer) = self.answer(&send, receive).await else {
            return;
        };
        let payload = answer.as_mut().ok().and_then(Response::payload);
        let payload = payload.map(|payload| payload.take());
        let frame = frames::encode(&answer);
        drop(answer);
        if let (Ok(()), Some(data)) = (frames::write(&mut send, frame).await, payload) {
            let _ = frames::write_payload(&mut send, data).await;
        }
    }

    async fn answer(
        &self,
        send: &SendStream,
        mut receive: RecvStream,
    ) -> Result<Result<Response>, Broken> {
        let length = frames::read_length(&mut receive).await?;
        let _reservation = match self.budget.reserve(length as u64).await {
            Ok(reservation) => reservation,
            Err(refusal) => return Ok(Err(refusal)),
        };
        let mut request: Request = frames::read(&mut receive, length).await?;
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
