//! Who may use the HTTP port.
//!
//! With a token, whoever has it. Without one the port is on loopback, and the danger is a web page
//! in the user's browser: it gives itself away by its `Origin` or, if it has pointed its own name
//! at this machine, by its `Host`.

use std::net::IpAddr;

use hyper::Request;
use hyper::header::{AUTHORIZATION, HOST, HeaderMap, ORIGIN};
use hyper::http::uri::Authority;
use subtle::ConstantTimeEq;

use crate::config::Secret;
use crate::error::{Code, Error, Result};

pub struct Guard {
    token: Option<Secret>,
}

impl Guard {
    pub fn new(token: Option<Secret>) -> Self {
        Self { token }
    }

    pub fn check<B>(&self, request: &Request<B>) -> Result<()> {
        match &self.token {
            Some(_) if request.uri().path() == "/health" => Ok(()),
            Some(token) => check_token(request.headers(), token),
            None => check_local(request.headers()),
        }
    }
}

fn check_token(headers: &HeaderMap, token: &Secret) -> Result<()> {
    let value = headers.get(AUTHORIZATION).map(|value| value.as_bytes());
    let detail = match value.and_then(|value| value.split_at_checked("bearer ".len())) {
        Some((scheme, given)) if scheme.eq_ignore_ascii_case(b"bearer ") => {
            if given.trim_ascii().ct_eq(token.expose().as_bytes()).into() {
                return Ok(());
            }
            "The token is not this node's ONELANE_TOKEN."
        }
        _ => "Send the node's ONELANE_TOKEN as \"Authorization: Bearer <token>\".",
    };
    Err(Error::new(Code::Unauthorized, detail))
}

fn check_local(headers: &HeaderMap) -> Result<()> {
    let host = headers.get(HOST).map(|value| value.as_bytes());
    // Only programs leave the header out, never browsers.
    let cause = if host.is_some_and(|host| !is_loopback(host)) {
        "The Host header is not localhost or a loopback address."
    } else if let Some(origin) = headers.get(ORIGIN)
        && (host.is_none() || origin.as_bytes().strip_prefix(b"http://") != host)
    {
        "The request comes from a web page of another origin."
    } else {
        return Ok(());
    };
    let detail = format!("{cause} To allow that, set ONELANE_TOKEN and send it.");
    Err(Error::new(Code::Forbidden, detail))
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
