//! Lets the pages of other origins call the port.
//!
//! A token is never sent by a browser of its own accord, as a cookie is, so credentials mode is not
//! allowed and is not needed.

use axum::http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS,
    ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, VARY,
};
use axum::http::{HeaderMap, HeaderValue, Method, Request, StatusCode};
use axum::response::{IntoResponse, Response};

use crate::config::Origin;
use crate::error::{Code, Error};

#[derive(Default)]
pub struct Cors(pub Vec<Origin>);

/// What the answer to one request must say to a browser.
pub struct Consent(Option<HeaderValue>);

impl Cors {
    /// The request's origin, if it is one of these.
    pub fn allowed<'a>(&self, headers: &'a HeaderMap) -> Option<&'a HeaderValue> {
        let origin = headers.get(ORIGIN)?;
        let is_listed = self.0.iter().any(|listed| listed.is(origin.as_bytes()));
        is_listed.then_some(origin)
    }

    /// `None` if no origin is listed, so that answers do not depend on it.
    pub fn consent(&self, headers: &HeaderMap) -> Option<Consent> {
        (!self.0.is_empty()).then(|| Consent(self.allowed(headers).cloned()))
    }

    /// The answer, if a browser is asking whether it may send a request. That comes with no token.
    pub fn preflight<B>(&self, request: &Request<B>) -> Option<Response> {
        let headers = request.headers();
        if request.method() != Method::OPTIONS || !headers.contains_key(ORIGIN) {
            return None;
        }
        let method = headers.get(ACCESS_CONTROL_REQUEST_METHOD)?;
        if self.allowed(headers).is_none() {
            let detail = "The request comes from a web page whose origin is not in cors_origins.";
            return Some(Error::new(Code::Forbidden, detail).into_response());
        }
        let mut answer = HeaderMap::new();
        answer.insert(ACCESS_CONTROL_ALLOW_METHODS, method.clone());
        for names in headers.get_all(ACCESS_CONTROL_REQUEST_HEADERS) {
            answer.append(ACCESS_CONTROL_ALLOW_HEADERS, names.clone());
        }
        answer.insert(ACCESS_CONTROL_MAX_AGE, 600.into());
        Some((StatusCode::NO_CONTENT, answer).into_response())
    }
}

impl Consent {
    pub fn add_to(self, headers: &mut HeaderMap) {
        headers.append(VARY, ORIGIN.into());
        if let Some(origin) = self.0 {
            headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
            headers.insert(ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static("*"));
        }
    }
}
