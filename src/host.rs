//! A node on a real machine: its data directory, its sockets and its clock.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use quinn::Runtime;
use tokio::net::{TcpListener, TcpSocket};
use tokio_util::task::AbortOnDropHandle;

use crate::config::Config;
use crate::environment::{Environment, SystemClock, SystemResolver};
use crate::handlers::Catalog;
use crate::handlers::command::Launcher;
use crate::node::Core;
use crate::store::DataDir;
use crate::workspace::DiskFiles;

const LISTEN_BACKLOG: u32 = 4096;
/// Room for a burst from many peers. The kernel grants what its own limit allows.
const UDP_BUFFER: usize = 4 << 20;

pub struct Running {
    pub core: Core,
    pub http: SocketAddr,
    accepting: AbortOnDropHandle<()>,
    data: DataDir,
}

impl Running {
    pub async fn start(mut config: Config) -> Result<Self> {
        let data = DataDir::open(&config.data, &config.node.name, config.engine)?;
        let listener = listen(config.http)
            .with_context(|| format!("cannot serve HTTP on {}; change --http", config.http))?;
        let socket = bind_peer(config.peer)
            .with_context(|| format!("cannot use UDP {} for peers; change --peer", config.peer))?;
        let http = listener.local_addr()?;
        let mut launcher = None;
        if config.handlers.has_commands() {
            let secrets = std::mem::take(&mut config.handlers.secret_variables);
            let state_limit = config.node.limits.session.state;
            let new = Launcher::new(data.path(), data.fingerprint()?, secrets, state_limit);
            launcher = Some(Arc::new(
                new.await.context("cannot prepare to run commands")?,
            ));
        }
        let environment = Environment {
            socket: quinn::TokioRuntime.wrap_udp_socket(socket)?,
            engine: data.open_engine()?,
            files: Arc::new(DiskFiles::new(data.path()).context("cannot prepare workspaces")?),
            clock: Arc::new(SystemClock),
            resolver: Arc::new(SystemResolver),
            instance: data.instance(),
        };
        let (name, handlers) = (config.node.name.clone(), config.handlers.finish(launcher));
        let handler_names = Vec::from_iter(Catalog::new(&handlers).names()).join(",");
        let scheme = if config.node.credentials.tls.is_some() {
            "https"
        } else {
            "http"
        };
        let core = Core::start(config.node, environment, handlers, Some(http)).await?;
        let accepting = tokio::spawn(accept(listener, core.acceptor()));
        tracing::info!(
            peer = %core.peer_address(), data = %data.path().display(), handlers = %handler_names,
            "node {name} is serving {scheme}://{http}"
        );
        Ok(Self {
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

pub fn listen(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => TcpSocket::new_v6()?,
    };
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(LISTEN_BACKLOG)
}

fn bind_peer(address: SocketAddr) -> std::io::Result<UdpSocket> {
    let socket = UdpSocket::bind(address)?;
    let _ = rustix::net::sockopt::set_socket_recv_buffer_size(&socket, UDP_BUFFER);
    let _ = rustix::net::sockopt::set_socket_send_buffer_size(&socket, UDP_BUFFER);
    Ok(socket)
}

pub async fn accept(listener: TcpListener, serve: impl Fn(tokio::net::TcpStream)) {
    loop {
        match listener.accept().await {
            Ok((connection, _)) => {
                let _ = connection.set_nodelay(true);
                serve(connection);
            }
            // Out of descriptors, most likely. Some come free as connections end.
            Err(error) => {
                tracing::warn!(%error, "cannot accept an HTTP connection");
                tokio::time::sleep(Duration::from_millis(200)).await;
            }
        }
    }
}
