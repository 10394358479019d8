//! Lists the sessions or jobs of several nodes as one, newest first, and gathers their reports.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bon::Builder;
use futures_util::future::{join_all, try_join_all};
use onelane_actors::id::NodeName;
use tokio::time::{Instant, timeout};
use uuid::Uuid;

use super::{Delivery, StaleReads};
use crate::error::Result;
use crate::membership::Peers;
use crate::protocol::{ListItem, Listed, Listing, NodeReport, Page, Request};

/// A peer that takes longer counts as unreachable.
const PATIENCE: Duration = Duration::from_millis(2500);
const REPORT_PATIENCE: Duration = Duration::from_millis(900);

pub struct ClusterListing {
    pub page: Page<ListItem, Uuid>,
    pub nodes: Vec<NodeListing>,
}

pub struct NodeListing {
    pub name: NodeName,
    pub reachable: bool,
    pub count: Option<u64>,
}

/// Asks every node.
#[derive(Builder)]
pub struct Lister {
    peers: Arc<Peers>,
    delivery: Arc<Delivery>,
    stale: Arc<StaleReads>,
}

impl Lister {
    /// Merges a page from each node, or from `only`. Copies stand in for nodes that do not answer.
    pub async fn list(&self, listing: Listing, only: Option<&str>) -> Result<ClusterListing> {
        let (names, mut absent) = match only {
            Some(name) => (vec![self.peers.node_named(name).await?], BTreeSet::new()),
            None => {
                let roster = self.peers.roster();
                let unsettled = roster.removed.iter().filter(|name| !roster.is_gone(name));
                (
                    Vec::from_iter(self.peers.names()),
                    unsettled.cloned().collect(),
                )
            }
        };
        let (mut pages, mut nodes) = (Vec::new(), Vec::new());
        for (name, listed) in names.iter().zip(self.pages_of(&names, &listing).await?) {
            if listed.as_ref().is_none_or(|listed| listed.partial) {
                absent.insert(name.clone());
            }
            let count = listed.as_ref().and_then(|listed| listed.count);
            nodes.push(NodeListing {
                name: name.clone(),
                reachable: listed.is_some(),
                count,
            });
            pages.extend(listed.map(|listed| listed.page));
        }
        let limit = listing.limit;
        if !absent.is_empty() {
            let mut holders = self.peers.others_up();
            holders.retain(|name| {
                nodes
                    .iter()
                    .all(|node| node.name != *name || node.reachable)
            });
            holders.push(self.peers.name.clone());
            let copies = self
                .pages_of(
                    &holders,
                    &Listing {
                        copies_of: absent,
                        ..listing
                    },
                )
                .await?;
            pages.extend(copies.into_iter().flatten().map(|listed| listed.page));
        }
        let mut page = merge(pages, limit, |item| item.id().uuid(), freshness);
        self.check_copies(&mut page.items).await;
        Ok(ClusterListing { page, nodes })
    }

    /// A list of only what fits `patterns`, whose cursor is an item's too. A node's own cursor is
    /// the last session that it has passed over, whoever's that is.
    pub async fn list_among(
        &self,
        patterns: &[String],
        mut listing: Listing,
        only: Option<&str>,
    ) -> Result<ClusterListing> {
        listing.among = Some(patterns.to_vec());
        loop {
            let mut found = self.list(listing.clone(), only).await?;
            let Page { items, next } = &mut found.page;
            match (items.last(), next.as_mut()) {
                (None, Some(next)) => listing.before = Some(*next),
                (Some(last), Some(next)) => {
                    *next = last.id().uuid();
                    return Ok(found);
                }
                (_, None) => return Ok(found),
            }
        }
    }

    /// The reports of the nodes that answer.
    pub async fn reports(&self) -> BTreeMap<NodeName, NodeReport> {
        let ask = |node: NodeName| async move {
            let report = timeout(REPORT_PATIENCE, self.delivery.ask(&node, Request::Report))
                .await
                .ok()?
                .ok()?;
            Some((node, report.try_into().ok()?))
        };
        let nodes = self
            .peers
            .others_up()
            .into_iter()
            .chain([self.peers.name.clone()]);
        join_all(nodes.map(ask))
            .await
            .into_iter()
            .flatten()
            .collect()
    }

    async fn pages_of(&self, nodes: &[NodeName], listing: &Listing) -> Result<Vec<Option<Listed>>> {
        let ask = |name| async move {
            match timeout(
                PATIENCE,
                self.delivery.ask(name, Request::list(listing.clone())),
            )
            .await
            {
                Ok(Ok(response)) => Listed::try_from(response).map(Some),
                Ok(Err(error)) if name == &self.peers.name => Err(error),
                _ => Ok(None),
            }
        };
        try_join_all(nodes.iter().map(ask)).await
    }

    /// A node that was away when a session was deleted still lists its copy.
    async fn check_copies(&self, items: &mut Vec<ListItem>) {
        let ids = Vec::from_iter(
            items
                .iter()
                .filter(|item| item.is_stale())
                .map(|item| item.id().clone()),
        );
        if ids.is_empty() {
            return;
        }
        let mut copies = self
            .stale
            .best_copies(&ids, None, Instant::now())
            .await
            .into_iter();
        items.retain_mut(|item| {
            let Some(copy) = item.is_stale().then(|| copies.next()).flatten().flatten() else {
                return true;
            };
            if let ListItem::Session(session) = item {
                session.copies = copy.count;
            }
            !copy.holding.deleted
        });
    }
}

/// Of several nodes' accounts of one session, the highest is shown.
fn freshness(item: &ListItem) -> (bool, u64, u64) {
    match item {
        ListItem::Session(session) => (
            !session.footnote.stale,
            session.head.epoch.0,
            session.head.last_index.0,
        ),
        ListItem::Job(job) => (
            !job.stale,
            job.record.status.is_finished().into(),
            job.record.attempts.into(),
        ),
    }
}

/// Merges pages that run from high keys to low.
fn merge<T, K: Ord + Copy, R: Ord>(
    pages: Vec<Page<T, K>>,
    limit: usize,
    key: impl Fn(&T) -> K,
    rank: impl Fn(&T) -> R,
) -> Page<T, K> {
    // Below the highest cursor, some node has items that it has not sent yet.
    let mut next = pages.iter().filter_map(|page| page.next).max();
    let mut items: Vec<T> = pages.into_iter().flat_map(|page| page.items).collect();
    items.retain(|item| Some(key(item)) >= next);
    items.sort_by_key(|item| Reverse((key(item), rank(item))));
    items.dedup_by_key(|item| key(item));
    if items.len() > limit {
        items.truncate(limit);
        next = items.last().map(&key);
    }
    Page { items, next }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_merged_page_stops_where_some_node_has_more() {
        let page = |items: &[u8], next| Page {
            items: items.to_vec(),
            next,
        };
        let pages = || vec![page(&[9, 6], Some(6)), page(&[9, 8, 2, 1], None)];
        let merged = merge(pages(), 10, |key| *key, |_| ());
        assert_eq!((merged.items, merged.next), (vec![9, 8, 6], Some(6)));
        let merged = merge(pages(), 2, |key| *key, |_| ());
        assert_eq!((merged.items, merged.next), (vec![9, 8], Some(8)));
    }
}
