//! A node's settings, checked and with their defaults.

use std::net::{SocketAddr, ToSocketAddrs, UdpSocket};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use onelane_actors::id::NodeName;
use onelane_actors::policy;

use super::choices::Balance;
use super::{Credentials, EngineKind, HostPort, Secret, Settings};
use crate::budget::Budget;
use crate::error::Error;
use crate::level::Level;

const DEFAULT_HTTP: &str = "127.0.0.1:7400";
pub const DEFAULT_RELAY: &str = "127.0.0.1:7480";
const DEFAULT_PEER: &str = "127.0.0.1:7401";
const SHORT_SECRET: usize = 16;

/// What a node needs to know, whatever machine it is on.
#[derive(Clone, Debug)]
pub struct NodeConfig {
    /// Unique in the cluster.
    pub name: NodeName,
    /// `HOST:PORT` for peers, if not the socket's own address.
    pub advertise: Option<String>,
    /// `HOST:PORT` of nodes to join.
    pub seeds: Vec<String>,
    /// The absolute path of its sessions' directories, once that is known.
    pub workspaces: Option<String>,
    /// How many nodes hold each of its sessions, itself included.
    pub copies: usize,
    /// Copies go to different zones.
    pub zone: Option<String>,
    /// How long a follower may be down before it is replaced.
    pub replace_after: Duration,
    /// Whether the cluster is rebalanced without being asked.
    pub balances: bool,
    /// What admits nodes and clients.
    pub credentials: Credentials,
    /// The most HTTP connections at once, if not half the limit on open files.
    pub max_connections: Option<usize>,
    /// How long running attempts may go on once a shutdown has begun.
    pub shutdown_grace: Duration,
    /// How often the store is read for damage.
    pub scrub_every: Duration,
    /// The highest feature level to use. Only the simulator lowers it, to stand for an older release.
    pub level: Level,
    /// How much of a session is copied at once, if not the usual. Only the simulator sets it, so that
    /// its small sessions take as many steps as large ones do.
    pub part_bytes: Option<u64>,
    /// The shortest rest between two collections of objects. Only the simulator sets it.
    pub collect_every: Duration,
    /// Sizes and lifetimes.
    pub limits: Limits,
}

impl NodeConfig {
    /// The defaults.
    pub fn new(name: NodeName) -> Self {
        Self {
            name,
            advertise: None,
            seeds: Vec::new(),
            workspaces: None,
            copies: 3,
            zone: None,
            replace_after: Duration::from_secs(300),
            balances: false,
            level: Level::CURRENT,
            part_bytes: None,
            collect_every: Duration::from_secs(2),
            scrub_every: Duration::from_secs(6 * 3600),
            credentials: Credentials::default(),
            max_connections: None,
            shutdown_grace: Duration::from_secs(10),
            limits: Limits {
                message: 32 << 20,
                metadata: 1 << 20,
                file: 10 << 30,
                body_memory: 384 << 20,
                min_free_disk: None,
                session: policy::Limits::default(),
            },
        }
    }

    /// Whether its seeds name any node but the one at `own`.
    pub(crate) fn has_other_seeds(&self, own: SocketAddr) -> bool {
        self.seeds
            .iter()
            .any(|seed| *seed != own.to_string() && Some(seed) != self.advertise.as_ref())
    }
}

/// A node's limits. Sizes are in bytes.
#[derive(Clone, Debug)]
pub struct Limits {
    /// The largest message.
    pub message: u64,
    /// The largest metadata document.
    pub metadata: u64,
    /// The largest upload.
    pub file: u64,
    /// For large bodies in transit: a third each for clients, peers and answers.
    pub body_memory: u64,
    /// The free disk below which new work is refused, if not the default.
    pub min_free_disk: Option<u64>,
    /// Those that sessions enforce themselves.
    pub session: policy::Limits,
}

impl Limits {
    /// A third of `body_memory`.
    pub(crate) fn body_budget(&self) -> Budget {
        Budget::new(self.body_memory / 3)
    }

    pub(crate) fn message_too_large(&self) -> Error {
        Error::too_large("message", self.message, "max_message")
    }

    pub(crate) fn metadata_too_large(&self) -> Error {
        Error::too_large("metadata", self.metadata, "max_metadata")
    }

    pub(crate) fn check_metadata(&self, document: &[u8]) -> Result<(), Error> {
        if document.len() as u64 > self.metadata {
            return Err(self.metadata_too_large());
        }
        Ok(())
    }
}

/// The configuration of a node on a real machine.
#[derive(Clone)]
pub struct Config {
    pub node: NodeConfig,
    pub data: PathBuf,
    pub http: SocketAddr,
    pub peer: SocketAddr,
    pub engine: EngineKind,
}

