//! Builds a node's parts from the bottom layer up, and hands each the ones that it uses.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use onelane_actors::runtime::{Sessions, Setup};
use onelane_actors::units::Clock;
use onelane_checkpoints::Objects;
use onelane_checkpoints::fs::Folder;
use tokio_util::sync::CancellationToken;

use super::chores::Chores;
use crate::agenda::{Postman, Ticker};
use crate::api::{self, Api, Scraper};
use crate::backup::Archiver;
use crate::config::NodeConfig;
use crate::directory::{Directory, Upgrader};
use crate::durable::{Foreman, Viewer, Workshop, rules_of};
use crate::handlers::Handlers;
use crate::membership::{Floor, Peers};
use crate::metrics::NodeMetrics;
use crate::ownership::{Arbiter, Balancer, Drainer, Fencer, Heir, Lender, Lookout, Mover, Remover};
use crate::repair::{PackKeeper, Repairer, Scrubber};
use crate::replication::{
    Courier, Custody, Desk, Janitor, Shelf, Shipper, Spreader, Stock, Witnesses,
};
use crate::routing::{Creator, Delivery, Dispatcher, Lister, Placer, Rotation, Router, StaleReads};
use crate::service::{Catalog, Reporter, Service, Upkeep, Uploads};
use crate::store::{DataMark, Repair, Store};
use crate::web::{Connections, Health, Server};
use crate::workspace::Files;

/// Any more are found in the store.
const REMINDERS: usize = 4096;

/// What the parts stand on.
pub struct Ground {
    pub peers: Arc<Peers>,
    pub store: Store,
    pub mark: Arc<dyn DataMark>,
    pub floor: Arc<Floor>,
    pub files: Arc<dyn Files>,
    pub objects: Objects,
    pub workspaces: Arc<dyn Folder>,
    pub clock: Arc<dyn Clock>,
    pub catalog: Arc<Catalog>,
    pub health: Health,
    /// Cancelled once this node's name has been checked.
    pub admitted: CancellationToken,
    /// Cancelled at the end of a shutdown.
    pub stopping: CancellationToken,
}

/// The parts that have to be started or stopped. They hold all the others.
pub struct Parts {
    pub directory: Arc<Directory>,
    pub sessions: Sessions,
    pub dispatcher: Arc<Dispatcher>,
    pub server: Server,
    pub chores: Chores,
    pub witnesses: Arc<Witnesses>,
    pub repairer: Arc<Repairer>,
    pub scrubber: Arc<Scrubber>,
    pub lender: Arc<Lender>,
}

