//! Puts a node together from its configuration and its environment, and takes it apart again.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use onelane_actors::id::IdSource;
use onelane_actors::runtime::{Sessions, Setup};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::{Semaphore, mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::budget::Budget;
use crate::cluster::admission;
use crate::cluster::gossip::{self, Gossip};
use crate::cluster::listener::Listener;
use crate::cluster::membership::{Member, Membership, Profile};
use crate::cluster::peers::Peers;
use crate::cluster::placement::Rotation;
use crate::cluster::router::Router;
use crate::cluster::seeds::Seeds;
use crate::cluster::transport::Transport;
use crate::config::{Credentials, NodeConfig};
use crate::directory::{Directory, tables};
use crate::environment::Environment;
use crate::handlers::{Catalog, Handlers};
use crate::http::Server;
use crate::metrics::NodeMetrics;
use crate::replication::{Courier, Custody};
use crate::service::Service;
use crate::store::Store;

const GENERATION_RECORD: &str = "generation";
const EVENT_READS: usize = 3;
const GOSSIP_INBOX: usize = 256;
/// What a shutdown allows, beyond its grace period, for stopping attempts and storing their ends.
const STOP_ALLOWANCE: Duration = Duration::from_secs(10);

/// A running node, whether on a real machine or a simulated one.
pub struct Core {
    router: Arc<Router>,
    gossip: Arc<Gossip>,
    server: Server,
    grace: Duration,
    tasks: JoinSet<()>,
}

impl Core {
    /// Joins the cluster and resumes unfinished work. `http` is the address to tell peers of.
    pub async fn start(
        config: NodeConfig,
        environment: Environment,
        handlers: Handlers,
        http: Option<SocketAddr>,
    ) -> Result<Self> {
        let clock = environment.clock.clone();
        let address = advertised_address(&config, &environment).await?;
        let store = Store::start(environment.engine, config.limits.min_free_disk);
        let catalog = Catalog::new(&handlers);
        let profile = Profile {
            instance: environment.instance,
            http,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            handlers: catalog.names().map(str::to_owned).collect(),
            failover_handlers: catalog.failover_names().map(str::to_owned).collect(),
            seeded: !config.seeds.is_empty(),
            ..Profile::default()
        };
        let me = Member {
            address,
            generation: next_generation(&store, clock.now().0).await?,
            profile: Arc::new(profile.clone()),
            alive: true,
            last_seen: clock.now(),
        };
        store.finish_installs().await?;
        let mut members = gossip::remembered(&store)?;
        members.insert(config.name.clone(), me);
        let peers = Arc::new(Peers {
            name: config.name.clone(),
            instance: environment.instance,
            transport: Arc::new(Transport::new(
                environment.socket,
                config.credentials.secret.as_ref(),
                &config.name,
            )?),
            membership: Membership::new(members),
            roster: watch::Sender::new(Arc::new(store.read(tables::roster)?)),
            profile: watch::Sender::new(profile),
            changes: Default::default(),
            metrics: NodeMetrics::new(store.sync_times()),
        });
        let directory = Arc::new(Directory::open(peers.clone(), store.clone())?);
        let courier = Courier {
            peers: peers.clone(),
            store: store.clone(),
        };
        let custody = Arc::new(Custody::new(courier, directory.clone(), config.copies));
        let sessions = Sessions::start(Setup {
            storage: custody.clone(),
            workspaces: environment.files.clone(),
            clock: clock.clone(),
            handlers: handlers.into_runners(&peers.metrics),
            limits: config.limits.session.clone(),
        });
        let budget = || Budget::new(config.limits.body_memory / 3);
        let router = Arc::new(Router {
            peers: peers.clone(),
            directory,
            ids: IdSource::default(),
            rotation: Rotation::load(&store)?,
            drain_obstacle: Default::default(),
            tallies: Default::default(),
            admitted: CancellationToken::new(),
            service: Service {
                name: config.name.clone(),
                sessions: sessions.await,
                store: store.clone(),
                custody,
                uploads: Default::default(),
                files: environment.files,
                clock: environment.clock,
                catalog,
                limits: config.limits.clone(),
                outgoing: budget(),
                event_reads: Semaphore::new(EVENT_READS),
                stopping: CancellationToken::new(),
            },
        });

        let mut tasks = JoinSet::new();
        let (to_gossip, inbox) = mpsc::channel(GOSSIP_INBOX);
        let listener = Listener {
            router: router.clone(),
            gossip: to_gossip,
            budget: budget(),
        };
        tasks.spawn(listener.run());
        let seeds = Seeds {
            names: config.seeds.clone(),
            resolver: environment.resolver,
            own: address,
        };
        if let Err(refusal) = admission::check(&peers, &store, &seeds).await {
            peers.transport.close().await;
            store.close().await;
            return Err(refusal);
        }
        router.service.custody.shipper.arrange();
        router.resume_departures()?;
        router.admitted.cancel();
        let gossip = Arc::new(Gossip::start(peers, seeds.clone(), store, clock, inbox).await?);
        let server = Server::new(router.clone(), &config, budget());
        let (watched, health) = (gossip.clone(), server.health());
        tasks.spawn(async move { health.fail(format!("{:#}", watched.run().await)) });
        let (watched, health) = (router.clone(), server.health());
        tasks.spawn(
            async move { health.fail(format!("{:#}", vital_duties(&watched, &seeds).await)) },
        );
        start_chores(&router, &mut tasks);
        Ok(Self {
            router,
            gossip,
            server,
            grace: config.shutdown_grace,
            tasks,
        })
    }

    /// The address at which peers reach this node.
    pub fn peer_address(&self) -> SocketAddr {
        self.router.peers.me().address
    }

    /// Returns a function that serves HTTP on a connection, in a task of its own.
    pub fn acceptor<C>(&self) -> impl Fn(C) + Send + use<C>
    where
        C: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let server = self.server.clone();
        move |connection| server.serve(connection)
    }

    /// Takes up other secrets, tokens and certificate, without a pause.
    pub fn set_credentials(&self, credentials: &Credentials) -> Result<()> {
        self.router
            .peers
            .transport
            .set_secret(credentials.secret.as_ref())?;
        self.server.set_credentials(credentials);
        Ok(())
    }

    /// Resolves if the node can no longer do its job.
    pub async fn failed(&self) -> anyhow::Error {
        anyhow!(self.server.health().failure().await)
    }

    /// Stops taking work, gives running attempts the grace period, and stops. A node that has
    /// failed gives none, and neither does one for which `hurry` resolves.
    pub async fn shut_down(mut self, hurry: impl Future<Output = ()>) {
        let service = &self.router.service;
        let grace_over = async {
            tokio::select! {
                () = tokio::time::sleep(self.grace) => {}
                () = hurry => {}
                _ = self.failed() => {}
            }
        };
        service.sessions.close();
        self.router
            .peers
            .amend_profile(|profile| profile.draining = true);
        tokio::select! {
            () = service.sessions.quiet() => {}
            () = grace_over => {}
        }
        service.sessions.interrupt();
        if timeout(STOP_ALLOWANCE, service.sessions.quiet())
            .await
            .is_err()
        {
            tracing::warn!("the end of some attempts could not be stored; they count as crashed");
        }
        service.stopping.cancel();
        self.server.close().await;
        self.tasks.shutdown().await;
        self.gossip.stop();
        let _ = timeout(STOP_ALLOWANCE, self.router.directory.stop()).await;
        self.router.peers.transport.close().await;
        let _ = timeout(STOP_ALLOWANCE, service.store.close()).await;
    }
}

