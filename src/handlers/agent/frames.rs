//! Reads what an agent prints: JSON-RPC 2.0, one message a line.

use serde_json::Value;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

use super::fault::{Fault, clip};
use crate::surrogates::well_formed;

/// Room for the largest default message to come back as base64, when a history is replayed.
const MAX_LINE: u64 = 64 << 20;

pub enum Frame {
    Response {
        id: Value,
        outcome: Result<Value, Value>,
    },
    /// A request or, without an id, a notification.
    Call {
        id: Option<Value>,
        method: String,
        params: Value,
    },
}

pub async fn read(output: &mut (impl AsyncBufRead + Unpin)) -> Result<Frame, Fault> {
    loop {
        let mut line = Vec::new();
        let size = output.take(MAX_LINE + 1).read_until(b'\n', &mut line).await;
        match size.unwrap_or(0) as u64 {
            size if size > MAX_LINE => {
                return Err(Fault::Failed(format!(
                    "the agent sent a line that is over the limit of {MAX_LINE} bytes"
                )));
            }
            // What a crash has cut short is not the cause of it.
            _ if !line.ends_with(b"\n") => return parse(&line).map_err(|_| Fault::Gone),
            _ if line.trim_ascii().is_empty() => {}
            _ => return parse(&line),
        }
    }
}

fn parse(line: &[u8]) -> Result<Frame, Fault> {
    let line = String::from_utf8_lossy(line);
    let line = line.trim_start_matches('\u{feff}').trim();
    let unfit = |what| {
        Fault::Failed(format!(
            "the agent printed something that is not {what}: {:?}",
            clip(line, 200)
        ))
    };
    // JavaScript cuts text between the halves of a character.
    let parsed = serde_json::from_str(line).or_else(|_| serde_json::from_str(&well_formed(line)));
    let Value::Object(mut message) = parsed.map_err(|_| unfit("JSON"))? else {
        return Err(unfit("JSON-RPC"));
    };
    let mut take = |field| message.remove(field);
    Ok(
        match (take("id"), take("method"), take("result"), take("error")) {
            (id, Some(Value::String(method)), ..) => Frame::Call {
                id,
                method,
                params: take("params").unwrap_or_default(),
            },
            (Some(id), None, _, Some(error)) if !error.is_null() => Frame::Response {
                id,
                outcome: Err(error),
            },
            (Some(id), None, Some(result), _) => Frame::Response {
                id,
                outcome: Ok(result),
            },
            _ => return Err(unfit("JSON-RPC")),
        },
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn first(mut output: &[u8]) -> String {
        match read(&mut output).await {
            Ok(Frame::Response { id, outcome }) => format!("{id} {outcome:?}"),
            Ok(Frame::Call { id, method, params }) => format!("{id:?} {method} {params}"),
            Err(Fault::Failed(cause)) => cause,
            Err(_) => "gone".to_owned(),
        }
    }

    #[test]
    fn any_line_is_a_frame_or_a_fault_of_bounded_length() {
        let seeds = [
            &br#"{"jsonrpc": "2.0", "id": 1, "result": {"stopReason": "end_turn"}}"#[..],
            br#"{"id": "a", "error": {"code": -32603, "message": "\ud83d\ude42"}}"#,
            br#"{"method": "session/update", "params": {"update": {"text": "\\u\ud83d"}}}"#,
        ];
        crate::fuzz::run(&seeds, 1, |line| match parse(line) {
            Ok(Frame::Response { id, .. }) => Ok(id.to_string()),
            Ok(Frame::Call { method, .. }) => Ok(method),
            Err(Fault::Failed(cause)) if cause.len() < 2000 => Err(cause),
            Err(_) => panic!("the fault does not say what the agent printed, or says too much"),
        });
    }

    #[tokio::test]
    async fn lines_are_read_as_agents_write_them() {
        for (output, wanted) in [
            (&b"\n\r\n{\"id\":1,\"result\":null}\r\n"[..], "1 Ok(Null)"),
            (
                b"\xef\xbb\xbf{\"id\":\"a\",\"result\":null,\"error\":null}",
                "\"a\" Ok(Null)",
            ),
            (
                b"{\"method\":\"m\",\"params\":\"\\ud83d\xff\"}\n",
                "None m \"\u{fffd}\u{fffd}\"",
            ),
            (b"{\"id\":1,\"resu", "gone"),
            (
                b"Welcome!\n",
                "the agent printed something that is not JSON: \"Welcome!\"",
            ),
            (
                b"\"\\u12\\\n",
                r#"the agent printed something that is not JSON: "\"\\u12\\""#,
            ),
            (
                b"{}\n",
                "the agent printed something that is not JSON-RPC: \"{}\"",
            ),
        ] {
            assert_eq!(first(output).await, wanted);
        }
    }
}
