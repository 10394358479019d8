//! The OpenAPI description of the routes.

use std::collections::BTreeMap;

use schemars::generate::SchemaSettings;
use schemars::transform::{RecursiveTransform, ReplaceBoolSchemas, Transform};
use schemars::{Schema, SchemaGenerator};
use serde_json::{Map, Value, json};

use super::route::{Content, Header, Route};
use super::scoping::Rule;
use crate::error::Problem;
use crate::web::render::OCTET_STREAM;

fn parameters(route: &Route, requests: &mut SchemaGenerator) -> Vec<Value> {
    let names = route
        .path
        .split('/')
        .filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'));
    let mut parameters =
        Vec::from_iter(names.map(|name| path_parameter(name.trim_start_matches('*'))));
    let query = route
        .query
        .map(|describe| describe(requests).to_value())
        .unwrap_or_default();
    for (name, schema) in query["properties"].as_object().into_iter().flatten() {
        let mut schema = without_null(schema.clone());
        simplify(&mut schema);
        let description = schema["description"]
            .as_str()
            .unwrap_or(match name.as_str() {
                "limit" => "The most items on a page.",
                "cursor" => "The `next` of the page before.",
                _ => "",
            });
        parameters.push(
            json!({"name": name, "in": "query", "description": description, "schema": schema}),
        );
    }
    let header = |(name, description): &(&str, &str)| json!({"name": name, "in": "header", "description": description, "schema": {"type": "string"}});
    parameters.extend(route.headers.iter().map(header));
    if !matches!(route.body.0, Content::None) {
        parameters.push(header(&("Content-Encoding", crate::coding::SUPPORTED)));
    }
    parameters
}

