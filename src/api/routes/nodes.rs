//! The cluster, and the node itself.

use super::common::{KEY_TTL, PREFER};
use crate::api::route::Route;
use crate::api::scoping::Rule;
use crate::api::{cluster, messages, nodes, probes, rebalance, verify};
use crate::error::Code::{self, *};
use crate::web::page;

const CHANGING_NODE: &[Code] = &[NotFound, Conflict, OwnerUnavailable, DirectoryUnavailable];
const REBALANCING: &[Code] = &[UpgradePending, OwnerUnavailable, DirectoryUnavailable];

pub fn of_cluster() -> Vec<Route> {
    let draining = |route: Route| {
        route
            .query::<messages::WaitQuery>()
            .headers(&[PREFER])
            .errors(CHANGING_NODE)
    };
    vec![
        Route::new(
            "GET /cluster/nodes",
            nodes::list,
            "listNodes",
            "List the nodes, as this one sees them",
        )
        .rule(Rule::Unscoped)
        .gives::<nodes::Nodes>(200, "One row for each name."),
        Route::new(
            "GET /cluster/status",
            nodes::status,
            "getClusterStatus",
            "Ask every node for its load, and whom it sees",
        )
        .rule(Rule::Unscoped)
        .gives::<nodes::ClusterStatus>(200, "What the status page shows."),
        Route::new(
            "GET /cluster/level",
            nodes::level,
            "getLevel",
            "Say whether an upgrade to this node's release is complete",
        )
        .rule(Rule::Unscoped)
        .query::<messages::WaitQuery>()
        .headers(&[PREFER])
        .gives::<nodes::ClusterLevel>(200, "It is.")
        .errors(&[UpgradePending]),
        draining(
            Route::new(
                "POST /cluster/nodes/{node}/drain",
                nodes::drain,
                "drainNode",
                "Move everything off a node",
            )
            .rule(Rule::Unscoped),
        )
        .gives::<nodes::Drain>(202, "The drain is under way.")
        .gives::<nodes::Drain>(200, "The node is empty."),
        draining(
            Route::new(
                "GET /cluster/nodes/{node}/drain",
                nodes::drain_progress,
                "getDrain",
                "Show how far a drain has come",
            )
            .rule(Rule::Unscoped),
        )
        .gives::<nodes::Drain>(200, "Its progress."),
        Route::new(
            "DELETE /cluster/nodes/{node}/drain",
            nodes::cancel_drain,
            "cancelDrain",
            "Have a node take sessions again",
        )
        .rule(Rule::Unscoped)
        .gives_nothing("It does.")
        .errors(CHANGING_NODE),
        Route::new(
            "GET /cluster/nodes/{node}/stop",
            nodes::stop_safety,
            "getStopSafety",
            "Say whether it is safe to stop a node",
        )
        .rule(Rule::Unscoped)
        .query::<messages::WaitQuery>()
        .headers(&[PREFER])
        .gives::<nodes::StopSafety>(200, "Whether it is, once it is or the wait is over.")
        .errors(&[NotFound]),
        Route::new(
            "POST /cluster/rebalance",
            rebalance::start,
            "rebalance",
            "Move idle sessions until the nodes are even",
        )
        .rule(Rule::Unscoped)
        .query::<rebalance::StartQuery>()
        .headers(&[PREFER])
        .gives::<rebalance::Rebalance>(202, "It is under way.")
        .gives::<rebalance::Rebalance>(200, "It is over, or this is only its plan.")
        .errors(REBALANCING),
        Route::new(
            "GET /cluster/rebalance",
            rebalance::show,
            "getRebalance",
            "Show how far a rebalance has come",
        )
        .rule(Rule::Unscoped)
        .query::<messages::WaitQuery>()
        .headers(&[PREFER])
        .gives::<rebalance::Rebalance>(200, "Its progress.")
        .errors(REBALANCING),
        Route::new(
            "DELETE /cluster/rebalance",
            rebalance::cancel,
            "cancelRebalance",
            "Stop a rebalance",
        )
        .rule(Rule::Unscoped)
        .gives_nothing("No more moves begin.")
        .errors(REBALANCING),
        Route::new(
            "GET /cluster/nodes/{node}/removal",
            nodes::removal_risks,
            "getRemovalRisks",
            "Say what a forced removal of a node may lose",
        )
        .rule(Rule::Unscoped)
        .gives::<nodes::RemovalRisks>(200, "As this node sees it now.")
        .errors(&[NotFound]),
        Route::new(
            "DELETE /cluster/nodes/{node}",
            nodes::remove,
            "removeNode",
            "Remove a drained node or, by force, a dead one",
        )
        .rule(Rule::Unscoped)
        .query::<nodes::RemoveQuery>()
        .gives_nothing("It is removed, and its sessions have their new owners.")
        .gives::<nodes::UnfinishedRemoval>(
            202,
            "It is removed, and its sessions are still being taken over.",
        )
        .errors(CHANGING_NODE),
    ]
}

pub fn of_node() -> Vec<Route> {
    let verifying = |route: Route| {
        route
            .query::<messages::WaitQuery>()
            .headers(&[PREFER])
            .gives::<verify::Verification>(200, "What it has found.")
            .gives::<verify::Verification>(202, "It is running.")
    };
    vec![
        Route::new("GET /", page::serve, "getStatusPage", "The status page")
            .rule(Rule::Open)
            .gives_bytes(200, "The page.", "text/html"),
        Route::new(
            "GET /health",
            probes::health,
            "getHealth",
            "Say whether this node takes work",
        )
        .rule(Rule::Open)
        .gives_headers(&[KEY_TTL])
        .gives::<probes::Healthy<'_>>(200, "It does.")
        .errors(&[Unhealthy]),
        Route::new(
            "GET /live",
            probes::live,
            "getLiveness",
            "Say whether this process can make progress",
        )
        .rule(Rule::Open)
        .gives::<probes::Healthy<'_>>(200, "It can, even if it takes no work.")
        .errors(&[Unhealthy]),
        Route::new(
            "GET /metrics",
            cluster::metrics,
            "getMetrics",
            "This node's metrics",
        )
        .rule(Rule::Unscoped)
        .gives_bytes(200, "Prometheus text.", "text/plain"),
        Route::new(
            "GET /admin/backup",
            cluster::backup,
            "getBackup",
            "Archive this node's sessions and workspaces",
        )
        .rule(Rule::Unscoped)
        .gives_bytes(
            200,
            "The archive. The connection breaks if it cannot be completed.",
            "application/x-tar",
        )
        .gives_headers(&[("Content-Disposition", "`attachment`, with the node's name.")])
        .errors(&[OwnerUnavailable]),
        verifying(
            Route::new(
                "POST /admin/verify",
                verify::start,
                "verify",
                "Read all that this node stores, for damage",
            )
            .rule(Rule::Unscoped),
        ),
        verifying(
            Route::new(
                "GET /admin/verify",
                verify::show,
                "getVerification",
                "Show what the last such reading found",
            )
            .rule(Rule::Unscoped),
        ),
    ]
}
