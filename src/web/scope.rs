//! What a scoped token allows.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use onelane_actors::id::SessionId;
use onelane_actors::log::{Digest, RequestKey};
use onelane_actors::orders::is_among;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use crate::error::{Code, Error, Result};

/// A kind of request.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum Right {
    /// Read anything in a session, and list sessions.
    Read,
    /// Send, cancel and retry messages, and answer questions.
    Send,
    /// Write and delete files.
    Files,
    /// Make any other change to a session.
    Manage,
}

impl Right {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Send => "send",
            Self::Files => "files",
            Self::Manage => "manage",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
// A later release may add a restriction, which this one must not overlook.
#[serde(deny_unknown_fields)]
pub struct Scope {
    /// Ids, and patterns of names, in order.
    pub sessions: Vec<String>,
    pub can: Vec<Right>,
    /// Those whose sessions it may create and change, if not all.
    pub handlers: Option<Vec<String>>,
}

/// The same words for whatever is not in scope, so that they say nothing of what exists.
pub fn out_of_scope() -> Error {
    Error::new(
        Code::OutOfScope,
        "This token's sessions do not include that one. Ask for a token that covers it.",
    )
}

impl Scope {
    pub fn covers(&self, name_or_id: &str) -> bool {
        is_among(&self.sessions, name_or_id)
    }

    /// The patterns of names.
    pub fn patterns(&self) -> impl Iterator<Item = &str> {
        let all = self.sessions.iter().map(String::as_str);
        all.filter(|text| text.parse::<SessionId>().is_err())
    }

    pub fn check_right(&self, right: Right) -> Result<()> {
        if self.can.contains(&right) {
            return Ok(());
        }
        let detail = format!("This needs a token that can {:?}.", right.as_str());
        Err(Error::new(Code::OutOfScope, detail))
    }

    /// Refuses a new session that the token would not cover.
    pub fn check_new(&self, name: Option<&str>) -> Result<()> {
        match name {
            Some(name) if !self.covers(name) => Err(out_of_scope()),
            None if !self.sessions.iter().any(|pattern| pattern == "*") => Err(Error::new(
                Code::OutOfScope,
                "Only a token for the sessions \"*\" can create a job, or a session with no name.",
            )),
            _ => Ok(()),
        }
    }

    /// `None` is a handler that is not known.
    pub fn check_handler(&self, handler: Option<&str>) -> Result<()> {
        match &self.handlers {
            Some(allowed) if !allowed.iter().any(|name| Some(&**name) == handler) => {
                let detail = format!(
                    "This token can create and change only sessions of the handlers {allowed:?}. \
                     For a new one, name one of those."
                );
                Err(Error::new(Code::OutOfScope, detail))
            }
            _ => Ok(()),
        }
    }
}

/// A token that has been verified.
pub struct Grant {
    pub scope: Scope,
    pub(super) expiry: Instant,
    /// Cancelled once the full token that it was made with is no longer accepted.
    pub(super) revoked: CancellationToken,
}

impl Grant {
    /// Waits until the token has expired or has been revoked.
    pub async fn ended(self: Arc<Self>) {
        self.revoked
            .run_until_cancelled(sleep_until(self.expiry))
            .await;
    }
}

/// Who has made a request: the holder of a scoped token, or else one who needs no scope.
#[derive(Clone, Default)]
pub struct Caller(pub Option<Arc<Grant>>);

impl<S: Sync> FromRequestParts<S> for Caller {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        Ok(Self(parts.extensions.get().cloned()))
    }
}

impl Caller {
    pub fn scope(&self) -> Option<&Scope> {
        self.0.as_ref().map(|grant| &grant.scope)
    }

    /// A key that holds for the whole cluster, as the caller's own. Tokens for the same sessions
    /// share their keys, so a request can be repeated with a newer one.
    pub fn own(&self, key: RequestKey) -> RequestKey {
        let Some(scope) = self.scope() else {
            return key;
        };
        let sessions = scope.sessions.iter().map(String::as_bytes);
        RequestKey {
            key: Digest::of([&b"scoped"[..], &key.key.0].into_iter().chain(sessions)),
            ..key
        }
    }

    /// What `work` gives, unless the caller's token ends first.
    pub async fn while_valid<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let ended = async {
            match &self.0 {
                Some(grant) => Box::pin(grant.clone().ended()).await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            done = work => Some(done),
            () = ended => None,
        }
    }
}
