//! `onelane nodes`

use anyhow::{Result, bail, ensure};
use clap::{Args, Subcommand};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use onelane_client::{Client, Rebalance};
use onelane_platform::host::Interrupts;
use serde_json::json;

use super::remote::Remote;
use super::stderr::note;
use super::table::{printable, table};
use crate::config::Span;

#[derive(Args)]
pub struct Nodes {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Subcommand)]
enum Action {
    /// List the cluster's nodes (the default)
    List,
    /// Show the cluster's feature level; fails, and names the nodes, while an upgrade is not complete
    Level,
    /// Move everything off a node, and wait until it is empty; the drain goes on if you interrupt this
    Drain {
        node: String,
        /// Stop draining, and have the node take sessions again
        #[arg(long)]
        cancel: bool,
    },
    /// Move idle sessions until the nodes are even; Ctrl-C stops the moves
    Rebalance {
        /// Only show what would move
        #[arg(long)]
        dry_run: bool,
        /// Move pinned sessions too
        #[arg(long)]
        pinned: bool,
        /// Stop the rebalance that is running
        #[arg(long, conflicts_with_all = ["dry_run", "pinned"])]
        cancel: bool,
    },
    /// Say whether it is safe to stop a node; fails, with the reasons, if it is not
    CanStop {
        /// [default: the node that answers]
        node: Option<String>,
        /// Wait up to this long for it to become safe
        #[arg(long, value_name = "DURATION", default_value = "0s")]
        wait: Span,
    },
    /// Remove a drained node from the cluster, for good
    Remove {
        node: String,
        /// Remove a dead node that was not drained: its sessions go to their copies, without their workspaces
        #[arg(long)]
        force: bool,
    },
}

impl Nodes {
    pub async fn run(self) -> Result<()> {
        let (remote, client) = (&self.remote, &self.remote.client()?);
        match self.action.unwrap_or(Action::List) {
            Action::List => list(remote, client).await,
            Action::Level => {
                let level = client.level().await?;
                remote.print(&json!({"level": level}), |_| {
                    format!("the cluster is at feature level {level}")
                })
            }
            Action::Drain { node, cancel: true } => Ok(client.cancel_drain(&node).await?),
            Action::Drain { node, .. } => drain(remote, client, &node).await,
            Action::Rebalance { cancel: true, .. } => Ok(client.cancel_rebalance().await?),
            Action::Rebalance {
                dry_run: true,
                pinned,
                ..
            } => {
                let plan = client.plan_rebalance(pinned).await?;
                remote.print(&plan, |plan| {
                    format!("{}\n{} sessions would move", shares(plan), plan.remaining)
                })
            }
            Action::Rebalance { pinned, .. } => rebalance(remote, client, pinned).await,
            Action::CanStop { node, wait } => {
                let obstacles = client.stop_obstacles(node.as_deref(), wait.0).await?;
                let node = node.map_or("this node".to_owned(), |node| format!("node {node}"));
                if remote.json || obstacles.is_empty() {
                    remote.print(
                        &json!({"safe": obstacles.is_empty(), "obstacles": obstacles}),
                        |_| format!("it is safe to stop {node}"),
                    )?;
                }
                ensure!(
                    obstacles.is_empty(),
                    "it is not safe to stop {node}. {}",
                    printable(&obstacles.join(" "))
                );
                Ok(())
            }
            Action::Remove { node, force } => {
                // A node of the first release cannot say, and any other trouble is for the removal to report.
                if force && let Ok(risks) = client.removal_risks(&node).await {
                    risks.iter().for_each(|risk| note(printable(risk)));
                }
                while !client.remove_node(&node, force).await? {
                    note(format_args!(
                        "node {node} is removed; its sessions are taken over once each of its followers is up or removed"
                    ));
                }
                remote.print(&json!({"name": node, "removed": true}), |_| {
                    format!("node {node} is removed")
                })
            }
        }
    }
}

