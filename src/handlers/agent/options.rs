//! What a handler's settings say of its agent.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use onelane_actors::policy::Policy;
use onelane_platform::process::shell;
use serde_json::{Value, json};

use crate::config::{Approvals, Exec, HandlerTable, McpServer};
use crate::effects::FILE_VARIABLE;
use crate::handlers::process::exchange::{EFFECTS, Exchange};
use crate::handlers::process::{check_command, find_program, own_program};

const OWN_SERVER: &str = "onelane";

#[derive(Clone)]
pub struct Options {
    pub(super) keep_warm: Duration,
    pub(super) max_warm: u64,
    pub(super) write_grace: Duration,
    pub(super) mode: Option<String>,
    pub(super) auth_method: Option<String>,
    pub(super) approvals: Approvals,
    pub(super) approval_timeout: Duration,
    /// As the protocol has them.
    pub(super) mcp_servers: Vec<Value>,
    /// With `effect_tools`, where the agent finds the node's own program.
    own_program: Option<PathBuf>,
    may_send_to: Vec<String>,
}

impl Options {
    pub fn new(table: &HandlerTable, policy: &Policy) -> Result<Self> {
        let describe = |(name, server): (&String, _)| {
            describe(name, server).with_context(|| format!("mcp_servers.{name}"))
        };
        let has_tools = table.effect_tools == Some(true);
        ensure!(
            !has_tools || !table.mcp_servers.contains_key(OWN_SERVER),
            "mcp_servers.{OWN_SERVER}: effect_tools takes that name"
        );
        Ok(Self {
            own_program: has_tools
                .then(|| own_program(table.sandbox == Some(true)))
                .transpose()?,
            may_send_to: policy.may_send_to.clone(),
            keep_warm: table
                .keep_warm
                .map_or(Duration::from_secs(300), |span| span.0),
            max_warm: table.max_warm.unwrap_or(16),
            write_grace: table.write_grace.map_or(Duration::ZERO, |span| span.0),
            mode: table.mode.clone(),
            auth_method: table.auth_method.clone(),
            approvals: table.approvals.unwrap_or_default(),
            approval_timeout: table
                .approval_timeout
                .map_or(Duration::from_secs(3600), |span| span.0),
            mcp_servers: table
                .mcp_servers
                .iter()
                .map(describe)
                .collect::<Result<_>>()?,
        })
    }

    /// The servers of a process that has this `exchange`. An agent need not pass its own variables on to them.
    pub(super) fn servers_for(&self, exchange: &Exchange) -> Vec<Value> {
        let mut args = vec!["mcp".to_owned(), "--may-send-to".to_owned()];
        args.extend(
            self.may_send_to
                .iter()
                .map(|pattern| format!("--may-send-to={pattern}")),
        );
        let own = self.own_program.iter().map(|program| {
            let env = [json!({"name": FILE_VARIABLE, "value": exchange.seen_at(EFFECTS).to_string_lossy()})];
            json!({"name": OWN_SERVER, "command": program.to_string_lossy(), "args": args, "env": env})
        });
        self.mcp_servers.iter().cloned().chain(own).collect()
    }

    /// A setting of `table` that only an agent takes.
    pub fn first_in(table: &HandlerTable) -> Option<&'static str> {
        let given = [
            ("keep_warm", table.keep_warm.is_some()),
            ("max_warm", table.max_warm.is_some()),
            ("write_grace", table.write_grace.is_some()),
            ("mode", table.mode.is_some()),
            ("effect_tools", table.effect_tools.is_some()),
            ("auth_method", table.auth_method.is_some()),
            ("approvals", table.approvals.is_some()),
            ("approval_timeout", table.approval_timeout.is_some()),
            ("mcp_servers", !table.mcp_servers.is_empty()),
        ];
        given
            .into_iter()
            .find_map(|(name, is_given)| is_given.then_some(name))
    }
}

fn describe(name: &str, server: &McpServer) -> Result<Value> {
    let pairs = |table: &std::collections::BTreeMap<String, String>| {
        Vec::from_iter(
            table
                .iter()
                .map(|(name, value)| json!({"name": name, "value": value})),
        )
    };
    match (&server.command, &server.url) {
        (Some(command), None) => {
            ensure!(
                server.headers.is_empty() && !server.sse,
                "headers and sse are for a url, and this is a command"
            );
            let (program, args) = match command {
                Exec::Script(script) => {
                    let mut argv = shell(script);
                    check_command(&argv, true)?;
                    (argv.remove(0).into(), argv)
                }
                // The protocol takes only an absolute path.
                Exec::Program(argv) => {
                    check_command(argv, false)?;
                    let program = find_program(&argv[0])
                        .with_context(|| format!("there is no program {:?}", argv[0]))?;
                    (program, argv[1..].to_vec())
                }
            };
            Ok(
                json!({"name": name, "command": program.to_string_lossy(), "args": args, "env": pairs(&server.env)}),
            )
        }
        (None, Some(url)) => {
            ensure!(
                server.env.is_empty(),
                "env is for a command, and this is a url"
            );
            let kind = if server.sse { "sse" } else { "http" };
            Ok(
                json!({"type": kind, "name": name, "url": url.0.to_string(), "headers": pairs(&server.headers)}),
            )
        }
        _ => bail!("give it either command or url"),
    }
}
