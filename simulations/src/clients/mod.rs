//! The users of a simulated cluster. They know only its HTTP API.
//!
//! `actions` is what they do while faults strike, and `operator` what is done to nodes;
//! `audit` is how they look at the end.

mod actions;
mod audit;
mod documents;
mod http;
mod operator;
mod reads;
mod relayed;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use rand::seq::IndexedRandom;
use tokio::time::sleep;

pub use self::actions::Action;
use self::http::Call;
use crate::history::Seen;
use crate::machine::RelayHost;
use crate::plan::CALM_FROM;
use crate::world::World;

const WATCH_EVERY: Duration = Duration::from_millis(250);

/// What the clients of one run know between them.
struct Clients {
    world: Arc<World>,
    /// The sessions in use.
    sessions: RefCell<Vec<String>>,
    /// Every session and job that was ever heard of.
    known: RefCell<BTreeSet<String>>,
    /// The sessions and seqs of accepted messages.
    messages: RefCell<Vec<(String, u64)>>,
    /// For each session, the last event that was read.
    cursors: RefCell<BTreeMap<String, u64>>,
    serial: Cell<u64>,
}

impl Clients {
    /// A word that no other request of the run has.
    fn unique(&self, prefix: &str) -> String {
        format!("{prefix}{}", self.serial.replace(self.serial.get() + 1))
    }

    fn any_node(&self) -> usize {
        rand::random_range(0..self.world.machines.len())
    }

    async fn work(&self) {
        let workload = &self.world.plan.workload;
        let weights = Vec::from_iter(&workload.weights);
        while self.world.now() < CALM_FROM {
            let drawn = weights.choose_weighted(&mut rand::rng(), |(_, weight)| **weight);
            let action = match drawn {
                Ok((action, _)) if self.sessions.borrow().len() >= workload.sessions => **action,
                _ => Action::Create,
            };
            self.perform(action).await;
            sleep(Duration::from_millis(rand::random_range(0..=workload.rest))).await;
        }
    }
}

/// Uses the cluster until the faults are over, then audits it.
pub async fn exercise(world: Arc<World>) {
    watch_membership(&world, WATCH_EVERY);
    let clients = Rc::new(Clients {
        world: world.clone(),
        sessions: RefCell::default(),
        known: RefCell::default(),
        messages: RefCell::default(),
        cursors: RefCell::default(),
        serial: Cell::new(1),
    });
    let episodes = world
        .plan
        .episodes
        .iter()
        .filter(|episode| episode.fault.needs_operator());
    let operators = join_all(episodes.map(|episode| clients.operate(episode)));
    let (relay, count) = (RelayHost::default(), world.plan.workload.relayed);
    let relayed = async {
        let write = async {
            join_all(
                (0..count).map(|number| clients.write_through(&relay, format!("relayed{number}"))),
            )
            .await;
            clients.await_empty_outbox(&relay).await;
        };
        if count > 0 {
            tokio::select! {
                () = write => {}
                () = relay.run(&world) => {}
            }
        }
    };
    tokio::join!(
        join_all((0..world.plan.workload.clients).map(|_| clients.work())),
        operators,
        relayed
    );
    clients.audit().await;
}

/// Records each change in any node's view of the members, from now on.
pub fn watch_membership(world: &Arc<World>, every: Duration) {
    for (via, machine) in world.machines.iter().enumerate() {
        let (world, observer) = (world.clone(), machine.name.clone());
        tokio::task::spawn_local(async move {
            let mut before = BTreeMap::new();
            loop {
                for (node, status) in members(&world, via).await.unwrap_or_default() {
                    if before.insert(node.clone(), status.clone()).as_ref() != Some(&status) {
                        let observer = observer.clone();
                        world.record(Seen::Membership {
                            observer,
                            node,
                            status,
                        });
                    }
                }
                sleep(every).await;
            }
        });
    }
}

/// The name and status in each row of a node's list of members.
async fn members(world: &World, via: usize) -> Option<Vec<(String, String)>> {
    #[derive(serde::Deserialize)]
    struct Nodes {
        nodes: Vec<Row>,
    }
    #[derive(serde::Deserialize)]
    struct Row {
        name: String,
        status: String,
    }
    let answer = Call::get("/cluster/nodes").unrecorded(world, via).await;
    let Nodes { nodes } = answer.parse()?;
    Some(Vec::from_iter(
        nodes.into_iter().map(|row| (row.name, row.status)),
    ))
}
