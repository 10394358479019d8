//! Everything that a node takes from outside. The simulator supplies its own of each, so all the
//! code above this seam is the code that ships.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use async_trait::async_trait;
use onelane_actors::units::{Clock, Timestamp};

use crate::store::Engine;
use crate::workspace::Files;

/// A node's view of its machine.
pub struct Environment {
    /// The bound UDP socket for peers.
    pub socket: Arc<dyn quinn::AsyncUdpSocket>,
    /// The open storage engine.
    pub engine: Arc<dyn Engine>,
    /// The sessions' directories.
    pub files: Arc<dyn Files>,
    /// The wall clock.
    pub clock: Arc<dyn Clock>,
    /// Turns seeds into addresses.
    pub resolver: Arc<dyn Resolver>,
    /// Tells this data directory from another with the same node name.
    pub instance: u64,
}

/// Looks up host names.
#[async_trait]
pub trait Resolver: Send + Sync + 'static {
    /// The addresses of `HOST:PORT`.
    async fn resolve(&self, host_and_port: &str) -> io::Result<Vec<SocketAddr>>;
}

pub(crate) struct SystemResolver;

#[async_trait]
impl Resolver for SystemResolver {
    async fn resolve(&self, host_and_port: &str) -> io::Result<Vec<SocketAddr>> {
        Ok(tokio::net::lookup_host(host_and_port).await?.collect())
    }
}

pub(crate) struct SystemClock;

impl Clock for SystemClock {
    #[expect(clippy::disallowed_methods, reason = "this is the seam")]
    fn now(&self) -> Timestamp {
        let since_epoch = std::time::SystemTime::now().duration_since(std::time::UNIX_EPOCH);
        Timestamp::default().plus(since_epoch.unwrap_or_default())
    }
}
