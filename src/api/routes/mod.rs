//! Every route of a node, with what it takes, gives and refuses.

mod agenda;
mod common;
mod messages;
mod nodes;
mod sessions;

use axum::http::StatusCode;
use axum::response::Response;
use serde_json::Value;

use self::common::READING_BODY;
use super::route::Route;
use super::scoping::Rule;
use super::{openapi, tokens};
use crate::error::Code;
use crate::web::render;

pub fn all() -> Vec<Route> {
    let parts = [
        sessions::of_sessions(),
        messages::of_messages(),
        messages::of_questions(),
        sessions::of_files(),
        sessions::of_checkpoints(),
        messages::of_jobs(),
        agenda::all(),
        nodes::of_cluster(),
        nodes::of_node(),
        vec![
            Route::new(
                "POST /tokens",
                tokens::issue,
                "createToken",
                "Make a token for some sessions",
            )
            .rule(Rule::Unscoped)
            .takes::<tokens::TokenBody>(true)
            .gives::<tokens::TokenObject>(201, "Any node accepts it.")
            .errors(&[READING_BODY, &[Code::Conflict, Code::UpgradePending]].concat()),
            Route::new(
                "GET /openapi.json",
                description,
                "getDescription",
                "This description",
            )
            .rule(Rule::Unscoped)
            .gives::<Value>(200, "OpenAPI 3.1."),
        ],
    ];
    parts.into_iter().flatten().collect()
}

async fn description() -> Response {
    render::json(StatusCode::OK, &openapi::describe(&all()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::web::is_open;
    use crate::web::scope::Right;

    #[test]
    fn every_route_has_a_rule_for_scoped_tokens() {
        for route in all() {
            let (method, path) = route.place();
            let rule = route
                .rule
                .unwrap_or_else(|| panic!("{method} {path} has no rule"));
            assert_eq!(rule == Rule::Open, is_open(&path), "{method} {path}");
            if let Rule::Needs(right) = rule {
                // A read is cut short when its token ends, which a write must not be.
                assert_eq!(right == Right::Read, method == "get", "{method} {path}");
            }
        }
    }
}