async fn list(remote: &Remote, client: &Client) -> Result<()> {
    let nodes = client.nodes().await?;
    remote.print(&json!({"nodes": nodes}), |_| {
        let rows = nodes.iter().cloned().map(|n| {
            let [address, directory, last_seen] =
                [n.address, n.directory, n.last_seen].map(Option::unwrap_or_default);
            [
                n.name,
                n.status,
                address,
                directory,
                last_seen,
                n.handlers.join(","),
                n.level.map(|level| level.to_string()).unwrap_or_default(),
                n.zone.unwrap_or_default(),
            ]
        });
        table(
            [
                "NAME",
                "STATUS",
                "ADDRESS",
                "DIRECTORY",
                "LAST SEEN",
                "HANDLERS",
                "LEVEL",
                "ZONE",
            ],
            rows,
        )
    })
}

async fn drain(remote: &Remote, client: &Client, node: &str) -> Result<()> {
    let mut progress = client.drain_node(node).await?;
    let mut gauge = Gauge::new(progress.remaining)?;
    while !progress.drained {
        ensure!(progress.draining, "the drain of node {node} was cancelled");
        let obstacle = printable(progress.obstacle.as_deref().unwrap_or_default());
        let line = format!("{} left on node {node}. {obstacle}", progress.remaining);
        gauge.show(progress.remaining, line, obstacle);
        progress = client.drain_progress(node).await?;
    }
    drop(gauge);
    remote.print(&progress, |_| {
        format!("node {node} is drained; `onelane nodes remove {node}` takes it out of the cluster")
    })
}

fn shares(plan: &Rebalance) -> String {
    let rows = plan.nodes.iter().map(|node| {
        [
            node.name.clone(),
            node.sessions.to_string(),
            node.planned.to_string(),
        ]
    });
    table(["NAME", "SESSIONS", "PLANNED"], rows)
}

async fn rebalance(remote: &Remote, client: &Client, pinned: bool) -> Result<()> {
    let mut interrupt = Interrupts::new()?;
    let mut progress = client.rebalance(pinned).await?;
    let mut gauge = Gauge::new(progress.remaining)?;
    while progress.running {
        gauge.show(
            progress.remaining,
            format!("{} sessions left to move", progress.remaining),
            String::new(),
        );
        progress = tokio::select! {
            progress = client.rebalance_progress() => progress?,
            _ = interrupt.recv() => {
                client.cancel_rebalance().await?;
                bail!("the rebalance is stopped; the sessions that have moved stay where they are");
            }
        };
    }
    drop(gauge);
    let left = client.plan_rebalance(pinned).await?;
    remote.print(&left, shares)?;
    let (most, least) = (
        left.nodes.iter().map(|node| node.planned).max(),
        left.nodes.iter().map(|node| node.planned).min(),
    );
    if !pinned && most > least.map(|least| least + 1) {
        note(
            "the nodes are as even as failover sessions can make them; --pinned moves the others too",
        );
    }
    let total: u64 = left.nodes.iter().map(|node| node.sessions).sum();
    // Sessions come and go meanwhile.
    ensure!(
        left.remaining <= total / 20,
        "{} sessions have not moved: they were busy, or the rebalance was stopped. Try again",
        left.remaining
    );
    Ok(())
}

/// Shows how many sessions are left to move.
struct Gauge {
    bar: ProgressBar,
    shown: String,
}

impl Gauge {
    fn new(total: u64) -> Result<Self> {
        let style = ProgressStyle::with_template("{bar:30} {pos}/{len} sessions moved {wide_msg}")?;
        let bar = ProgressBar::new(total)
            .with_style(style)
            .with_finish(ProgressFinish::AndClear);
        Ok(Self {
            bar,
            shown: String::new(),
        })
    }

    /// Off a terminal there is no bar, so each change gets its `line`.
    fn show(&mut self, remaining: u64, line: String, remark: String) {
        if self.bar.is_hidden() && line != self.shown {
            note(line.trim_end());
        }
        self.bar
            .set_position(self.bar.length().unwrap_or(0).saturating_sub(remaining));
        self.bar.set_message(remark);
        self.shown = line;
    }
}
