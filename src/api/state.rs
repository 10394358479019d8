//! What every route can reach.

use std::sync::Arc;
use std::time::Duration;

use bon::Builder;
use onelane_actors::units::{Clock, Seq};
use tokio_util::sync::CancellationToken;

use super::metrics::Scraper;
use crate::backup::Archiver;
use crate::budget::Budget;
use crate::config::Limits;
use crate::directory::Directory;
use crate::error::Result;
use crate::level::Level;
use crate::membership::Peers;
use crate::metrics::NodeMetrics;
use crate::ownership::{Balancer, Drainer, Remover};
use crate::protocol::{Operation, Reading};
use crate::repair::Scrubber;
use crate::routing::{Creator, Lister, Router};
use crate::store::Store;
use crate::web::Health;

/// A new cluster takes a moment to reach its level.
const LEVEL_PATIENCE: Duration = Duration::from_secs(2);

/// The parts that routes call.
#[derive(Builder)]
pub struct Api {
    pub(super) router: Arc<Router>,
    pub(super) creator: Arc<Creator>,
    pub(super) lister: Lister,
    pub(super) drainer: Arc<Drainer>,
    pub(super) balancer: Arc<Balancer>,
    pub(super) remover: Remover,
    pub(super) scrubber: Arc<Scrubber>,
    pub(super) archiver: Arc<Archiver>,
    pub(super) directory: Arc<Directory>,
    pub(super) peers: Arc<Peers>,
    pub(super) clock: Arc<dyn Clock>,
    pub(super) limits: Limits,
    /// The names of the configured callbacks.
    pub(super) callbacks: Vec<String>,
    /// For bodies on their way in.
    pub(super) budget: Budget,
    /// Cancelled at the end of a shutdown, to release whoever is waiting.
    pub(super) stopping: CancellationToken,
    pub(super) health: Health,
    /// Only to ask whether it has room, what is lent, and what a session is called.
    pub(super) store: Store,
    pub(super) metrics: Arc<NodeMetrics>,
    pub(super) scraper: Scraper,
}

impl Api {
    /// Refuses `what` unless the cluster reaches `level` within `wait`.
    pub(super) async fn require(&self, level: Level, what: &str, wait: Duration) -> Result<()> {
        let mut roster = self.peers.watch_roster();
        let reached = async { drop(roster.wait_for(|roster| roster.level >= level).await) };
        let waited = tokio::time::timeout(wait, reached);
        self.stopping.run_until_cancelled(waited).await;
        self.peers.require(level, what)
    }

    /// Refuses `what` unless the cluster has the second level, or is about to.
    pub(super) async fn require_second(&self, what: &str) -> Result<()> {
        self.require(Level::SECOND, what, LEVEL_PATIENCE).await
    }

    /// The operation that reads what message `seq` has left.
    pub(super) async fn at(&self, seq: Seq, reading: Reading) -> Result<Operation> {
        self.require_second("Reading a checkpoint").await?;
        Ok(Operation::At(seq, reading))
    }
}

pub(super) type State = axum::extract::State<Arc<Api>>;
