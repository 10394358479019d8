//! Who may use the HTTP port.
//!
//! With a token, whoever has it or a scoped one. Without one the port is on loopback, and the danger is
//! a web page in the user's browser: it gives itself away by its `Origin` or, if it has pointed its own name
//! at this machine, by its `Host`.

use std::net::IpAddr;

use hyper::header::{AUTHORIZATION, HOST, HeaderMap, HeaderValue, ORIGIN};
use hyper::http::uri::Authority;
use hyper::{Method, Request};
use onelane_actors::units::Clock;
use percent_encoding::percent_decode_str;
use subtle::ConstantTimeEq;

use super::cors::Cors;
use super::scope::Grant;
use super::token::{self, Keys};
use super::{extract, page};
use crate::config::{Credentials, Secret, Tokens};
use crate::error::{Code, Error, Result};

const IN_QUERY: &str = "access_token=";

#[derive(Default)]
pub struct Guard {
    tokens: Tokens,
    pub keys: Keys,
    pub cors: Cors,
    is_https: bool,
}

impl Guard {
    pub fn set_credentials(&mut self, credentials: &Credentials) {
        *self = Self {
            tokens: credentials.tokens.clone(),
            keys: self.keys.replaced_by(credentials.tokens.issuer.as_ref()),
            cors: Cors(credentials.origins.clone()),
            is_https: credentials.tls.is_some(),
        };
    }

    /// Admits a request, and says to what it is limited if its token is scoped.
    pub fn check<B>(&self, request: &mut Request<B>, clock: &dyn Clock) -> Result<Option<Grant>> {
        let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
        let in_query = take_from_query(request);
        let is_misplaced = in_query
            .as_ref()
            .is_some_and(|given| !is_read || !token::is_scoped(given.as_bytes()));
        if let Some(given) = in_query.filter(|_| !is_misplaced)
            && let Ok(value) = HeaderValue::try_from(format!("Bearer {given}"))
        {
            request.headers_mut().entry(AUTHORIZATION).or_insert(value);
        }
        let (path, headers) = (request.uri().path(), request.headers());
        let (given, needs_none) = (bearer(headers), is_read && is_open(path));
        if let Some(given) = given.filter(|given| token::is_scoped(given))
            && !(needs_none || self.keys.is_empty())
        {
            return self.keys.open(&extract::text(given), clock.now()).map(Some);
        }
        let Some(full) = &self.tokens.full else {
            return self.check_local(headers).map(|()| None);
        };
        if needs_none {
            return Ok(None);
        }
        let unauthorized = |detail| Err(Error::new(Code::Unauthorized, detail));
        let Some(given) = given else {
            return unauthorized(if is_misplaced {
                "Only a scoped token may come as ?access_token=, and only on a GET. \
                 Send \"Authorization: Bearer <token>\"."
            } else {
                "Send the node's ONELANE_TOKEN as \"Authorization: Bearer <token>\"."
            });
        };
        let given = extract::text(given);
        let is = |token: &Secret| {
            token
                .accepted()
                .any(|token| given.as_bytes().ct_eq(token.as_bytes()).into())
        };
        if is(full) {
            Ok(None)
        } else if !self.tokens.read.as_ref().is_some_and(is) {
            unauthorized("The token is not this node's ONELANE_TOKEN.")
        } else if is_read && path != "/admin/backup" {
            Ok(None)
        } else {
            Err(Error::new(
                Code::ReadOnly,
                "This token may only read. Use the node's ONELANE_TOKEN.",
            ))
        }
    }

    fn check_local(&self, headers: &HeaderMap) -> Result<()> {
        let host = headers.get(HOST).map(|value| value.as_bytes());
        let scheme = if self.is_https { "https://" } else { "http://" };
        // Only programs leave the header out, never browsers.
        let cause = if host.is_some_and(|host| !is_loopback(host)) {
            "The Host header is not localhost or a loopback address."
        } else if let Some(origin) = headers.get(ORIGIN)
            && (host.is_none() || origin.as_bytes().strip_prefix(scheme.as_bytes()) != host)
            && self.cors.allowed(headers).is_none()
        {
            "The request comes from a web page of another origin."
        } else {
            return Ok(());
        };
        let detail = format!("{cause} To allow that, set ONELANE_TOKEN and send it.");
        Err(Error::new(Code::Forbidden, detail))
    }
}

/// Takes `?access_token=` out of the request, so that nothing further on can log, keep or pass it.
fn take_from_query<B>(request: &mut Request<B>) -> Option<String> {
    let pairs = request.uri().query()?.split('&');
    let given = pairs.clone().find_map(|pair| pair.strip_prefix(IN_QUERY))?;
    let given = percent_decode_str(given).decode_utf8_lossy().into_owned();
    let rest = Vec::from_iter(pairs.filter(|pair| !pair.starts_with(IN_QUERY)));
    let rest = format!("{}?{}", request.uri().path(), rest.join("&"));
    *request.uri_mut() = rest.parse().ok()?;
    Some(given)
}

/// Whether the request has what looks like a scoped token, valid or not.
pub fn has_scoped_token(headers: &HeaderMap) -> bool {
    bearer(headers).is_some_and(token::is_scoped)
}

/// Whether a GET of `path` needs no token.
pub fn is_open(path: &str) -> bool {
    matches!(path, "/health" | "/live") || page::has(path)
}

fn bearer(headers: &HeaderMap) -> Option<&[u8]> {
    let (scheme, token) = headers
        .get(AUTHORIZATION)?
        .as_bytes()
        .split_at_checked("bearer ".len())?;
    scheme
        .eq_ignore_ascii_case(b"bearer ")
        .then(|| token.trim_ascii())
}

fn is_loopback(host: &[u8]) -> bool {
    Authority::try_from(host).is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        let address = name.parse::<IpAddr>();
        !host.contains(&b'@')
            && (name.eq_ignore_ascii_case("localhost")
                || address.is_ok_and(|address| address.to_canonical().is_loopback()))
    })
}
