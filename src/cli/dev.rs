//! `onelane dev`: a local cluster, each node a process of its own.

use std::ffi::OsString;
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::parser::ValueSource;
use clap::{ArgMatches, Args, FromArgMatches};
use futures_util::future::select_all;
use onelane_client::Client;
use onelane_platform::host::{Hangups, StopSignals};
use onelane_platform::process::{ask_to_stop, detach};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, ChildStdin, Command};
use tokio::task::JoinSet;

use super::dev_agent;
use super::stderr::note;
use crate::config::{self, Settings};
use crate::node::Blueprint;
use crate::optimised::{IS_OPTIMISED, REMEDY};

const START_LIMIT: Duration = Duration::from_secs(30);
/// The flags that `dev` sets for each node itself.
const PER_NODE: [&str; 5] = ["name", "data", "http", "peer", "advertise"];

#[derive(Args)]
#[command(
    mut_arg("name", |arg| arg.hide(true)),
    mut_arg("peer", |arg| arg.hide(true)),
    mut_arg("advertise", |arg| arg.hide(true)),
    mut_arg("data", |arg| arg.help("Keep the nodes' data here [default: a directory that is removed at exit]")),
    mut_arg("http", |arg| arg.help("The first node's HTTP address; the other ports follow it [default: 127.0.0.1:7400]")),
)]
pub struct Dev {
    /// How many nodes to start
    #[arg(long, default_value_t = 3, env = "ONELANE_NODES", hide_env = true, value_parser = clap::value_parser!(u8).range(1..=26))]
    nodes: u8,
    /// A TOML file of settings for every node
    #[arg(long, value_name = "FILE", env = "ONELANE_CONFIG", hide_env = true)]
    config: Option<PathBuf>,
    #[command(flatten)]
    settings: Settings,
}

struct DevNode {
    name: char,
    http: SocketAddr,
    process: Child,
    /// The node stops when this closes, so it cannot outlive `dev`.
    stdin: Option<ChildStdin>,
}

impl Dev {
    pub async fn run(self, matches: &ArgMatches) -> Result<()> {
        let flags = &self.settings;
        ensure!(
            flags.name.is_none() && flags.peer.is_none() && flags.advertise.is_none(),
            "dev chooses each node's name and peer address itself; use `onelane serve` to set them"
        );
        let (settings, file, _) = config::gather(self.settings, self.config.as_deref())?;
        let added = dev_agent::flags(&settings, self.nodes)?;
        let parser = Settings::augment_args(clap::Command::new("dev").no_binary_name(true));
        let settings =
            Settings::from_arg_matches(&parser.try_get_matches_from(&added)?)?.over(settings);
        // Refuses bad settings once, rather than once for each node.
        let checked = Blueprint::new(&settings, &file)?.config;
        let first = free_ports(checked.http, self.nodes, settings.http.is_none())?;
        let scratch = tempfile::Builder::new().prefix("onelane-dev-").tempdir()?;
        let data = settings.data.as_deref().unwrap_or(scratch.path());

        ensure!(
            checked.node.credentials.tls.is_none(),
            "dev does not serve TLS; use onelane serve"
        );
        let mut shared = given_flags(matches.subcommand().context("no subcommand")?.1);
        let name_of = |flag: &OsString| {
            flag.as_encoded_bytes()
                .split(|byte| *byte == b'=')
                .next()
                .map(<[u8]>::to_vec)
        };
        shared.retain(|given| !added.iter().any(|flag| name_of(flag) == name_of(given)));
        shared.extend(added);
        shared.extend(
            self.config
                .iter()
                .flat_map(|path| ["--config".into(), path.into()]),
        );
        shared.extend(settings.log.is_none().then(|| "--log=warn".into()));
        shared.extend(
            settings
                .shutdown_grace
                .is_none()
                .then(|| "--shutdown-grace=1s".into()),
        );
        let (mut signals, mut hangup) = (StopSignals::new()?, Hangups::new()?);
        let (mut nodes, mut logs) = (Vec::new(), JoinSet::new());
        let cluster = async {
            for index in 0..self.nodes {
                nodes.push(start_node(index, first, data, &shared, &mut logs)?);
            }
            let token = checked
                .node
                .credentials
                .tokens
                .full
                .as_ref()
                .map(|token| token.expose());
            let ready = tokio::time::timeout(START_LIMIT, converge(&mut nodes, token));
            ready.await.context("the nodes did not find each other")??;
            print_welcome(&nodes, data, &settings, token.is_some())?;
            watch(&mut nodes).await
        };
        let outcome = tokio::select! {
            outcome = cluster => outcome,
            () = signals.next() => Ok(()),
            _ = hangup.recv() => Ok(()),
        };
        stop(&mut nodes, &mut signals).await;
        logs.join_all().await;
        outcome
    }
}

/// The settings on the command line, to hand on to each node.
fn given_flags(matches: &ArgMatches) -> Vec<OsString> {
    let mut flags = Vec::new();
    for arg in Settings::augment_args(clap::Command::new("")).get_arguments() {
        let (id, long) = (arg.get_id().as_str(), arg.get_long().unwrap_or_default());
        if !PER_NODE.contains(&id) && matches.value_source(id) == Some(ValueSource::CommandLine) {
            for value in matches.get_raw(id).into_iter().flatten() {
                flags.push(OsString::from_iter([format!("--{long}=").as_ref(), value]));
            }
        }
    }
    flags
}

/// Node `index` serves HTTP on the first port plus twice its index, and peers on the port after.
fn addresses(first: SocketAddr, index: u8) -> Option<(SocketAddr, SocketAddr)> {
    let port = first.port().checked_add(2 * u16::from(index))?;
    let peer_ip = Some(first.ip()).filter(|ip| ip.is_loopback());
    let peer_ip = peer_ip.unwrap_or(Ipv4Addr::LOCALHOST.into());
    Some((
        (first.ip(), port).into(),
        (peer_ip, port.checked_add(1)?).into(),
    ))
}

