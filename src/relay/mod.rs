//! The edge relay: a proxy beside the caller that keeps writes while the cluster is unreachable.
//!
//! Every write that can be kept carries an idempotency key from its first try. So the relay never
//! needs to know whether a try arrived: it stores the write, and sends it until there is an answer.
//!
//! - `proxy` serves the cluster's routes, with `payload`, `classify`, `listings` and `waiting`.
//! - `secrets` finds credentials, unless the operator's `fields` allow or drop them.
//! - `upstream` reaches the cluster.
//! - `outbox` holds `envelope`s, each in a `file` of a `folder`, and reports `damage`.
//! - `replay` sends them, in the `order` of each session and as `pacing` allows.
//! - `admin` serves `/relay/…`, with `transfer` and `metrics`.

mod admin;
mod classify;
mod damage;
mod envelope;
mod fields;
mod file;
mod folder;
mod index;
mod listings;
mod metrics;
mod order;
mod outbox;
mod pacing;
mod payload;
mod proxy;
mod replay;
mod secrets;
mod shared;
#[cfg(test)]
mod tests;
mod transfer;
mod upstream;
mod verdict;
mod waiting;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use onelane_actors::units::Clock;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::task::AbortOnDropHandle;

pub use self::fields::{FieldPath, FieldRules};
pub use self::folder::{DiskFolder, Folder};
use self::listings::Listings;
use self::metrics::Metrics;
use self::outbox::Outbox;
use self::pacing::Pacing;
use self::shared::{Names, Shared};
use self::upstream::Upstreams;
pub use self::upstream::{Dialer, HttpDialer};
use crate::config::{Credentials, Origin, Secret, Tokens};
use crate::web::{Connections, Routes, Server};

/// What a relay needs to know, whatever machine it is on.
pub struct RelayConfig {
    /// Admits callers.
    pub token: Option<Secret>,
    /// Is sent to the cluster.
    pub upstream_token: Option<Secret>,
    /// Those whose pages may call.
    pub origins: Vec<Origin>,
    /// The most bytes that the outbox may take.
    pub capacity: u64,
    /// How long the cluster remembers keys, until it has said so itself.
    pub idempotency_ttl: Duration,
    /// What to do about fields that look like credentials.
    pub fields: FieldRules,
}

impl Default for RelayConfig {
    fn default() -> Self {
        Self {
            token: None,
            upstream_token: None,
            origins: Vec::new(),
            capacity: 256 << 20,
            idempotency_ttl: onelane_actors::policy::Limits::default().idempotency_ttl,
            fields: FieldRules::default(),
        }
    }
}

/// A running relay, whether on a real machine or a simulated one.
pub struct Relay {
    server: Server,
    _background: AbortOnDropHandle<()>,
}

impl Relay {
    /// Reads the outbox, and begins to send what is in it.
    pub async fn start(
        config: RelayConfig,
        folder: Arc<dyn Folder>,
        dialer: Arc<dyn Dialer>,
        clock: Arc<dyn Clock>,
    ) -> Result<Self> {
        let shared = Arc::new(Shared {
            upstreams: Upstreams::new(
                dialer,
                config.upstream_token.as_ref(),
                config.idempotency_ttl,
            )?,
            outbox: Outbox::open(folder, clock.clone(), config.capacity).await?,
            replay: Pacing::default(),
            names: Names::default(),
            listings: Listings::default(),
            metrics: Metrics::new(),
            fields: config.fields,
            importing: Default::default(),
        });
        let routes = Routes {
            unscoped: admin::routes()
                .fallback(proxy::serve)
                .with_state(shared.clone()),
            scoped: axum::Router::new()
                .fallback(proxy::serve)
                .with_state(shared.clone()),
        };
        let background = async move {
            tokio::join!(
                shared.upstreams.keep_probing(),
                shared.replay_for_ever(),
                shared.outbox.keep_pruned()
            );
        };
        Ok(Self {
            server: Server::new(
                routes,
                &Credentials {
                    tokens: Tokens {
                        full: config.token,
                        read: None,
                        issuer: config.upstream_token,
                    },
                    origins: config.origins,
                    ..Credentials::default()
                },
                Connections::new(None),
                clock,
            ),
            _background: AbortOnDropHandle::new(tokio::spawn(background)),
        })
    }

    /// Returns a function that serves HTTP on a connection, in a task of its own.
    pub fn acceptor<C>(&self) -> impl Fn(C) + Send + use<C>
    where
        C: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let server = self.server.clone();
        move |connection| server.serve(connection)
    }

    /// Lets answers in progress finish, for a moment. What is being sent is sent again next time.
    pub async fn shut_down(self) {
        self.server.close().await;
    }
}
