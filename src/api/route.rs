//! One table gives both the routers and the OpenAPI description, so a route cannot go undescribed.
//! Schemas come from the types that the routes parse and render.

use std::sync::Arc;

use axum::handler::Handler;
use axum::http::Method;
use axum::middleware::from_fn;
use axum::routing::{MethodFilter, MethodRouter, on};
use schemars::{JsonSchema, Schema, SchemaGenerator};

use super::Api;
use super::scoping::{self, Rule};
use crate::error::Code;
use crate::web::scope::Right;

pub type Describe = fn(&mut SchemaGenerator) -> Schema;

/// Any route can answer with these.
const COMMON_ERRORS: [Code; 6] = [
    Code::BadRequest,
    Code::Unauthorized,
    Code::Forbidden,
    Code::ReadOnly,
    Code::OutOfScope,
    Code::Internal,
];

pub enum Content {
    None,
    Json(Describe),
    /// Bytes of this media type.
    Raw(&'static str),
    Form,
}

/// A header's name and description.
pub type Header = (&'static str, &'static str);

pub struct Route {
    method: Method,
    pub path: &'static str,
    handler: MethodRouter<Arc<Api>>,
    pub id: &'static str,
    pub summary: &'static str,
    /// Without one, no scoped token may use it.
    pub rule: Option<Rule>,
    pub query: Option<Describe>,
    pub headers: Vec<Header>,
    /// With whether it is required.
    pub body: (Content, bool),
    pub answers: Vec<(u16, &'static str, Content)>,
    /// Those that a success may have.
    pub answer_headers: Vec<Header>,
    pub errors: Vec<Code>,
}

impl Route {
    /// `line` is the method and the path, as axum writes it.
    pub fn new<H: Handler<T, Arc<Api>>, T: 'static>(
        line: &'static str,
        handler: H,
        id: &'static str,
        summary: &'static str,
    ) -> Self {
        let (method, path) = line.split_once(' ').expect("a method and a path");
        let method: Method = method.parse().expect("a method");
        Self {
            handler: on(
                MethodFilter::try_from(method.clone()).expect("a usual method"),
                handler,
            ),
            method,
            path,
            id,
            summary,
            rule: None,
            query: None,
            headers: Vec::new(),
            body: (Content::None, false),
            answers: Vec::new(),
            answer_headers: Vec::new(),
            errors: COMMON_ERRORS.to_vec(),
        }
    }

    pub fn rule(self, rule: Rule) -> Self {
        Self {
            rule: Some(rule),
            ..self
        }
    }

    /// Lets scoped tokens with this right use it.
    pub fn needs(self, right: Right) -> Self {
        self.rule(Rule::Needs(right))
    }

    pub fn gives_headers(mut self, headers: &[Header]) -> Self {
        self.answer_headers.extend(headers);
        self
    }

    pub fn query<T: JsonSchema>(self) -> Self {
        Self {
            query: Some(T::json_schema),
            ..self
        }
    }

    pub fn headers(mut self, headers: &[Header]) -> Self {
        self.headers.extend(headers);
        self
    }

    pub fn takes<T: JsonSchema>(self, is_required: bool) -> Self {
        Self {
            body: (Content::Json(T::json_schema), is_required),
            ..self
        }
    }

    pub fn takes_bytes(self) -> Self {
        Self {
            body: (Content::Raw("application/octet-stream"), false),
            ..self
        }
    }

    pub fn takes_form(self) -> Self {
        Self {
            body: (Content::Form, true),
            ..self
        }
    }

    pub fn gives<T: JsonSchema>(mut self, status: u16, when: &'static str) -> Self {
        self.answers.push((
            status,
            when,
            Content::Json(SchemaGenerator::subschema_for::<T>),
        ));
        self
    }

    pub fn gives_bytes(
        mut self,
        status: u16,
        when: &'static str,
        media_type: &'static str,
    ) -> Self {
        self.answers.push((status, when, Content::Raw(media_type)));
        self
    }

    pub fn gives_nothing(mut self, when: &'static str) -> Self {
        self.answers.push((204, when, Content::None));
        self
    }

    pub fn gives_not_modified(mut self) -> Self {
        let when = "The caller's copy is current.";
        self.answers.push((304, when, Content::None));
        self
    }

    pub fn errors(mut self, codes: &[Code]) -> Self {
        self.errors.extend(codes);
        self
    }

    /// Its method and path, as OpenAPI writes them.
    pub fn place(&self) -> (String, String) {
        (
            self.method.as_str().to_lowercase(),
            self.path.replace('*', ""),
        )
    }
}

pub fn router(routes: Vec<Route>) -> axum::Router<Arc<Api>> {
    routes
        .into_iter()
        .fold(axum::Router::new(), |router, route| {
            router.route(route.path, route.handler)
        })
}

/// The routes that scoped tokens can use, each behind its check.
pub fn scoped_router(routes: &[Route], api: &Arc<Api>) -> axum::Router<Arc<Api>> {
    routes.iter().fold(axum::Router::new(), |router, route| {
        let (Some(Rule::Needs(right)), api) = (route.rule, api.clone()) else {
            return router;
        };
        let has_target = route.path.contains('{');
        let admit = from_fn(move |request, next| {
            scoping::admit(api.clone(), right, has_target, request, next)
        });
        router.route(route.path, route.handler.clone().route_layer(admit))
    })
}
