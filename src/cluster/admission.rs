//! Keeps two live nodes from sharing a name.
//!
//! Gossip cannot tell a namesake from a node that has just restarted elsewhere, so a suspect is
//! always asked directly. Only one that answers counts.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, bail};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::timeout;

use super::membership::Member;
use super::router::Router;
use super::seeds::Seeds;
use crate::protocol::{Namesake, Request};

/// How long each step may delay a start. A namesake that is missed is found through gossip.
const PATIENCE: Duration = Duration::from_millis(300);

/// Asks the cluster about this node's name, before it serves or gossips.
pub async fn check_name(router: &Router, seeds: &Seeds) -> Result<()> {
    let (name, address) = (router.name(), router.me().address);
    let resolved = timeout(PATIENCE, seeds.resolve()).await;
    let mut peers: BTreeSet<_> = resolved.map(|(found, _)| found).unwrap_or_default();
    peers.extend(router.membership.all().values().map(|m| m.address));
    peers.remove(&address);
    let mut answers: FuturesUnordered<_> = peers
        .into_iter()
        .map(|peer| {
            let (transport, name) = (router.transport.clone(), name.clone());
            // Spawned, so that every peer hears of this start even after the first has answered.
            tokio::spawn(async move {
                let request = Request::Joining {
                    name: name.clone(),
                    address,
                };
                let response = transport.call(&name, peer, request, PATIENCE).await;
                Namesake::try_from(response.ok()?.ok()?).ok()
            })
        })
        .collect();
    let first = async {
        while let Some(answer) = answers.next().await {
            if let Ok(Some(Namesake(suspect))) = answer {
                return suspect;
            }
        }
        None
    };
    match timeout(PATIENCE, first).await {
        Ok(Some(suspect)) if suspect != address => refuse_if(router, suspect, |_| true).await,
        _ => Ok(()),
    }
}

/// Two nodes with one name have met through gossip. The one that started later stops.
pub async fn yield_to(router: &Router, namesake: &Member) -> Result<()> {
    let me = router.me();
    if namesake.address == me.address {
        return Ok(());
    }
    let is_senior = |generation| (generation, namesake.address) < (me.generation, me.address);
    refuse_if(router, namesake.address, is_senior).await
}

async fn refuse_if(
    router: &Router,
    address: SocketAddr,
    prevails: impl Fn(u64) -> bool,
) -> Result<()> {
    let (name, me) = (router.name(), router.me());
    let Some(other) = router.transport.probe(name, address, PATIENCE).await else {
        return Ok(());
    };
    // A former address of this node may still lead to it.
    let is_me = (other.instance, other.generation) == (me.profile.instance, me.generation);
    if !is_me && prevails(other.generation) {
        bail!(
            "a live node named {name} is already in the cluster, at {address}; use another --name"
        );
    }
    Ok(())
}