fn operation(
    route: &Route,
    requests: &mut SchemaGenerator,
    answers: &mut SchemaGenerator,
) -> Value {
    let mut responses = Map::new();
    for (status, when, content) in &route.answers {
        let mut response = json!({"description": when, "headers": headers(&route.answer_headers)});
        content_of(content, answers)
            .into_iter()
            .for_each(|content| response["content"] = content);
        responses.insert(status.to_string(), response);
    }
    let mut errors = BTreeMap::<u16, Vec<String>>::new();
    for code in &route.errors {
        let ((status, title), name) = (code.describe(), json!(code));
        errors
            .entry(status)
            .or_default()
            .push(format!("`{}`: {title}.", name.as_str().unwrap_or_default()));
    }
    for (status, mut codes) in errors {
        codes.sort();
        codes.dedup();
        let content =
            json!({"application/problem+json": {"schema": answers.subschema_for::<Problem<'_>>()}});
        responses.insert(
                status.to_string(),
                json!({"description": codes.join(" "), "headers": headers(of_error(status)), "content": content}),
            );
    }
    let tag = route
        .path
        .split('/')
        .nth(1)
        .filter(|tag| ["sessions", "jobs", "cluster", "tokens"].contains(tag))
        .unwrap_or("node");
    let mut operation = json!({"operationId": route.id, "summary": route.summary, "tags": [tag], "parameters": parameters(route, requests), "responses": responses});
    if let Some(content) = content_of(&route.body.0, requests) {
        operation["requestBody"] = json!({"required": route.body.1, "content": content});
    }
    operation["x-scoped-token"] = json!(route.rule.map(Rule::as_str));
    if route.rule == Some(Rule::Open) {
        operation["security"] = json!([]);
    }
    operation
}

fn content_of(content: &Content, generator: &mut SchemaGenerator) -> Option<Value> {
    let binary = json!({"type": "string", "format": "binary"});
    Some(match content {
        Content::None => return None,
        Content::Json(describe) => {
            let mut schema = describe(generator).to_value();
            simplify(&mut schema);
            json!({"application/json": {"schema": schema}})
        }
        Content::Raw(media_type @ ("text/plain" | "text/html")) => {
            json!({*media_type: {"schema": {"type": "string"}}})
        }
        // Generators know bytes by this type alone.
        Content::Raw(media_type) => {
            let mut content = json!({*media_type: {}});
            content[OCTET_STREAM] = json!({"schema": binary});
            content
        }
        Content::Form => {
            json!({"multipart/form-data": {"schema": {"type": "object", "properties": {"file": binary}, "required": ["file"]}}})
        }
    })
}

/// Those of an answer, besides the one that all have.
fn headers(headers: &[Header]) -> Value {
    let node = ("Onelane-Node", "The node that has answered.");
    let describe = |(name, description): &Header| {
        (
            *name,
            json!({"description": description, "schema": {"type": "string"}}),
        )
    };
    Value::from_iter(headers.iter().chain([&node]).map(describe))
}

fn of_error(status: u16) -> &'static [Header] {
    match status {
        401 => &[("WWW-Authenticate", "`Bearer`.")],
        415 => &[(
            "Accept-Encoding",
            "The codings that are taken, if another was used.",
        )],
        416 => &[("Content-Range", "The file's size.")],
        429 | 503 => &[("Retry-After", "How many seconds to wait.")],
        _ => &[],
    }
}

fn path_parameter(name: &str) -> Value {
    let text = json!({"type": "string", "minLength": 1});
    let (description, schema) = match name {
        "session" => ("A session's id, or its name of 1 to 200 bytes.", text),
        "seq" => (
            "The message's place in its session.",
            json!({"type": "integer", "minimum": 1}),
        ),
        "job" => ("A job's id.", text),
        "question" => ("A question's id.", text),
        "timer" => ("A timer's name, of 1 to 200 bytes.", text),
        "node" => ("A node's name.", text),
        _ => ("Relative to the workspace. It may contain slashes.", text),
    };
    json!({"name": name, "in": "path", "required": true, "description": description, "schema": schema})
}

/// Rewrites what generators of clients cannot read: `true` for any value, and `oneOf` for an enum.
fn simplify(schema: &mut Value) {
    let Ok(schema) = <&mut Schema>::try_from(schema) else {
        return;
    };
    let mut booleans = ReplaceBoolSchemas::default();
    booleans.skip_additional_properties = true;
    booleans.transform(schema);
    RecursiveTransform(as_enum).transform(schema);
}

fn as_enum(schema: &mut Schema) {
    let Some(choices) = schema.get("oneOf").and_then(Value::as_array) else {
        return;
    };
    let mut meanings = Vec::from_iter(
        schema
            .get("description")
            .and_then(Value::as_str)
            .map(|text| format!("{text}\n")),
    );
    let mut words = Vec::new();
    for choice in choices {
        match (&choice["const"], &choice["enum"]) {
            (Value::String(word), _) => {
                let meaning = choice["description"].as_str();
                meanings.extend(meaning.map(|meaning| format!("- `{word}`: {meaning}")));
                words.push(json!(word));
            }
            (_, Value::Array(undescribed)) => words.extend_from_slice(undescribed),
            _ => return,
        }
    }
    schema.remove("oneOf");
    schema.insert("type".to_owned(), json!("string"));
    schema.insert("enum".to_owned(), json!(words));
    schema.insert("description".to_owned(), json!(meanings.join("\n")));
}

/// A query parameter is left out, not null.
fn without_null(mut schema: Value) -> Value {
    if let Some(first) = schema.get("anyOf").and_then(|choices| choices.get(0)) {
        return first.clone();
    }
    if let Some(first) = schema["type"].get(0).cloned() {
        schema["type"] = first;
    }
    schema
}

pub fn describe(routes: &[Route]) -> Value {
    let settings = SchemaSettings::draft2020_12()
        .with(|settings| settings.definitions_path = "/components/schemas".into());
    let mut requests = settings
        .clone()
        .with(|settings| settings.inline_subschemas = true)
        .into_generator();
    let mut answers = settings.for_serialize().into_generator();
    let mut paths = json!({});
    for route in routes {
        let (method, path) = route.place();
        paths[path][method] = operation(route, &mut requests, &mut answers);
    }
    let mut schemas = answers.take_definitions(true);
    schemas.values_mut().for_each(simplify);
    json!({
        "openapi": "3.1.0",
        "info": {"title": "onelane", "version": env!("CARGO_PKG_VERSION"), "description": env!("CARGO_PKG_DESCRIPTION")},
        "paths": paths,
        // The token is optional on loopback.
        "security": [{"token": []}, {}],
        "components": {"schemas": schemas, "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
    })
}
