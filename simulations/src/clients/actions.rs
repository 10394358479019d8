//! What clients do to sessions and messages.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::seq::IndexedRandom;
use rand::{Rng, RngExt};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Clients;
use super::documents::Document;
use super::http::{Answer, Call};
use crate::handler::{BRIEF, PLAIN};
use crate::history::{Event, Message, Seen, Session};

/// How often a request with an idempotency key is sent.
const KEYED_TRIES: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    Submit,
    Job,
    Create,
    Delete,
    Cancel,
    Retry,
    ReadMessage,
    ReadSession,
    ReadEvents,
    List,
    Write,
    Read,
}

impl Action {
    /// How often each is done. With `varied`, some are left out and others stressed.
    pub fn weights(rng: &mut impl Rng, varied: bool) -> BTreeMap<Self, u32> {
        let usual = [
            (Self::Job, 8),
            (Self::Create, 2),
            (Self::Delete, 1),
            (Self::Cancel, 4),
            (Self::Retry, 2),
            (Self::ReadMessage, 8),
            (Self::ReadSession, 6),
            (Self::ReadEvents, 4),
            (Self::List, 2),
            (Self::Write, 6),
            (Self::Read, 6),
        ];
        let vary = |(action, weight): (Self, u32)| {
            (
                action,
                weight * if varied { rng.random_range(0..3) } else { 1 },
            )
        };
        usual
            .into_iter()
            .map(vary)
            .chain([(Self::Submit, 50)])
            .collect()
    }
}

#[derive(Deserialize)]
pub struct Page<T> {
    pub items: Vec<T>,
    pub next: Option<String>,
}

fn any<T: Clone>(items: &[T]) -> Option<T> {
    items.choose(&mut rand::rng()).cloned()
}

impl Clients {
    pub(super) async fn perform(&self, action: Action) -> Option<()> {
        let session = any(&self.sessions.borrow());
        let recent = || any(self.messages.borrow().rchunks(8).next()?);
        let message = || recent().map(|(id, seq)| format!("/sessions/{id}/messages/{seq}"));
        match action {
            Action::Submit => {
                self.submit(&format!("/sessions/{}/messages", session?))
                    .await
            }
            Action::Job => self.submit("/jobs").await,
            Action::Create => self.create().await,
            Action::Delete if rand::random() => self.delete(session?).await,
            Action::Delete => self.delete(recent()?.0).await,
            Action::Cancel => {
                self.see_message(Call::new("POST", message()? + "/cancel", ""))
                    .await
            }
            Action::Retry => {
                let (sent, call) = (
                    self.world.now(),
                    Call::new("POST", message()? + "/retry", ""),
                );
                self.note_accepted(sent, &self.send(&call).await)
            }
            Action::ReadMessage => {
                self.see_message(Call::get(message()? + "?wait=200ms"))
                    .await
            }
            Action::ReadSession => self.read_session(&session?).await,
            Action::ReadEvents => self.read_events(&session?, self.any_node()).await,
            Action::List => self.list().await,
            Action::Write => self.write(&session?, any(&Document::ALL)?).await,
            Action::Read => {
                self.read(&session?, any(&Document::ALL)?, self.any_node())
                    .await
            }
        }
    }

    pub(super) async fn send(&self, call: &Call) -> Answer {
        call.send(&self.world, self.any_node()).await
    }

    fn body(&self) -> String {
        let workload = &self.world.plan.workload;
        let happens = |percent| rand::random_range(0..100) < percent;
        let times = rand::random_range(1..=3);
        let script = if happens(workload.panics) {
            format!("panic {times}")
        } else if happens(workload.hangs) {
            format!("hang {}", times / 3 * 2 + 1)
        } else if happens(workload.failures) {
            format!("{} {times}", if happens(50) { "retry" } else { "fail" })
        } else {
            let longest = any(&[1, 1, 30, 30, 300]).unwrap_or(1);
            format!("work {}", rand::random_range(0..longest))
        };
        format!("{} {script}", self.unique("m"))
    }

