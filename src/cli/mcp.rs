//! `onelane mcp`: a Model Context Protocol server on stdio, whose tools write an attempt's effects.

use std::io::{self, BufRead, Read, Write};

use anyhow::{Result, bail};
use onelane_actors::orders::is_among;
use serde_json::{Map, Value, json};

use super::effect::EffectsFile;
use crate::surrogates::well_formed;

/// The newest is last. Tools are the same in all of them.
const VERSIONS: [&str; 4] = ["2024-11-05", "2025-03-26", "2025-06-18", "2025-11-25"];
const MAX_LINE: u64 = 64 << 20;
const PARSE_ERROR: i32 = -32700;
const INVALID_REQUEST: i32 = -32600;
const NO_METHOD: i32 = -32601;
const INVALID_PARAMS: i32 = -32602;

/// A tool's name, the argument that names its subject, and the effect's field for that.
const TOOLS: [(&str, &str, &str); 3] = [
    ("send", "to", "send"),
    ("set_timer", "name", "timer"),
    ("cancel_timer", "name", "cancel_timer"),
];

#[derive(clap::Args)]
pub struct Mcp {
    /// The handler's patterns, so that the tool refuses at once what the node would give up
    #[arg(long, value_name = "PATTERN", num_args = 0..)]
    may_send_to: Option<Vec<String>>,
}

struct Server {
    file: EffectsFile,
    may_send_to: Vec<String>,
}

pub fn serve(Mcp { may_send_to }: Mcp) -> Result<()> {
    let may_send_to = may_send_to.unwrap_or(vec!["*".to_owned()]);
    let (server, mut input) = (
        Server {
            file: EffectsFile::of_this_attempt()?,
            may_send_to,
        },
        io::stdin().lock(),
    );
    loop {
        let mut line = Vec::new();
        match input.by_ref().take(MAX_LINE).read_until(b'\n', &mut line)? as u64 {
            0 => return Ok(()),
            MAX_LINE => bail!("a request is over the limit of {MAX_LINE} bytes"),
            _ if line.trim_ascii().is_empty() => continue,
            _ => {}
        }
        let answer = match serde_json::from_str(&well_formed(&String::from_utf8_lossy(&line))) {
            Ok(Value::Array(batch)) => {
                let answers =
                    Vec::from_iter(batch.iter().filter_map(|request| answer(request, &server)));
                (!answers.is_empty()).then(|| answers.into())
            }
            Ok(request) => answer(&request, &server),
            Err(error) => Some(response(
                &Value::Null,
                Err((PARSE_ERROR, error.to_string())),
            )),
        };
        if let Some(answer) = answer {
            writeln!(io::stdout(), "{answer}")?;
        }
    }
}

type Outcome = Result<Value, (i32, String)>;

fn response(id: &Value, outcome: Outcome) -> Value {
    match outcome {
        Ok(result) => json!({"jsonrpc": "2.0", "id": id, "result": result}),
        Err((code, message)) => {
            json!({"jsonrpc": "2.0", "id": id, "error": {"code": code, "message": message}})
        }
    }
}

/// `None` for a notification.
fn answer(request: &Value, server: &Server) -> Option<Value> {
    let (id, params) = (request.get("id")?, &request["params"]);
    let outcome = match request["method"].as_str() {
        Some("initialize") => {
            let known = VERSIONS
                .into_iter()
                .find(|version| params["protocolVersion"] == *version);
            Ok(json!({
                "protocolVersion": known.or(VERSIONS.last().copied()),
                "capabilities": {"tools": {}},
                "serverInfo": {"name": "onelane", "version": env!("CARGO_PKG_VERSION")},
            }))
        }
        Some("ping") => Ok(json!({})),
        Some("tools/list") => Ok(json!({"tools": tools()})),
        Some("tools/call") => call(params, server),
        Some(method) => Err((NO_METHOD, format!("there is no method {method}"))),
        None => Err((INVALID_REQUEST, "a request needs a method".to_owned())),
    };
    Some(response(id, outcome))
}

fn call(params: &Value, server: &Server) -> Outcome {
    let found = TOOLS.into_iter().find(|(name, ..)| params["name"] == *name);
    let (_, argument, field) = found.ok_or((
        INVALID_PARAMS,
        format!("there is no tool {}", params["name"]),
    ))?;
    let mut effect: Map<_, _> = params["arguments"].as_object().cloned().unwrap_or_default();
    // Models tend to fill in what they mean to leave out.
    effect.retain(|name, value| *value != "" || name == "body");
    let written = match effect.remove(argument) {
        Some(Value::String(to)) if field == "send" && !is_among(&server.may_send_to, &to) => {
            Err(format!(
                "Nothing was done: you may send only to these, with * for any text: {:?}.",
                server.may_send_to
            ))
        }
        Some(subject) => {
            effect.insert(field.to_owned(), subject);
            server
                .file
                .append(&effect.into())
                .map_err(|error| format!("Nothing was done: {error:#}."))
        }
        None => Err(format!("Nothing was done: {argument} is missing.")),
    };
    let text = written.as_ref().err().map_or(
        "Noted. It happens when this turn completes.",
        String::as_str,
    );
    Ok(json!({"content": [{"type": "text", "text": text}], "isError": written.is_err()}))
}

fn tools() -> Value {
    let text = |description: &str| json!({"type": "string", "description": description});
    let described = [
        (
            "Send a message to another session, once this turn completes. With reply, its answer comes later as a new \
             message to you, so end your turn and do not wait for it.",
            json!({
                "to": text("The session's name or id. An unknown name is created."),
                "body": text("The message."),
                "reply": {"type": "boolean", "description": "Whether you want its answer."},
                "handler": text("The handler of a session that this creates, if not the default."),
            }),
            json!(["to", "body"]),
        ),
        (
            "Have a message sent to you later, once or on a schedule. Give exactly one of in, at, every and cron. A timer \
             of the same name is replaced.",
            json!({
                "name": text("A name for the timer."),
                "body": text("The message that you will get."),
                "in": text("Once, after a duration such as 10m, 2h or 3d."),
                "at": text("Once, at a time with an offset, such as 2030-01-31T09:00:00+01:00."),
                "every": text("Each time that a duration such as 1h has passed."),
                "cron": text("A cron expression such as 30 9 * * mon-fri."),
                "timezone": text("With cron, a time zone such as Europe/Paris. The default is UTC."),
            }),
            json!(["name", "body"]),
        ),
        (
            "Remove one of your timers.",
            json!({"name": text("The timer's name.")}),
            json!(["name"]),
        ),
    ];
    let describe = |((name, ..), (description, properties, required)): (
        (&str, _, _),
        (&str, Value, Value),
    )| json!({"name": name, "description": description, "inputSchema": {"type": "object", "properties": properties, "required": required}});
    TOOLS.into_iter().zip(described).map(describe).collect()
}
