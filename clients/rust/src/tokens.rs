//! The call that makes a scoped token.

use hyper::Method;
use serde::{Deserialize, Serialize};

use crate::calls::Call;
use crate::sessions::with_json;
use crate::{Client, Result};

/// What a token is to allow. Start from `NewToken::default()` and set fields.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct NewToken {
    /// Ids, names, and patterns of names in which `*` stands for any text.
    pub sessions: Vec<String>,
    /// Any of `read`, `send`, `files` and `manage`.
    pub can: Vec<String>,
    /// Those whose sessions it may create and change, if not all.
    pub handlers: Option<Vec<String>>,
    /// For how long it holds, such as `10m`, if not for an hour.
    pub ttl: Option<String>,
}

/// A token for some sessions, which any node accepts.
#[derive(Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Token {
    /// What [`Client::with_token`] takes.
    pub token: String,
    /// When it stops holding.
    pub expires_at: String,
}

impl std::fmt::Debug for Token {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Token")
            .field("expires_at", &self.expires_at)
            .finish_non_exhaustive()
    }
}

impl Client {
    /// Makes a scoped token. This client must have the full one.
    pub async fn token(&self, token: &NewToken) -> Result<Token> {
        let call = Call::new(Method::POST, "/tokens".to_owned());
        self.json(&with_json(call, token).with_key(None)).await
    }
}
