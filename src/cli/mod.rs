//! The `onelane` command line.

mod backup;
mod bench;
mod chat;
mod dev;
mod dev_agent;
mod effect;
mod files;
mod inspect;
mod mcp;
mod nodes;
mod outbox;
mod progress;
mod relay;
mod remote;
mod send;
mod serve;
mod service;
mod stderr;
mod table;
mod timers;
mod token;
mod verify;

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser, Subcommand};
use onelane_platform::host::{self, BLOCKING_THREADS, HAS_SERVICES};

use self::stderr::note;
use crate::repair::Restart;

/// A relay has kept the request, and the cluster has not seen it yet.
const EXIT_QUEUED: u8 = 3;
/// How long a node that begins again waits for its threads to let go of its files.
const RESTART_WAIT: Duration = Duration::from_secs(10);

/// Durable, ordered sessions for chat bots, AI agents and long jobs on several machines
#[derive(Parser)]
#[command(name = "onelane", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a local cluster of real processes, to try things out
    Dev(dev::Dev),
    /// Run one node
    #[command(after_help = serve::SOURCES)]
    Serve(serve::Serve),
    /// For Windows' service manager: run a node or a relay as a service
    #[command(hide = !HAS_SERVICES)]
    Service(service::Service),
    /// Send a message to a session, and stream its output
    Send(send::Send),
    /// Talk to a session: it streams, shows tools and asks the questions, and Ctrl-C cancels a turn
    Chat(chat::Chat),
    /// Run a job, and stream its output
    Run(send::Run),
    /// List, create, show, move and delete sessions; list, cancel and retry their messages
    Sessions(inspect::Sessions),
    /// List, show, cancel and delete jobs
    Jobs(inspect::Jobs),
    /// List, upload, download and delete a session's files
    Files(files::Files),
    /// List, set and delete a session's timers
    Timers(timers::Timers),
    /// List a session's pending and dead sends and callbacks, and send a callback again
    Deliveries(timers::Deliveries),
    /// Inside a handler: send a message or change a timer, if the attempt completes
    #[command(subcommand)]
    Effect(effect::Effect),
    /// Inside a handler: serve those effects as tools, by the Model Context Protocol on stdio
    Mcp(mcp::Mcp),
    /// Make a token for some sessions, to give to a browser or a tenant
    Token(token::Token),
    /// List, drain and remove the cluster's nodes
    Nodes(nodes::Nodes),
    /// Run a proxy beside the caller, which keeps writes while the cluster is unreachable
    #[command(after_help = relay::TOKENS)]
    Relay(relay::Relay),
    /// Inspect and manage the writes that a relay holds
    Outbox(outbox::Outbox),
    /// Archive a running node's sessions and workspaces
    Backup(backup::Backup),
    /// Fill an empty data directory from a backup
    Restore(backup::Restore),
    /// On a stopped node: bring back a cluster whose directory has lost its majority for good
    Recover(backup::Recover),
    /// Read all that a node stores, and report damage
    Verify(verify::Verify),
    /// On a stopped node with a damaged store and no copies: keep all that is readable, and list what is not
    Salvage(verify::Salvage),
    /// Measure the rate and latency of waited messages, and check their order
    Bench(bench::Bench),
    /// Print a script of completions for a shell
    Completions { shell: clap_complete::Shell },
}

/// The binary's `main`.
pub fn main() -> ExitCode {
    host::enter(|| report(run(&Cli::command().get_matches())))
}

fn report(outcome: Result<()>) -> ExitCode {
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // As in `onelane sessions | head -1`.
        Err(error) if is_broken_pipe(&error) => ExitCode::SUCCESS,
        Err(error) if matches!(error.downcast_ref(), Some(onelane_client::Error::Queued(_))) => {
            note(error);
            ExitCode::from(EXIT_QUEUED)
        }
        Err(error) => {
            note(format_args!("error: {error:#}"));
            advice(&error).into_iter().for_each(note);
            ExitCode::FAILURE
        }
    }
}

