//! Scoped tokens as text. Each is a PASETO v4.local token under a key that is derived from the full
//! token, so any node can check one and none stores any.

use std::sync::Arc;
use std::time::Duration;

use onelane_actors::units::Timestamp;
use pasetors::keys::SymmetricKey;
use pasetors::token::UntrustedToken;
use pasetors::version4::{LocalToken, V4};
use ring::hmac;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::scope::{Grant, Scope};
use crate::config::Secret;
use crate::error::{Code, Error, Result};

/// Where tokens are made. A request for it has the `Keys` as an extension.
pub const PATH: &str = "/tokens";
/// Proxies commonly allow 8 KiB for a header, or for a request's line.
const MAX_LENGTH: usize = 7000;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Claims {
    scope: Scope,
    expires_at: Timestamp,
}

struct Key {
    secret: SymmetricKey<V4>,
    revoked: CancellationToken,
}

/// One for each line of the full token. The first makes tokens, and any of them opens one.
#[derive(Clone, Default)]
pub struct Keys(Vec<Arc<Key>>);

/// Whether `text` has the form of a scoped token.
pub fn is_scoped(text: &[u8]) -> bool {
    text.starts_with(LocalToken::HEADER.as_bytes())
}

pub fn ended() -> Error {
    let detail = "The token has expired, or has been revoked. Ask for a new one.";
    Error::new(Code::Unauthorized, detail)
}

impl Keys {
    /// The keys of `full`. Whatever has been granted by one of the present keys that is not among
    /// them ends.
    pub fn replaced_by(&self, full: Option<&Secret>) -> Self {
        let derive = |line: &str| {
            let key = hmac::Key::new(hmac::HMAC_SHA256, line.as_bytes());
            let derived = hmac::sign(&key, b"onelane scoped tokens");
            let secret = SymmetricKey::from(derived.as_ref()).expect("both have 32 bytes");
            let known = self.0.iter().find(|key| key.secret == secret).cloned();
            known.unwrap_or_else(|| {
                let revoked = CancellationToken::new();
                Arc::new(Key { secret, revoked })
            })
        };
        let keys = Vec::from_iter(full.into_iter().flat_map(Secret::accepted).map(derive));
        for old in &self.0 {
            if !keys.iter().any(|key| Arc::ptr_eq(key, old)) {
                old.revoked.cancel();
            }
        }
        Self(keys)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn issue(&self, scope: Scope, expires_at: Timestamp) -> Result<String> {
        let key = self.0.first().ok_or_else(|| {
            let detail = "This node has no token, so it allows every caller everything. \
                          Set ONELANE_TOKEN on every node first.";
            Error::new(Code::Conflict, detail)
        })?;
        let claims = serde_json::to_vec(&Claims { scope, expires_at }).expect("it is plain data");
        let token = LocalToken::encrypt(&key.secret, &claims, None, None).map_err(|error| {
            Error::new(
                Code::Internal,
                format!("No token could be made: {error:?}."),
            )
        })?;
        if token.len() > MAX_LENGTH {
            return Err(Error::bad_request(format!(
                "The token would be over {MAX_LENGTH} bytes long. Name fewer sessions, with patterns such as \"user:42:*\"."
            )));
        }
        Ok(token)
    }

    pub fn open(&self, token: &str, now: Timestamp) -> Result<Grant> {
        let untrusted = (token.len() <= MAX_LENGTH)
            .then(|| UntrustedToken::try_from(token).ok())
            .flatten();
        let opened = self.0.iter().find_map(|key| {
            let trusted = LocalToken::decrypt(&key.secret, untrusted.as_ref()?, None, None).ok()?;
            let claims: Claims = serde_json::from_str(trusted.payload()).ok()?;
            Some((claims, key.revoked.clone()))
        });
        let (Claims { scope, expires_at }, revoked) = opened.ok_or_else(|| {
            let detail = "The token is not whole, or was not made with the present ONELANE_TOKEN. \
                          Ask for a new one.";
            Error::new(Code::Unauthorized, detail)
        })?;
        if expires_at <= now {
            return Err(ended());
        }
        Ok(Grant {
            scope,
            expiry: Instant::now() + Duration::from_millis(expires_at.0 - now.0),
            revoked,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::web::scope::Right;

    fn keys(before: &Keys, lines: &str) -> Keys {
        before.replaced_by(Some(&lines.parse().unwrap()))
    }

    fn scope() -> Scope {
        Scope {
            sessions: vec!["user:42:*".to_owned()],
            can: vec![Right::Read],
            handlers: None,
        }
    }

    #[test]
    fn a_token_holds_until_it_expires_or_its_key_is_dropped() {
        let old = keys(&Keys::default(), "old");
        let token = old.issue(scope(), Timestamp(10)).unwrap();
        assert!(old.open(&token, Timestamp(10)).is_err());
        let grant = old.open(&token, Timestamp(9)).unwrap();
        assert_eq!(grant.scope, scope());

        let both = keys(&old, "new\nold");
        assert!(both.open(&token, Timestamp(9)).is_ok() && !grant.revoked.is_cancelled());
        let later = both.issue(scope(), Timestamp(10)).unwrap();
        let new = keys(&both, "new");
        assert!(new.open(&token, Timestamp(9)).is_err() && grant.revoked.is_cancelled());
        assert!(new.open(&later, Timestamp(9)).is_ok());
    }

    #[test]
    fn no_other_text_opens() {
        let keys = keys(&Keys::default(), "full");
        let token = keys.issue(scope(), Timestamp(10)).unwrap();
        crate::fuzz::run(&[token.as_bytes()], 10, |input| {
            let text = String::from_utf8_lossy(input);
            let opened = keys.open(&text, Timestamp(0));
            // The format allows a last dot, before a footer that is empty.
            assert_eq!(
                opened.is_ok(),
                text.strip_suffix('.').unwrap_or(&text) == token,
                "{text}"
            );
            opened.map(|_| String::new()).map_err(|error| error.detail)
        });
    }
}