    async fn submit(&self, path: &str) -> Option<()> {
        let (body, sent) = (self.body(), self.world.now());
        let query = match rand::random_range(0..40) {
            0 => "?on_busy=interrupt",
            1 => "?on_busy=reject",
            2..16 => "?wait=500ms",
            _ => "",
        };
        let key = (path != "/jobs" && rand::random()).then(|| self.unique("key"));
        let tries = if key.is_some() { KEYED_TRIES } else { 1 };
        let mut call = Call::new("POST", format!("{path}{query}"), body.clone());
        call = call.header("idempotency-key", key);
        if rand::random_bool(0.05) {
            call = call.within(Duration::from_millis(rand::random_range(4..40)));
        }
        let mut refused = true;
        for _ in 0..tries {
            let answer = self.send(&call).await;
            refused &= answer.is_refusal();
            // Now and then the client behaves as if the answer had been lost.
            if self.note_accepted(sent, &answer).is_some() && rand::random_bool(0.8) {
                break;
            }
        }
        refused.then(|| self.world.record(Seen::Refused(body)))
    }

    fn note_accepted(&self, sent: u64, answer: &Answer) -> Option<()> {
        self.known.borrow_mut().extend(answer.problem().id);
        let message: Message = answer.parse()?;
        self.known.borrow_mut().insert(message.session.clone());
        let place = (message.session.clone(), message.seq);
        self.messages.borrow_mut().push(place);
        self.world.record(Seen::Accepted { sent, message });
        Some(())
    }

    async fn see_message(&self, call: Call) -> Option<()> {
        let message = self.send(&call).await.parse()?;
        self.world.record(Seen::Message(message));
        Some(())
    }

    async fn create(&self) -> Option<()> {
        let named = &self.world.machines[self.any_node()].name;
        let options = json!({
            "handler": any(&[PLAIN, PLAIN, PLAIN, BRIEF]),
            "placement": any(&["local", "spread", named]),
        });
        let call = Call::new("POST", "/sessions", options.to_string());
        let session: Session = self.send(&call).await.parse()?;
        self.sessions.borrow_mut().push(session.id.clone());
        self.note_session(session);
        Some(())
    }

    pub(super) fn note_session(&self, session: Session) {
        self.known.borrow_mut().insert(session.id.clone());
        self.world.record(Seen::Session(session));
    }

    async fn delete(&self, id: String) -> Option<()> {
        self.sessions.borrow_mut().retain(|other| *other != id);
        self.world.record(Seen::Deleting(id.clone()));
        let answer = self
            .send(&Call::new("DELETE", format!("/sessions/{id}"), ""))
            .await;
        answer.is_ok().then(|| self.world.record(Seen::Deleted(id)))
    }

    async fn read_session(&self, id: &str) -> Option<()> {
        let path = format!("/sessions/{id}");
        match rand::random_range(0..3) {
            0 => self.note_session(self.send(&Call::get(path)).await.parse()?),
            1 => {
                let page: Page<Message> =
                    self.send(&Call::get(path + "/messages")).await.parse()?;
                for message in page.items.into_iter().rev().take(5) {
                    self.world.record(Seen::Message(message));
                }
            }
            _ => {
                let answer = self.send(&Call::get(path + "/state")).await;
                let (session, state) = (id.to_owned(), answer.is_ok().then(|| answer.text())?);
                self.world.record(Seen::State { session, state });
            }
        }
        Some(())
    }

    async fn list(&self) -> Option<()> {
        let sessions: Page<Session> = self.send(&Call::get("/sessions")).await.parse()?;
        for session in sessions.items {
            self.note_session(session);
        }
        let jobs: Page<Message> = self
            .send(&Call::get("/cluster/jobs?limit=5"))
            .await
            .parse()?;
        for job in jobs.items {
            self.world.record(Seen::Message(job));
        }
        Some(())
    }

    /// Follows the session's events for a moment, from where the last reader stopped.
    pub(super) async fn read_events(&self, id: &str, via: usize) -> Option<()> {
        let after = self.cursors.borrow().get(id).copied();
        let call = Call::get(format!("/sessions/{id}/events")).header("last-event-id", after);
        let call = call.within(Duration::from_millis(300));
        let text = call.send(&self.world, via).await.text();
        for block in text.rsplit_once("\n\n")?.0.split("\n\n") {
            let field = |name| block.lines().find_map(|line| line.strip_prefix(name));
            let Some(data) = field("data: ") else {
                continue;
            };
            let data: Value = serde_json::from_str(data).ok()?;
            let event = Event {
                session: id.to_owned(),
                id: field("id: ")?.parse().ok()?,
                name: field("event: ")?.to_owned(),
                seq: data["seq"].as_u64()?,
                attempt: data["attempt"].as_u64()? as u32,
                text: data["text"].as_str().unwrap_or_default().to_owned(),
            };
            self.cursors.borrow_mut().insert(id.to_owned(), event.id);
            self.world.record(Seen::Event(event));
        }
        Some(())
    }
}
