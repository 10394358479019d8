//! Submitting, reading, cancelling and retrying messages.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream;
use onelane_actors::id::SessionId;
use onelane_actors::log::{Envelope, RequestKey};
use onelane_actors::machine::{Acceptance, Submission};
use onelane_actors::records::{Message, Status};
use onelane_actors::units::{LogIndex, Seq};

use super::{Service, views};
use crate::budget::Reservation;
use crate::error::{Code, Error, Result};
use crate::protocol::{Content, INLINE_LIMIT, MessageView, NewSession, Payload, Submitted};

/// How long a cancel waits for the attempt to stop before it answers all the same.
const CANCEL_WAIT: Duration = Duration::from_secs(10);
const CHUNK: usize = 64 << 10;

impl Service {
    pub(super) async fn submit(
        &self,
        id: &SessionId,
        create: Option<Box<NewSession>>,
        submission: Submission,
    ) -> Result<Submitted> {
        let size = submission.body.len() as u64;
        if size > self.limits.message {
            return Err(self.limits.message_too_large());
        }
        let creation = create.map(|new| self.creation(id, *new)).transpose()?;
        // A replay stores nothing, so it deserves its answer on a full disk too.
        let is_replay = |key: RequestKey| self.store.has_key(id, &key.key);
        if let Err(refusal) = self.store.admit(size)
            && !submission.key.is_some_and(is_replay)
        {
            return Err(refusal);
        }
        let body = (size <= INLINE_LIMIT).then(|| submission.body.clone());
        let submit = self.sessions.submit(id, creation, submission);
        Ok(match self.write(id, submit).await? {
            Acceptance::New { message, ahead } => Submitted {
                message: Box::new(MessageView {
                    session: id.clone(),
                    owner: self.name.clone(),
                    record: *message,
                    position: Some(ahead),
                    body,
                    result: None,
                }),
                replayed: false,
            },
            Acceptance::Replayed(seq) => Submitted {
                message: self.message(id, seq, Duration::ZERO).await?,
                replayed: true,
            },
        })
    }

    /// The message, after waiting up to `wait` for its outcome.
    pub(super) async fn message(
        &self,
        id: &SessionId,
        seq: Seq,
        wait: Duration,
    ) -> Result<Box<MessageView>> {
        if !wait.is_zero() {
            // Whatever ends the wait, the store has the answer.
            self.wait_for(wait, self.sessions.outcome(id, seq)).await;
        }
        self.read(id, |reader, head| {
            let record = views::record(reader, &head, seq)?;
            Ok(Box::new(views::message(reader, &head, record)?))
        })
        .await
    }

    pub(super) async fn record(&self, id: &SessionId, seq: Seq) -> Result<Message> {
        self.read(id, |reader, head| views::record(reader, &head, seq))
            .await
    }

    pub(super) async fn body(&self, id: &SessionId, seq: Seq) -> Result<Content> {
        let record = self.record(id, seq).await?;
        let loaded = self.load(id, seq, record.accepted_in, record.body_size);
        let content_type = record.envelope.content_type.clone();
        Ok(stream_out(loaded.await?, record.status, content_type))
    }

    pub(super) async fn result(&self, id: &SessionId, seq: Seq) -> Result<Content> {
        let record = self.record(id, seq).await?;
        let Some((_, index)) = record.finished else {
            let status = record.status.as_str();
            let detail = format!("The message is {status}. Wait for it with ?wait=30s.");
            return Err(Error::new(Code::NotFinished, detail));
        };
        let Some((size, content_type)) = record.result else {
            let failure = record.failure.filter(|_| record.status == Status::Failed);
            return Ok(Content::Missing(record.status, failure));
        };
        let loaded = self.load(id, seq, index, size).await?;
        Ok(stream_out(loaded, record.status, content_type))
    }

    /// Reads a body or a result into memory that is set aside for it.
    async fn load(
        &self,
        id: &SessionId,
        seq: Seq,
        index: LogIndex,
        size: u64,
    ) -> Result<(Bytes, Reservation)> {
        let reservation = self.outgoing.reserve(size).await?;
        let content = self.read_long(id, move |reader, head| {
            // Retention may have dropped it during the wait.
            views::record(reader, &head, seq)?;
            Ok(reader.content(&head.id, index)?)
        });
        Ok((content.await?, reservation))
    }

    pub(super) async fn cancel(&self, id: &SessionId, seq: Seq) -> Result<Box<MessageView>> {
        self.write(id, self.sessions.cancel(id, seq)).await?;
        self.message(id, seq, CANCEL_WAIT).await
    }

    pub(super) async fn retry(
        &self,
        id: &SessionId,
        seq: Seq,
        key: Option<RequestKey>,
    ) -> Result<Submitted> {
        let record = self.record(id, seq).await?;
        if !matches!(record.status, Status::Failed | Status::Cancelled) {
            let detail = format!(
                "The message is {}; only a failed or cancelled one can be retried.",
                record.status.as_str()
            );
            return Err(Error::new(Code::NotRetryable, detail));
        }
        let loaded = self.load(id, seq, record.accepted_in, record.body_size);
        let (body, _reservation) = loaded.await?;
        let submission = Submission {
            envelope: Arc::new(Envelope {
                retry_of: Some(seq),
                ..Arc::unwrap_or_clone(record.envelope)
            }),
            key,
            body,
            ..Submission::default()
        };
        self.submit(id, None, submission).await
    }
}

/// The reservation lasts until the reader has had everything, or has gone.
fn stream_out(loaded: (Bytes, Reservation), status: Status, content_type: String) -> Content {
    let (mut rest, reservation) = loaded;
    let size = rest.len() as u64;
    let chunks = std::iter::from_fn(move || {
        let _held = &reservation;
        (!rest.is_empty()).then(|| Ok(rest.split_to(rest.len().min(CHUNK))))
    });
    Content::Bytes {
        status,
        content_type,
        size,
        data: Payload::new(stream::iter(chunks)),
    }
}