fn run(matches: &ArgMatches) -> Result<()> {
    let Cli { command } = Cli::from_arg_matches(matches)?;
    if let Command::Service(service) = command {
        return service.run(|arguments| {
            let matches = Cli::command().try_get_matches_from(arguments);
            report(
                matches
                    .map_err(Into::into)
                    .and_then(|matches| run(&matches)),
            )
        });
    }
    let mut builder = match command {
        Command::Serve(_) | Command::Relay(_) => tokio::runtime::Builder::new_multi_thread(),
        _ => tokio::runtime::Builder::new_current_thread(),
    };
    let runtime = builder
        .max_blocking_threads(BLOCKING_THREADS)
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(async {
        match command {
            Command::Dev(dev) => dev.run(matches).await,
            Command::Serve(serve) => serve.run().await,
            Command::Service(_) => unreachable!("it needs no runtime"),
            Command::Send(send) => send.run().await,
            Command::Chat(chat) => chat.run().await,
            Command::Run(run) => run.run().await,
            Command::Sessions(sessions) => sessions.run().await,
            Command::Jobs(jobs) => jobs.run().await,
            Command::Files(files) => files.run().await,
            Command::Timers(timers) => timers.run().await,
            Command::Deliveries(deliveries) => deliveries.run().await,
            Command::Effect(effect) => effect.run(),
            Command::Mcp(flags) => mcp::serve(flags),
            Command::Token(token) => token.run().await,
            Command::Nodes(nodes) => nodes.run().await,
            Command::Relay(relay) => relay.run().await,
            Command::Outbox(outbox) => outbox.run().await,
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "onelane", &mut script);
                Ok(io::stdout().write_all(&script)?)
            }
            Command::Verify(verify) => verify.run().await,
            Command::Salvage(salvage) => salvage.run().await,
            Command::Bench(bench) => bench.run().await,
            Command::Backup(backup) => backup.run().await,
            Command::Restore(restore) => restore.run().await,
            Command::Recover(recover) => recover.run().await,
        }
    });
    if let Err(error) = &outcome
        && error.is::<Restart>()
    {
        tracing::error!("{error}");
        host::replace_process().with_context(|| format!("{error}, and it cannot start again"))?;
        runtime.shutdown_timeout(RESTART_WAIT);
        return run(matches);
    }
    // A read of stdin, or a compaction, must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

/// What to do next, where a node's own words do not say it for the command line.
fn advice(error: &anyhow::Error) -> Option<&'static str> {
    use onelane_client::Error;
    Some(match error.downcast_ref()? {
        Error::Unreachable(cause) if cause.contains("CaUsedAsEndEntity") => {
            "Its certificate says that it is an authority. Make one with -addext basicConstraints=critical,CA:FALSE."
        }
        Error::Unreachable(cause) if cause.contains("corrupt message") => {
            "If the node does not serve TLS, its URL must begin with http://."
        }
        Error::Unreachable(cause) if cause.contains("certificate") => {
            "If its certificate is not from a public authority, set SSL_CERT_FILE to that authority's."
        }
        Error::Unreachable(_) => {
            "Is it running? `onelane dev` starts a cluster. --url names another node, and --relay another relay."
        }
        Error::Unanswered(_) => "If the node serves TLS, its URL must begin with https://.",
        Error::Problem(problem) if problem.status == 401 => {
            "Set ONELANE_TOKEN, or give --token-file."
        }
        _ => return None,
    })
}

fn is_broken_pipe(error: &anyhow::Error) -> bool {
    let io = match error.downcast_ref() {
        Some(onelane_client::Error::Io(io)) => Some(io),
        _ => error.downcast_ref::<io::Error>(),
    };
    io.is_some_and(|io| io.kind() == io::ErrorKind::BrokenPipe)
}
