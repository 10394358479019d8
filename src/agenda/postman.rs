//! Does the one thing that a reminder stands for: a firing, or a try of a send or a callback.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bon::Builder;
use onelane_actors::agenda::{Item, Label, Mail, Reminder, Sender, Slot, Way};
use onelane_actors::id::SessionId;
use onelane_actors::log::{Digest, RequestKey};
use onelane_actors::machine::{Rider, Submission, Verdict};
use onelane_actors::runtime::Sessions;
use onelane_actors::storage::{Records, StorageError};
use serde::Serialize;

use crate::api::objects::{self, MessageObject};
use crate::budget::Budget;
use crate::codec;
use crate::directory::Directory;
use crate::error::{Code, Error, Result};
use crate::handlers::{GIVE_UP_AFTER, Receiver};
use crate::protocol::{MessageView, Operation, Submitted, directory};
use crate::routing::{Address, Creator, Router, Wish};
use crate::service::Service;
use crate::store::{Reader, Store, go_on, keys};
use crate::web::scope::Caller;

/// How often a send looks whether the one before it has gone, and the pause in between.
const TWIN_LOOKS: (u32, Duration) = (20, Duration::from_millis(3));

#[derive(Builder)]
pub struct Postman {
    sessions: Sessions,
    service: Arc<Service>,
    store: Store,
    directory: Arc<Directory>,
    router: Arc<Router>,
    creator: Arc<Creator>,
    receivers: BTreeMap<String, Arc<dyn Receiver>>,
    /// For the bodies of sends.
    budget: Budget,
}

#[derive(Serialize)]
struct CallbackBody<'a> {
    name: Option<&'a str>,
    #[serde(flatten)]
    message: MessageObject<'a>,
}

impl Postman {
    /// Whatever fails here is still due, so the sweep brings it back.
    pub(super) async fn attend(&self, Reminder { id, slot, .. }: &Reminder) {
        match slot {
            Slot::Timer(name) if self.store.admit(0).is_ok() => {
                _ = self.sessions.ring(id, name.clone()).await
            }
            Slot::Queue(way) => _ = self.try_first(id, way).await,
            _ => {}
        }
    }

    async fn try_first(&self, id: &SessionId, way: &Way) -> Option<()> {
        let Item::Queue(queue) = self.store.item(id, &Slot::Queue(way.clone())).ok()?? else {
            return None;
        };
        let _reservation = self.budget.reserve(queue.front.size).await.ok()?;
        let parcel = self.sessions.next_parcel(id, way.clone()).await.ok()??;
        // An actor that has just woken takes all that it finds for stored on enough nodes.
        self.service.confirm_own(id).await.ok()?;
        let label = &parcel.label;
        let verdict = match parcel.mail {
            Some(mail) => self.send(id, way, label, mail).await,
            None => Box::pin(self.call_back(id, label)).await?,
        };
        self.sessions
            .settle_parcel(id, way.clone(), label.postmark, verdict)
            .await
            .ok()
    }

    async fn send(&self, from: &SessionId, way: &Way, label: &Label, mail: Mail) -> Verdict {
        let Err(error) = self.submit(from, way, label, mail).await else {
            return Verdict::Delivered;
        };
        match error.code {
            // It has come before, and its message has left the history.
            Code::Gone if error.absence.is_none() => Verdict::Delivered,
            Code::Gone
            | Code::NotFound
            | Code::UnknownHandler
            | Code::TooLarge
            | Code::Conflict => Verdict::Hopeless(error.detail),
            _ => Verdict::Failed {
                cause: error.detail,
                wait: Duration::ZERO,
                patience: Duration::MAX,
            },
        }
    }