impl Config {
    pub fn new(settings: &Settings) -> Result<Self> {
        let name = settings.name.clone().map_or_else(host_name, Ok)?;
        let mut node = NodeConfig::new(name);
        node.advertise = settings.advertise.clone().map(|address| address.0);
        node.seeds = settings
            .seed
            .iter()
            .flatten()
            .map(|s| s.0.clone())
            .collect();
        node.credentials = Credentials::read(settings)?;
        node.max_connections = settings.max_connections.map(Into::into);
        node.shutdown_grace = settings.shutdown_grace.map_or(node.shutdown_grace, |s| s.0);
        node.scrub_every = settings.scrub_every.map_or(node.scrub_every, |s| s.0);
        node.zone = settings.zone.clone().map(|zone| zone.0);
        node.replace_after = settings.replace_after.map_or(node.replace_after, |s| s.0);
        node.balances = settings.balance == Some(Balance::Auto);
        set_limits(&mut node.limits, settings);
        if settings.targets() > 1 {
            bail!("set only one of exec, acp and webhook");
        }
        let http = listen_address(settings.http.as_ref(), DEFAULT_HTTP, "http")?;
        let peer = listen_address(settings.peer.as_ref(), DEFAULT_PEER, "peer")?;
        guard(http, &node.credentials.tokens.full, "http", "TOKEN")?;
        guard(peer, &node.credentials.secret, "peer", "SECRET")?;
        if node.advertise.is_none() && peer.ip().is_unspecified() {
            node.advertise = Some(guess_advertise(peer, &node.seeds)?);
        }
        node.copies = settings
            .copies
            .map_or(node.copies, |copies| copies.get() as usize);
        Ok(Self {
            node,
            data: settings.data.clone().unwrap_or("onelane-data".into()),
            http,
            peer,
            engine: settings.store.unwrap_or_default(),
        })
    }
}

fn set_limits(limits: &mut Limits, settings: &Settings) {
    fn set<T>(limit: &mut T, value: Option<T>) {
        if let Some(value) = value {
            *limit = value;
        }
    }
    set(&mut limits.message, settings.max_message.map(|size| size.0));
    set(
        &mut limits.metadata,
        settings.max_metadata.map(|size| size.0),
    );
    set(&mut limits.file, settings.max_file.map(|size| size.0));
    set(
        &mut limits.body_memory,
        settings.max_body_memory.map(|size| size.0),
    );
    limits.min_free_disk = settings.min_free_disk.map(|size| size.0);
    let session = &mut limits.session;
    session.merged = limits.message;
    set(&mut session.result, settings.max_result.map(|size| size.0));
    set(&mut session.state, settings.max_state.map(|size| size.0));
    set(&mut session.pending, settings.max_pending.map(Into::into));
    set(&mut session.job_ttl, settings.job_ttl.map(|span| span.0));
    set(
        &mut session.idempotency_ttl,
        settings.idempotency_ttl.map(|span| span.0),
    );
}

fn host_name() -> Result<NodeName> {
    let name = onelane_platform::host::name().parse();
    name.context("the host name cannot be the node's name; give one with --name")
}

/// The address to bind. A name with both kinds of address, such as localhost, gives its IPv4 one.
pub fn listen_address(value: Option<&HostPort>, default: &str, flag: &str) -> Result<SocketAddr> {
    let text = value.map_or(default, |value| &value.0);
    let found = text.to_socket_addrs().ok();
    let first = found.and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
    first.with_context(|| format!("--{flag} {text} has no address"))
}

/// Refuses to open a port to other machines without its secret.
pub fn guard(address: SocketAddr, secret: &Option<Secret>, flag: &str, name: &str) -> Result<()> {
    match secret {
        _ if address.ip().to_canonical().is_loopback() => {}
        None => bail!(
            "--{flag} {address} is open to other machines, so ONELANE_{name} must be set, to the \
             same value on every node. Make one with:\n\n    export ONELANE_{name}=$(openssl rand -hex 32)"
        ),
        Some(secret) if secret.accepted().any(|line| line.len() < SHORT_SECRET) => {
            tracing::warn!("ONELANE_{name} is short enough to guess; use `openssl rand -hex 32`");
        }
        Some(_) => {}
    }
    Ok(())
}

/// For a wildcard address: this machine's address on the route to a seed, or else its host name's.
fn guess_advertise(peer: SocketAddr, seeds: &[String]) -> Result<String> {
    let toward = |seed: &String| {
        // Connecting a UDP socket sends nothing; it only asks the kernel for the route.
        let socket = UdpSocket::bind((peer.ip(), 0)).ok()?;
        socket.connect(seed).ok()?;
        socket.local_addr().ok()
    };
    let by_name = || {
        let mut found = (host_name().ok()?.as_str(), 0).to_socket_addrs().ok()?;
        found.find(|address| address.is_ipv4() == peer.is_ipv4())
    };
    let found = seeds.iter().find_map(toward).or_else(by_name);
    let Some(found) = found.filter(|_| peer.port() != 0) else {
        bail!(
            "--peer {peer} is not an address that other nodes can call; add --advertise HOST:PORT"
        );
    };
    let address = SocketAddr::new(found.ip(), peer.port());
    tracing::warn!("telling other nodes to call {address}; if that is wrong, set --advertise");
    Ok(address.to_string())
}