impl Parts {
    pub async fn assemble(config: &NodeConfig, ground: Ground, handlers: Handlers) -> Result<Self> {
        let Ground {
            peers,
            store,
            mark,
            floor,
            files,
            objects,
            workspaces,
            clock,
            catalog,
            health,
            admitted,
            stopping,
        } = ground;
        let (name, limits) = (&config.name, &config.limits);
        let idempotency_ttl = limits.session.idempotency_ttl;
        let metrics = Arc::new(NodeMetrics::new(store.sync_times()));
        let directory = Arc::new(Directory::open(peers.clone(), store.clone())?);
        let upgrader = Upgrader::builder()
            .peers(peers.clone())
            .directory(directory.clone())
            .floor(floor)
            .build();

        // Replication
        let witnesses = Arc::new(
            Witnesses::builder()
                .peers(peers.clone())
                .store(store.clone())
                .build(),
        );
        let stock = Arc::new(
            Stock::builder()
                .peers(peers.clone())
                .store(store.clone())
                .objects(objects.clone())
                .build(),
        );
        let courier = Courier::builder()
            .stock(stock.clone())
            .peers(peers.clone())
            .store(store.clone())
            .build();
        let shelf = Arc::new(
            Shelf::builder()
                .stock(stock.clone())
                .witnesses(witnesses.clone())
                .peers(peers.clone())
                .store(store.clone())
                .directory(directory.clone())
                .build(),
        );
        let shipper = Arc::new(
            Shipper::builder()
                .witnesses(witnesses.clone())
                .peers(peers.clone())
                .store(store.clone())
                .courier(courier.clone())
                .metrics(metrics.clone())
                .copies(config.copies)
                .replace_after(config.replace_after)
                .build(),
        );
        let custody = Arc::new(
            Custody::builder()
                .needs_enrolment(store.read(Repair::read)?.is_some())
                .witnesses(witnesses.clone())
                .peers(peers.clone())
                .store(store.clone())
                .directory(directory.clone())
                .shipper(shipper.clone())
                .shelf(shelf.clone())
                .metrics(metrics.clone())
                .build(),
        );
        let janitor = Arc::new(
            Janitor::builder()
                .witnesses(witnesses.clone())
                .peers(peers.clone())
                .store(store.clone())
                .directory(directory.clone())
                .files(files.clone())
                .custody(custody.clone())
                .shipper(shipper.clone())
                .shelf(shelf.clone())
                .build(),
        );
        let desk = Arc::new(
            Desk::builder()
                .stock(stock.clone())
                .peers(peers.clone())
                .shelf(shelf.clone())
                .courier(courier.clone())
                .janitor(janitor.clone())
                .build(),
        );

        // Durable workspaces
        let spreader = Spreader::builder()
            .peers(peers.clone())
            .stock(stock.clone())
            .shipper(shipper.clone())
            .courier(courier.clone())
            .build();
        let mut rules = BTreeMap::new();
        for (handler, policy) in handlers.policies() {
            let own =
                rules_of(&policy).map_err(|cause| anyhow!("the handler {handler}: {cause}"))?;
            rules.insert(handler, (policy.workspace, Arc::new(own)));
        }
        let workshop = Arc::new(
            Workshop::builder()
                .peers(peers.clone())
                .store(store.clone())
                .stock(stock.clone())
                .spreader(spreader)
                .metrics(metrics.clone())
                .parent(workspaces)
                .handlers(rules)
                .build(),
        );
        let viewer = Viewer::builder()
            .store(store.clone())
            .stock(stock.clone())
            .build();

        // Service
        let (remind, reminders) = tokio::sync::mpsc::channel(REMINDERS);
        let receivers = handlers.receivers();
        let sessions = Sessions::start(Setup {
            storage: custody.clone(),
            workspaces: files.clone(),
            durability: Some(Arc::new(Foreman(workshop.clone()))),
            clock: clock.clone(),
            handlers: handlers.into_runners(&metrics),
            limits: limits.session.clone(),
            reminders: remind,
        })
        .await;
        let uploads = Arc::new(Uploads::default());
        let service = Arc::new(
            Service::builder()
                .workshop(workshop.clone())
                .viewer(viewer)
                .peers(peers.clone())
                .sessions(sessions.clone())
                .store(store.clone())
                .custody(custody.clone())
                .shipper(shipper.clone())
                .uploads(uploads.clone())
                .files(files.clone())
                .clock(clock.clone())
                .catalog(catalog.clone())
                .limits(limits.clone())
                .stopping(stopping.clone())
                .outgoing(limits.body_budget())
                .build(),
        );
        let reporter = Arc::new(
            Reporter::builder()
                .peers(peers.clone())
                .store(store.clone())
                .shipper(shipper.clone())
                .clock(clock.clone())
                .metrics(metrics.clone())
                .build(),
        );
        let upkeep = Arc::new(
            Upkeep::builder()
                .peers(peers.clone())
                .sessions(sessions.clone())
                .store(store.clone())
                .directory(directory.clone())
                .shipper(shipper.clone())
                .uploads(uploads.clone())
                .clock(clock.clone())
                .idempotency_ttl(idempotency_ttl)
                .build(),
        );

        // Ownership, backup and repair
        let repairer = Arc::new(
            Repairer::builder()
                .mark(mark.clone())
                .peers(peers.clone())
                .store(store.clone())
                .witnesses(witnesses.clone())
                .build(),
        );
        let packs = Arc::new(
            PackKeeper::builder()
                .peers(peers.clone())
                .store(store.clone())
                .stock(stock.clone())
                .metrics(metrics.clone())
                .every(config.collect_every)
                .build(),
        );
        let scrubber = Arc::new(
            Scrubber::builder()
                .packs(packs.clone())
                .peers(peers.clone())
                .store(store.clone())
                .mark(mark.clone())
                .clock(clock.clone())
                .copies(config.copies)
                .every(config.scrub_every)
                .build(),
        );
        let arbiter = Arbiter::builder()
            .peers(peers.clone())
            .store(store.clone())
            .desk(desk.clone())
            .build();
        let mover = Arc::new(
            Mover::builder()
                .peers(peers.clone())
                .directory(directory.clone())
                .store(store.clone())
                .files(files.clone())
                .sessions(sessions.clone())
                .service(service.clone())
                .shelf(shelf.clone())
                .courier(courier.clone())
                .stopping(stopping.clone())
                .uploads(uploads)
                .custody(custody.clone())
                .build(),
        );
        let drainer = Arc::new(
            Drainer::builder()
                .peers(peers.clone())
                .directory(directory.clone())
                .store(store.clone())
                .service(service.clone())
                .mover(mover.clone())
                .stopping(stopping.clone())
                .build(),
        );
        let lender = Arc::new(
            Lender::builder()
                .custody(custody.clone())
                .peers(peers.clone())
                .directory(directory.clone())
                .store(store.clone())
                .sessions(sessions.clone())
                .service(service.clone())
                .shipper(shipper.clone())
                .mover(mover.clone())
                .build(),
        );
        let balancer = Arc::new(
            Balancer::builder()
                .peers(peers.clone())
                .directory(directory.clone())
                .store(store.clone())
                .service(service.clone())
                .mover(mover.clone())
                .build(),
        );
        let fencer = Fencer::builder()
            .peers(peers.clone())
            .directory(directory.clone())
            .desk(desk.clone())
            .build();
        let lookout = Arc::new(
            Lookout::builder()
                .peers(peers.clone())
                .directory(directory.clone())
                .store(store.clone())
                .shelf(shelf.clone())
                .desk(desk.clone())
                .build(),
        );
        let heir = Arc::new(
            Heir::builder()
                .arbiter(arbiter)
                .peers(peers.clone())
                .directory(directory.clone())
                .store(store.clone())
                .files(files.clone())
                .shelf(shelf.clone())
                .fencer(fencer)
                .clock(clock.clone())
                .courier(courier)
                .build(),
        );
        let remover = Remover::builder()
            .peers(peers.clone())
            .directory(directory.clone())
            .build();
        let archiver = Arc::new(
            Archiver::builder()
                .stock(stock.clone())
                .mark(mark)
                .peers(peers.clone())
                .store(store.clone())
                .sessions(sessions.clone())
                .clock(clock.clone())
                .files(files)
                .build(),
        );

        // Routing
        let dispatcher = Arc::new(
            Dispatcher::builder()
                .balancer(balancer.clone())
                .store(store.clone())
                .peers(peers.clone())
                .service(service.clone())
                .directory(directory.clone())
                .shelf(shelf.clone())
                .mover(mover.clone())
                .drainer(drainer.clone())
                .reporter(reporter.clone())
                .desk(desk)
                .admitted(admitted)
                .build(),
        );
        let delivery = Arc::new(
            Delivery::builder()
                .peers(peers.clone())
                .dispatcher(dispatcher.clone())
                .metrics(metrics.clone())
                .build(),
        );
        let stale = Arc::new(
            StaleReads::builder()
                .peers(peers.clone())
                .delivery(delivery.clone())
                .build(),
        );
        let router = Arc::new(
            Router::builder()
                .store(store.clone())
                .peers(peers.clone())
                .directory(directory.clone())
                .delivery(delivery.clone())
                .stale(stale.clone())
                .build(),
        );
        let lister = Lister::builder()
            .peers(peers.clone())
            .stale(stale.clone())
            .delivery(delivery)
            .build();
        let placer = Placer::builder()
            .peers(peers.clone())
            .store(store.clone())
            .catalog(catalog)
            .service(service.clone())
            .rotation(Rotation::load(&store)?)
            .build();
        let creator = Arc::new(
            Creator::builder()
                .peers(peers.clone())
                .directory(directory.clone())
                .router(router.clone())
                .clock(clock.clone())
                .stale(stale)
                .placer(placer)
                .idempotency_ttl(idempotency_ttl)
                .build(),
        );

        // Agenda
        let callbacks = receivers.keys().cloned().collect();
        let postman = Postman::builder()
            .sessions(sessions.clone())
            .service(service)
            .store(store.clone())
            .directory(directory.clone())
            .router(router.clone())
            .creator(creator.clone())
            .receivers(receivers)
            .budget(limits.body_budget())
            .build();
        let ticker = Ticker::builder()
            .store(store.clone())
            .custody(custody)
            .clock(clock.clone())
            .postman(postman)
            .reminders(reminders)
            .stopping(stopping.clone())
            .build();

        // API
        let connections = Connections::new(config.max_connections);
        let scraper = Scraper::builder()
            .objects(objects)
            .scrubber(scrubber.clone())
            .peers(peers.clone())
            .metrics(metrics.clone())
            .shipper(shipper.clone())
            .directory(directory.clone())
            .sessions(sessions.clone())
            .connections(connections.clone())
            .reporter(reporter)
            .store(store.clone())
            .build();
        let api = Api::builder()
            .callbacks(callbacks)
            .balancer(balancer.clone())
            .scrubber(scrubber.clone())
            .stopping(stopping.clone())
            .drainer(drainer.clone())
            .directory(directory.clone())
            .limits(limits.clone())
            .router(router)
            .creator(creator)
            .lister(lister)
            .remover(remover)
            .archiver(archiver)
            .scraper(scraper)
            .peers(peers)
            .clock(clock.clone())
            .metrics(metrics.clone())
            .health(health)
            .store(store)
            .budget(limits.body_budget())
            .build();
        let server = Server::new(api::routes(api), &config.credentials, connections, clock);

        Ok(Self {
            server: server.of_node(name, metrics.http_answers.clone()),
            chores: Chores {
                ticker,
                directory: directory.clone(),
                witnesses: witnesses.clone(),
                upgrader,
                balancer,
                lender: lender.clone(),
                repairer: repairer.clone(),
                shipper,
                shelf,
                janitor,
                upkeep,
                mover,
                drainer,
                lookout,
                heir,
                workshop,
                packs,
            },
            directory,
            sessions,
            dispatcher,
            witnesses,
            repairer,
            scrubber,
            lender,
        })
    }
}
