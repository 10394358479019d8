//! Copies of sessions on other nodes, and the right to run a session here.
//!
//! A node ships every commit to its followers once it has synced it, so a copy never holds what its
//! owner could lose in a crash. All of a node's sessions share its followers.
//!
//! On the owner:
//! - `custody` is the storage that session actors see; it says whose a session is.
//! - `quorum` decides when a commit counts as stored, and keeps the lease of failover sessions.
//! - `shipper` chooses followers, and `link` feeds one.
//! - `reconcile` brings another node's copies up to date from the store.
//! - `copy_set` changes the agreed followers of failover sessions.
//!
//! On a follower:
//! - `shelf` takes patches and images, grants leases, and is fenced.
//! - `janitor` drops the copies that nobody needs.

mod copy_set;
mod custody;
mod janitor;
mod link;
mod quorum;
mod reconcile;
mod shelf;
mod shipper;

use std::time::Duration;

use onelane_actors::id::{NodeName, SessionId};
use onelane_actors::records::{Head, Version};
use serde::{Deserialize, Serialize};

pub use self::custody::{Custody, Stage};
pub use self::janitor::Verdict;
pub use self::reconcile::Courier;
pub use self::shelf::Inventory;
use crate::cluster::peers::Peers;
use crate::directory::Stamp;
use crate::store::Write;

/// How long a follower's grant lets an owner run its failover sessions, from when it asked.
pub const LEASE: Duration = Duration::from_secs(2);

/// Who is writing to a follower.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sender {
    name: NodeName,
    instance: u64,
    term: Stamp,
}

impl Sender {
    fn of(peers: &Peers) -> Self {
        Self {
            name: peers.name.clone(),
            instance: peers.instance,
            term: peers.roster().term_of(&peers.name),
        }
    }
}

/// One commit. Without writes, it only asks what the follower holds.
#[derive(Serialize, Deserialize)]
pub struct Patch {
    id: SessionId,
    /// It applies to this version and no other.
    base: Option<Version>,
    to: Version,
    writes: Vec<Write>,
}

impl Patch {
    fn size(&self) -> u64 {
        64 + self.writes.iter().map(Write::size).sum::<u64>()
    }
}

/// What a node has of a session.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Holding {
    pub version: Version,
    pub deleted: bool,
    pub fails_over: bool,
}

impl From<&Head> for Holding {
    fn from(head: &Head) -> Self {
        Self {
            version: head.version(),
            deleted: head.deleted,
            fails_over: head.fails_over(),
        }
    }
}

/// A request that opens a channel.
#[derive(Serialize, Deserialize)]
pub enum Opening {
    /// Batches of patches follow. Each is answered with the versions then held.
    Follow(Sender),
    /// The parts of an image follow, for a node that holds `held`. It answers with what it then holds.
    Image {
        from: Sender,
        id: SessionId,
        held: Option<Version>,
        whole: bool,
    },
}

#[derive(Serialize, Deserialize)]
pub enum Call {
    /// Grant me the lease. Answered with `()`.
    Heartbeat(Sender),
    /// How long is it since you granted this node the lease?
    Silence(NodeName),
    /// What do you hold of these? With `keep`, I may count on it.
    Holdings { ids: Vec<SessionId>, keep: bool },
    /// Once you know of this estate, which stops its node's writes, what do you hold of it?
    Fence(NodeName, Stamp),
    /// Bring this node's copies of these up to date from yours.
    SendTo(NodeName, Vec<SessionId>),
    /// This node holds copies of these sessions of yours. Are they wanted?
    Audit(NodeName, Vec<SessionId>),
}