/// The first address of a run of free ports: `wanted`, unless it may move or leaves the port open.
fn free_ports(wanted: SocketAddr, nodes: u8, may_move: bool) -> Result<SocketAddr> {
    let is_free = |first| {
        (0..nodes).all(|index| {
            addresses(first, index).is_some_and(|(http, peer)| {
                TcpListener::bind(http).is_ok() && UdpSocket::bind(peer).is_ok()
            })
        })
    };
    if wanted.port() != 0 && is_free(wanted) {
        return Ok(wanted);
    }
    let taken = format!("the {} ports from {wanted} are not all free", 2 * nodes);
    if wanted.port() != 0 {
        ensure!(may_move, "{taken}; change --http");
        note(format_args!("note: {taken}, so the cluster uses others"));
    }
    let random = |_| SocketAddr::new(wanted.ip(), rand::random_range(10_000..30_000));
    (0..100)
        .map(random)
        .find(|first| is_free(*first))
        .context(taken)
}

fn start_node(
    index: u8,
    first: SocketAddr,
    data: &Path,
    shared: &[OsString],
    logs: &mut JoinSet<()>,
) -> Result<DevNode> {
    let name = char::from(b'a' + index);
    let (http, peer) = addresses(first, index).context("the ports run past 65535")?;
    let (_, seed) = addresses(first, 0).context("the ports run past 65535")?;
    // Ctrl-C reaches `dev` alone, which then stops the nodes in good order.
    let mut process = detach(&mut Command::new(std::env::current_exe()?))
        .args([
            "serve",
            "--stop-with-stdin",
            &format!("--name={name}"),
            &format!("--http={http}"),
        ])
        .args([
            format!("--peer={peer}"),
            format!("--advertise={peer}"),
            format!("--seed={seed}"),
        ])
        .arg("--data")
        .arg(data.join(name.to_string()))
        .args(shared)
        .stdin(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()?;
    let mut lines = BufReader::new(process.stderr.take().context("no stderr")?).split(b'\n');
    logs.spawn(async move {
        while let Ok(Some(line)) = lines.next_segment().await {
            note(format_args!("[{name}] {}", String::from_utf8_lossy(&line)));
        }
    });
    Ok(DevNode {
        name,
        http,
        stdin: process.stdin.take(),
        process,
    })
}

/// Returns once every node sees all of them up.
async fn converge(nodes: &mut [DevNode], token: Option<&str>) -> Result<()> {
    for index in 0..nodes.len() {
        let mut client = Client::new([format!("http://{}", nodes[index].http)])?;
        if let Some(token) = token {
            client = client.with_token(token)?;
        }
        let client = client.with_patience(Duration::ZERO);
        loop {
            let seen = client.nodes().await.unwrap_or_default();
            if seen.iter().filter(|node| node.status == "up").count() >= nodes.len() {
                break;
            }
            for node in &mut *nodes {
                if let Some(status) = node.process.try_wait()? {
                    bail!("node {} could not start ({status})", node.name);
                }
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
    Ok(())
}

fn print_welcome(
    nodes: &[DevNode],
    data: &Path,
    settings: &Settings,
    has_token: bool,
) -> Result<()> {
    let mut out = std::io::stdout().lock();
    if !IS_OPTIMISED {
        writeln!(out, "This build is not optimised; {REMEDY}.")?;
    }
    writeln!(out, "The cluster is up:\n")?;
    for DevNode {
        name,
        http,
        process,
        ..
    } in nodes
    {
        writeln!(
            out,
            "  {name}  http://{http}  (process {})",
            process.id().unwrap_or_default()
        )?;
    }
    let fate = if settings.data.is_none() {
        ", which is removed at exit"
    } else {
        ""
    };
    writeln!(out, "\nIts data is in {}{fate}.", data.display())?;
    let (first, last) = (nodes[0].http, nodes[nodes.len() - 1].http);
    let curl = match has_token {
        true => "curl -s -H \"Authorization: Bearer $ONELANE_TOKEN\"",
        false => "curl -s",
    };
    writeln!(
        out,
        "Create a session with its first message, and go on through another node:\n"
    )?;
    for (node, text) in [(first, "hello"), (last, "again")] {
        writeln!(
            out,
            "  {curl} \"http://{node}/sessions/demo/messages?wait=30s\" -d {text}"
        )?;
    }
    if settings.acp.is_some() {
        writeln!(
            out,
            "\nOr talk to the agent, and answer its questions:\n\n  onelane chat demo --url {first},{last}"
        )?;
    }
    writeln!(out, "\nCtrl-C stops it.")?;
    Ok(out.flush()?)
}

/// Reports nodes that exit. The rest go on, which is how a failure is tried out.
async fn watch(nodes: &mut Vec<DevNode>) -> Result<()> {
    while !nodes.is_empty() {
        let exits = nodes.iter_mut().map(|node| Box::pin(node.process.wait()));
        let (status, index, _) = select_all(exits).await;
        note(format_args!(
            "node {} has exited ({})",
            nodes.remove(index).name,
            status?
        ));
    }
    bail!("every node has exited")
}

/// Each further signal is handed on, which ends the nodes' grace period.
async fn stop(nodes: &mut [DevNode], signals: &mut StopSignals) {
    loop {
        for node in &mut *nodes {
            ask_to_stop(&mut node.process, &mut node.stdin);
        }
        let exits = nodes.iter_mut().map(|node| node.process.wait());
        tokio::select! {
            _ = futures_util::future::join_all(exits) => return,
            () = signals.next() => {}
        }
    }
}
