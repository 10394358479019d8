//! The kinds of handler that a node can be configured with.

pub mod command;
pub mod webhook;

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use onelane_actors::handler::{Attempt, HandlerError, Reply};
use onelane_actors::id::NodeName;
use onelane_actors::policy::{OnOwnerLoss, Policy};
use onelane_actors::runtime::Runner;
use tokio_util::sync::CancellationToken;

use crate::error::{Code, Error, Result};
use crate::metrics::NodeMetrics;

/// The handler that is used when none is named.
pub const DEFAULT_HANDLER: &str = "default";
/// The built-in handler of a node that has no other.
pub const ECHO_HANDLER: &str = "echo";

/// A node's handlers, by name.
#[derive(Default)]
pub struct Handlers(BTreeMap<String, (Arc<dyn Runner>, Policy)>);

impl Handlers {
    /// Adds a handler, or replaces the one of that name.
    pub fn insert(&mut self, name: impl Into<String>, runner: impl Runner, policy: Policy) {
        self.0.insert(name.into(), (Arc::new(runner), policy));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Echo is always among them, for the sessions made before a real handler was configured.
    pub(crate) fn into_runners(
        mut self,
        metrics: &NodeMetrics,
    ) -> BTreeMap<String, (Arc<dyn Runner>, Policy)> {
        if !self.0.contains_key(ECHO_HANDLER) {
            self.insert(ECHO_HANDLER, Echo, Policy::default());
        }
        self.0
            .into_iter()
            .map(|(name, (runner, policy))| (name, (metrics.timed(runner), policy)))
            .collect()
    }
}

/// The handlers that a node takes new sessions for.
pub struct Catalog(BTreeMap<String, Policy>);

impl Catalog {
    pub fn new(handlers: &Handlers) -> Self {
        let policies = handlers.0.iter();
        let mut policies: BTreeMap<_, _> = policies
            .map(|(name, (_, policy))| (name.clone(), policy.clone()))
            .collect();
        if policies.is_empty() {
            policies.insert(ECHO_HANDLER.to_owned(), Policy::default());
        }
        Self(policies)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    pub fn failover_names(&self) -> impl Iterator<Item = &str> {
        let fails_over = |name: &&str| self.0[*name].on_owner_loss == OnOwnerLoss::Failover;
        self.names().filter(fails_over)
    }

    /// The handler called `name`. Without a name: `default`, or the sole one.
    pub fn choose(&self, name: Option<&str>, node: &NodeName) -> Result<(&str, &Policy)> {
        let wanted = name.unwrap_or(DEFAULT_HANDLER);
        let sole = self
            .0
            .first_key_value()
            .filter(|_| name.is_none() && self.0.len() == 1);
        let found = self.0.get_key_value(wanted).or(sole);
        found
            .map(|(name, policy)| (name.as_str(), policy))
            .ok_or_else(|| {
                let known = Vec::from_iter(self.names()).join(", ");
                let detail =
                    format!("Node {node} has no handler named {wanted:?}. Name one of: {known}.");
                Error::new(Code::UnknownHandler, detail)
            })
    }
}

/// Returns the message.
pub struct Echo;

#[async_trait]
impl Runner for Echo {
    async fn run(&self, attempt: Attempt, _: &CancellationToken) -> Result<Reply, HandlerError> {
        Ok(Reply::new(attempt.body().clone()).content_type(attempt.content_type()))
    }
}
