//! Lists the sessions or jobs of several nodes as one, newest first.

use std::cmp::Reverse;
use std::time::Duration;

use futures_util::future::join_all;
use onelane_actors::id::NodeName;
use uuid::Uuid;

use super::router::Router;
use crate::error::Result;
use crate::protocol::{ListItem, Listed, Listing, Page, Request};

/// A peer that takes longer counts as unreachable.
const PATIENCE: Duration = Duration::from_millis(2500);

pub struct ClusterListing {
    pub page: Page<ListItem, Uuid>,
    pub nodes: Vec<NodeListing>,
}

pub struct NodeListing {
    pub name: NodeName,
    pub reachable: bool,
    pub count: Option<u64>,
}

impl Router {
    /// Merges a page from each node, or from `only`. Nodes that do not answer are left out.
    pub async fn list(&self, listing: Listing, only: Option<&str>) -> Result<ClusterListing> {
        let names: Vec<NodeName> = match only {
            Some(name) => vec![self.member_named(name).await?],
            None => self.membership.all().keys().cloned().collect(),
        };
        let ask = |name| {
            let answer = self.ask(name, Request::List(listing.clone()));
            async move {
                if name == self.name() {
                    return answer.await?.try_into().map(Some);
                }
                match tokio::time::timeout(PATIENCE, answer).await {
                    Ok(Ok(response)) => Listed::try_from(response).map(Some),
                    _ => Ok(None),
                }
            }
        };
        let answers = join_all(names.iter().map(ask)).await;
        let (mut pages, mut nodes) = (Vec::new(), Vec::new());
        for (name, listed) in names.into_iter().zip(answers) {
            let listed: Option<Listed> = listed?;
            nodes.push(NodeListing {
                name,
                reachable: listed.is_some(),
                count: listed.as_ref().and_then(|listed| listed.count),
            });
            pages.extend(listed.map(|listed| listed.page));
        }
        let page = merge(pages, listing.limit, |item| item.id().uuid());
        Ok(ClusterListing { page, nodes })
    }
}

/// Merges pages that run from high keys to low.
fn merge<T, K: Ord + Copy>(
    pages: Vec<Page<T, K>>,
    limit: usize,
    key: impl Fn(&T) -> K,
) -> Page<T, K> {
    // Below the highest cursor, some node has items that it has not sent yet.
    let mut next = pages.iter().filter_map(|page| page.next).max();
    let mut items: Vec<T> = pages.into_iter().flat_map(|page| page.items).collect();
    items.retain(|item| Some(key(item)) >= next);
    items.sort_by_key(|item| Reverse(key(item)));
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
        let pages = || vec![page(&[9, 6], Some(6)), page(&[8, 2, 1], None)];
        let merged = merge(pages(), 10, |key| *key);
        assert_eq!((merged.items, merged.next), (vec![9, 8, 6], Some(6)));
        let merged = merge(pages(), 2, |key| *key);
        assert_eq!((merged.items, merged.next), (vec![9, 8], Some(8)));
    }
}