    async fn submit(
        &self,
        from: &SessionId,
        way: &Way,
        label: &Label,
        mail: Mail,
    ) -> Result<Submitted> {
        for look in 1.. {
            if !self.is_behind_another(from, way, label)? {
                break;
            } else if look < TWIN_LOOKS.0 {
                tokio::time::sleep(TWIN_LOOKS.1).await;
                continue;
            }
            return Err(Error::new(
                Code::Busy,
                "It waits for an earlier send, which calls the same session by its name or id.",
            ));
        }
        let Mail {
            text,
            handler,
            wants_reply,
            hops,
        } = mail;
        let (seq, postmark, by_name) = (label.seq, label.postmark, matches!(way, Way::Name(_)));
        let sender = Sender {
            id: from.clone(),
            seq,
            postmark,
            by_name,
            wants_reply,
            hops,
        };
        // The key lets it follow a failover, and outlives a deletion of its target.
        let key = Digest::of([
            &b"send"[..],
            from.uuid().as_bytes(),
            &codec::encode(&postmark),
        ]);
        let submission = Submission {
            envelope: Arc::new(text.envelope),
            key: Some(RequestKey { key, request: key }),
            body: text.body,
            rider: Some(Box::new(Rider {
                sender: Some(sender),
                callback: None,
            })),
            ..Submission::default()
        };
        match way {
            Way::Id(id) => {
                self.router
                    .call(
                        &Address::Id(id.clone()),
                        Operation::submit(None, submission),
                    )
                    .await
            }
            _ => {
                let wish = Wish::named(
                    way.target().unwrap_or_default(),
                    handler,
                    Some(submission),
                    Caller::default(),
                );
                Ok(self.creator.create(wish).await?.0)
            }
        }
    }

    /// A session has two queues to one that it calls both by name and by id.
    fn is_behind_another(
        &self,
        from: &SessionId,
        way: &Way,
        label: &Label,
    ) -> Result<bool, StorageError> {
        if !matches!(self.store.item(from, &Slot::Summary)?, Some(Item::Summary(summary)) if summary.queues > 1)
        {
            return Ok(false);
        }
        let bound = |name: &String| {
            self.directory
                .binding(&directory::Label::Name(name.clone()))
                .map(|found| found.map(|found| found.id))
        };
        let is_earlier = |item: &Item| matches!(item, Item::Queue(queue) if queue.front.postmark < label.postmark);
        let mut is_behind = false;
        self.store.read(|reader: &Reader<'_>| match way {
            Way::Name(name) => {
                let twin = bound(name)?.map(|id| reader.item(from, &Slot::Queue(Way::Id(id))));
                is_behind = twin.transpose()?.flatten().as_ref().is_some_and(is_earlier);
                Ok(())
            }
            Way::Id(id) => reader.items(keys::queues_by_name(from), |slot, item| {
                if let Slot::Queue(Way::Name(name)) = slot {
                    is_behind = is_earlier(&item) && bound(&name)?.as_ref() == Some(id);
                }
                Ok(go_on(!is_behind))
            }),
            Way::Callbacks => Ok(()),
        })?;
        Ok(is_behind)
    }

    /// `None` if the session is no longer this node's.
    async fn call_back(&self, id: &SessionId, label: &Label) -> Option<Verdict> {
        let name = label.callback.as_deref().unwrap_or_default();
        let Some(receiver) = self.receivers.get(name) else {
            let cause = format!("the session's owner is not configured with the callback {name:?}");
            return Some(Verdict::Failed {
                cause,
                wait: Duration::ZERO,
                patience: GIVE_UP_AFTER,
            });
        };
        let read = Operation::GetMessage {
            seq: label.seq,
            wait: Duration::ZERO,
        };
        let view = Box::<MessageView>::try_from(self.service.serve(id, read).await.ok()?).ok()?;
        let head = self.store.head(id).ok()??;
        let body = CallbackBody {
            name: head.name.as_deref(),
            message: objects::message(&view),
        };
        let body = serde_json::to_vec(&body).expect("plain data always encodes");
        Some(receiver.call(id, label.seq, body.into()).await)
    }
}
