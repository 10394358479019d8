//! A node on a real machine: its data directory, its sockets and its clock.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use async_trait::async_trait;
use onelane_checkpoints::fs::DiskFolder;
use onelane_platform::host::bind_udp;
use tokio_util::task::AbortOnDropHandle;

use super::core::Core;
use super::environment::Environment;
use super::udp;
use crate::clock::SystemClock;
use crate::config::{Config, Credentials, File, Settings};
use crate::handlers::HandlerPlan;
use crate::handlers::process::Launcher;
use crate::membership::Resolver;
use crate::optimised::IS_OPTIMISED;
use crate::repair;
use crate::store::DataDir;
use crate::web::{accept, listen};
use crate::workspace::{DiskFiles, WORKSPACES};

/// Room for a burst from many peers. The kernel grants what its own limit allows.
const UDP_BUFFER: usize = 4 << 20;

/// All that the settings say, checked as far as it can be without a data directory.
#[derive(Clone)]
pub struct Blueprint {
    pub config: Config,
    pub handlers: HandlerPlan,
}

impl Blueprint {
    pub fn new(settings: &Settings, file: &File) -> Result<Self> {
        let config = Config::new(settings)?;
        let handlers = HandlerPlan::new(settings, file, &config)?;
        Ok(Self { config, handlers })
    }
}

pub struct Running {
    core: Core,
    pub http: SocketAddr,
    /// Where other nodes reach it, and what its socket is bound to.
    pub peer: SocketAddr,
    pub bound_peer: SocketAddr,
    accepting: AbortOnDropHandle<()>,
    data: DataDir,
}

impl Running {
    pub async fn start(blueprint: Blueprint) -> Result<Self> {
        let Blueprint {
            mut config,
            mut handlers,
        } = blueprint;
        let data = DataDir::open(&config.data, &config.node.name, config.engine)?;
        let listener = listen(config.http)
            .with_context(|| format!("cannot serve HTTP on {}; change --http", config.http))?;
        let socket = bind_udp(config.peer, UDP_BUFFER)
            .with_context(|| format!("cannot use UDP {} for peers; change --peer", config.peer))?;
        let (http, bound_peer) = (listener.local_addr()?, socket.local_addr()?);
        config.node.workspaces = data.path().join(WORKSPACES).to_str().map(str::to_owned);
        warn_of_open_ports(&config.node.credentials, &handlers);
        let mut launcher = None;
        if handlers.has_commands() {
            let secrets = std::mem::take(&mut handlers.secret_variables);
            let new = Launcher::new(
                data.path(),
                data.fingerprint()?,
                secrets,
                &config.node.limits.session,
            );
            launcher = Some(Arc::new(
                new.await.context("cannot prepare to run commands")?,
            ));
        }
        let environment = Environment {
            socket: udp::for_quinn(socket)?,
            engine: repair::open(
                &data,
                &config.node,
                config.node.has_other_seeds(config.peer),
            )
            .await?,
            mark: data.mark(),
            files: Arc::new(DiskFiles::new(data.path()).context("cannot prepare workspaces")?),
            volume: Box::new(DiskFolder::new(data.path())?),
            clock: Arc::new(SystemClock),
            resolver: Arc::new(SystemResolver),
        };
        let (name, handlers) = (config.node.name.clone(), handlers.finish(launcher));
        let handler_names = Vec::from_iter(handlers.policies().into_keys()).join(",");
        let scheme = if config.node.credentials.tls.is_some() {
            "https"
        } else {
            "http"
        };
        let core = Core::start(config.node, environment, handlers, Some(http)).await?;
        let build = if IS_OPTIMISED {
            ""
        } else {
            " (this build is not optimised)"
        };
        let accepting = tokio::spawn(accept(listener, core.acceptor()));
        tracing::info!(
            peer = %core.peer_address(), data = %data.path().display(), handlers = %handler_names,
            "node {name} is serving {scheme}://{http}{build}"
        );
        Ok(Self {
            peer: core.peer_address(),
            bound_peer,
            core,
            http,
            accepting: AbortOnDropHandle::new(accepting),
            data,
        })
    }

    /// Serves until `stop` resolves or the node fails, then shuts down. If `hurry` resolves after
    /// that, the grace period ends.
    pub async fn serve_until(
        self,
        stop: impl AsyncFnOnce(&Core),
        hurry: impl Future<Output = ()>,
    ) -> Result<()> {
        let outcome = tokio::select! {
            () = stop(&self.core) => Ok(()),
            failure = self.core.failed() => Err(failure),
        };
        tracing::info!("shutting down");
        self.core.shut_down(hurry).await;
        drop((self.accepting, self.data));
        outcome
    }
}

fn warn_of_open_ports(credentials: &Credentials, handlers: &HandlerPlan) {
    let (open, variables) = match (&credentials.tokens.full, &credentials.secret) {
        (None, None) => (
            "HTTP port has no token and the peer port no secret",
            "ONELANE_TOKEN and ONELANE_SECRET",
        ),
        (None, Some(_)) => ("HTTP port has no token", "ONELANE_TOKEN"),
        (Some(_), None) => ("peer port has no secret", "ONELANE_SECRET"),
        (Some(_), Some(_)) => return,
    };
    if let Some(handler) = handlers.networked_sandboxes().next() {
        tracing::warn!(
            "the {open}, so the sandbox of handler {handler} can reach every session; set {variables}, or sandbox_network = false"
        );
    }
}

struct SystemResolver;

#[async_trait]
impl Resolver for SystemResolver {
    async fn resolve(&self, host_and_port: &str) -> io::Result<Vec<SocketAddr>> {
        Ok(tokio::net::lookup_host(host_and_port).await?.collect())
    }
}