/// Returns, with the reason, only if the node must stop.
async fn vital_duties(router: &Router, seeds: &Seeds) -> anyhow::Error {
    let store = &router.service.store;
    tokio::select! {
        biased;
        error = store.failed() => anyhow!("the store has stopped: {error}"),
        error = admission::await_removal(&router.peers, store) => error,
        error = router.directory.keep_seated(seeds) => error,
    }
}

/// What a node does for as long as it runs, without being asked.
fn start_chores(router: &Arc<Router>, tasks: &mut JoinSet<()>) {
    type Chore = fn(&Arc<Router>) -> BoxFuture<'_, ()>;
    let chores: [Chore; _] = [
        |router| router.service.follow_custody().boxed(),
        |router| router.service.keep_tidy().boxed(),
        |router| router.directory.manage_voters().boxed(),
        |router| router.service.custody.shipper.run().boxed(),
        |router| {
            router
                .service
                .custody
                .shipper
                .keep_copy_set(&router.directory)
                .boxed()
        },
        |router| {
            router
                .service
                .custody
                .keep_shelf_tidy(&*router.service.files)
                .boxed()
        },
        |router| router.service.custody.shelf.keep_pulse().boxed(),
        |router| router.watch_owners().boxed(),
        |router| router.watch_estates().boxed(),
        |router| router.inherit().boxed(),
        |router| router.keep_drained().boxed(),
    ];
    for chore in chores {
        let router = router.clone();
        tasks.spawn(async move { chore(&router).await });
    }
}

async fn advertised_address(config: &NodeConfig, environment: &Environment) -> Result<SocketAddr> {
    let bound = environment.socket.local_addr()?;
    let Some(advertise) = &config.advertise else {
        return Ok(bound);
    };
    let found = environment.resolver.resolve(advertise).await;
    let found = found.with_context(|| format!("cannot resolve --advertise {advertise}"))?;
    let usable = |a: &SocketAddr| a.is_ipv4() == bound.is_ipv4() && !a.ip().is_unspecified();
    found.into_iter().find(usable).with_context(|| {
        format!("--advertise {advertise} has no address at which peers could reach {bound}")
    })
}

/// Higher than any that this node has had, even if the clock has been set back.
async fn next_generation(store: &Store, now: u64) -> Result<u64> {
    let last: Option<u64> = store.read(|reader| reader.node_record(GENERATION_RECORD))?;
    let generation = last.map_or(now, |last| now.max(last + 1));
    // With a full disk the node must start all the same, to serve reads.
    let stored = store.set_node_record(GENERATION_RECORD, &generation);
    if let Ok(outcome) = timeout(Duration::from_secs(1), stored).await {
        outcome.context("cannot write to the store")?;
    }
    Ok(generation)
}
