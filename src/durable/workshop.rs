//! The directories of this node's durable sessions, each behind its lock.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bon::Builder;
use bytes::Bytes;
use onelane_actors::checkpoint::{Amendment, Checkpoint};
use onelane_actors::durability::{Draft, Guard};
use onelane_actors::id::SessionId;
use onelane_actors::policy::{Policy, Workspace};
use onelane_actors::records::Head;
use onelane_actors::storage::StorageError;
use onelane_checkpoints::fs::Folder;
use onelane_checkpoints::{self as checkpoints, ContentWriter, Pin, Rules};
use parking_lot::Mutex;
use tokio::sync::{Mutex as Lock, OwnedMutexGuard};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::live::{Live, Site};
use crate::error::Result;
use crate::level::Level;
use crate::membership::Peers;
use crate::metrics::NodeMetrics;
use crate::replication::{Room, Spreader, Stock};
use crate::store::Store;

/// What a handler's settings say of its workspaces. Fails with what is wrong with them.
pub fn rules_of(policy: &Policy) -> Result<Rules, String> {
    let rules = Rules::new(
        &policy.exclude,
        policy.max_workspace,
        policy.max_workspace_files,
    );
    rules.map_err(|cause| format!("exclude: {cause}"))
}

pub(super) struct Bench {
    pub live: Arc<Lock<Live>>,
    /// Whether an attempt runs in the directory.
    pub is_in_use: AtomicBool,
    pub used_at: Mutex<Instant>,
}

#[derive(Builder)]
pub struct Workshop {
    pub(super) peers: Arc<Peers>,
    pub(super) store: Store,
    pub(super) stock: Arc<Stock>,
    spreader: Spreader,
    pub(super) metrics: Arc<NodeMetrics>,
    /// The directory of all workspaces.
    pub(super) parent: Arc<dyn Folder>,
    /// By handler.
    handlers: BTreeMap<String, (Workspace, Arc<Rules>)>,
    #[builder(skip)]
    pub(super) benches: Mutex<BTreeMap<SessionId, Arc<Bench>>>,
}

/// The sole right to change a session's directory and its checkpoint.
pub struct Turn {
    workshop: Arc<Workshop>,
    pub(super) bench: Arc<Bench>,
    /// Shared with blocking work, which goes on if its caller goes away.
    live: Arc<Mutex<OwnedMutexGuard<Live>>>,
    pub(super) head: Head,
    pub(super) pin: Arc<Pin>,
    /// The latest, unless the session is local or deleted.
    pub checkpoint: Option<Checkpoint>,
}

impl Workshop {
    pub(super) fn rules(&self, head: &Head) -> Arc<Rules> {
        let known = self.handlers.get(&*head.handler);
        known.map(|(_, rules)| rules.clone()).unwrap_or_default()
    }

    /// Whether the session's handler is set to have durable workspaces; `None` if it is not here.
    pub fn is_wanted(&self, head: &Head) -> Option<bool> {
        let (kind, _) = self.handlers.get(&*head.handler)?;
        Some(*kind == Workspace::Durable)
    }

    /// The latest checkpoint of a live session whose workspace is durable.
    pub fn checkpoint(&self, id: &SessionId) -> Result<Option<Checkpoint>, StorageError> {
        self.store.read(|reader| {
            let Some(checkpoint) = reader.latest(id)?.and_then(|latest| latest.checkpoint) else {
                return Ok(None);
            };
            Ok(reader
                .head(id)?
                .filter(|head| !head.deleted)
                .map(|_| checkpoint))
        })
    }

    pub async fn turn(self: &Arc<Self>, head: &Head, pin: Arc<Pin>) -> Result<Turn> {
        let new = || {
            Arc::new(Bench {
                live: Arc::default(),
                is_in_use: AtomicBool::new(false),
                used_at: Mutex::new(Instant::now()),
            })
        };
        let bench = self
            .benches
            .lock()
            .entry(head.id.clone())
            .or_insert_with(new)
            .clone();
        let live = Arc::new(Mutex::new(bench.live.clone().lock_owned().await));
        *bench.used_at.lock() = Instant::now();
        let _visit = self.stock.visit().await;
        let checkpoint = self.checkpoint(&head.id)?;
        pin.keep_all(&checkpoint.unwrap_or_default().roots());
        live.lock()
            .learn(checkpoint.map(|checkpoint| checkpoint.files));
        Ok(Turn {
            workshop: self.clone(),
            bench,
            live,
            head: head.clone(),
            pin,
            checkpoint,
        })
    }

    /// The change that gives the session the kind of workspace that its handler is set to have.
    pub async fn align(
        self: &Arc<Self>,
        head: &Head,
        stop: &CancellationToken,
    ) -> Result<Option<Draft>> {
        let is_due =
            |checkpoint: Option<Checkpoint>| self.is_wanted(head) == Some(checkpoint.is_none());
        if !is_due(self.checkpoint(&head.id)?) || self.peers.roster().level < Level::SECOND {
            return Ok(None);
        }
        let turn = self.turn(head, self.stock.pin(Room::Reserve)).await?;
        if !is_due(turn.checkpoint) || turn.bench.is_in_use.load(Ordering::Acquire) {
            return Ok(None);
        }
        if let Some(Checkpoint { files, .. }) = turn.checkpoint {
            // From here on the directory is all there is, and nothing keeps track of it.
            let hand_over = move |live: &mut Live, site: &Site<'_>| {
                live.reset(site, files)?;
                *live = Live::default();
                Ok(site.parent.sync_everything(site.name)?)
            };
            turn.work(stop, hand_over).await?;
            return Ok(Some(turn.draft(None)));
        }
        let state = self.store.read(|reader| reader.state(&head.id))?;
        let checkpoint = turn.capture(Some(state), stop).await?;
        turn.spread(checkpoint).await?;
        Ok(Some(turn.draft(Some(checkpoint))))
    }

    pub(super) async fn spread(
        &self,
        pin: &Arc<Pin>,
        checkpoints: &[Checkpoint],
        fails_over: bool,
    ) -> Result<()> {
        let roots = checkpoints.iter().flat_map(Checkpoint::roots).collect();
        self.spreader.spread(pin, roots, fails_over).await?;
        self.metrics.checkpoint_bytes.inc_by(pin.written());
        Ok(())
    }
}

impl Turn {
    /// Does `work` on the directory; and again, if it lacked objects that copies have.
    pub(super) async fn work<T: Send + 'static>(
        &self,
        stop: &CancellationToken,
        work: impl Fn(&mut Live, &Site<'_>) -> checkpoints::Result<T> + Send + Sync + 'static,
    ) -> checkpoints::Result<T> {
        let (workshop, live, stop) = (self.workshop.clone(), self.live.clone(), stop.clone());
        let (name, epoch) = (self.head.id.to_string(), self.head.epoch);
        let rules = workshop.rules(&self.head);
        let work = move |pin: &Pin| {
            let site = Site {
                parent: &*workshop.parent,
                name: name.as_bytes(),
                epoch,
                pin,
                rules: &rules,
                stop: &stop,
            };
            work(&mut live.lock(), &site)
        };
        let roots = self.checkpoint.unwrap_or_default().roots();
        self.workshop
            .stock
            .run_mending(&self.pin, &roots, work)
            .await
    }

    /// Stores the directory, with the uploads that came meanwhile, and `state` if that is new.
    pub(super) async fn capture(
        &self,
        state: Option<Bytes>,
        stop: &CancellationToken,
    ) -> checkpoints::Result<Checkpoint> {
        let latest = self.checkpoint;
        self.work(stop, move |live, site| {
            if let Some(latest) = latest {
                live.follow(site, latest.files)?;
                if live.tree(site.epoch).is_none() {
                    let cause = "an upload could not be put in the directory while the attempt ran";
                    return Err(std::io::Error::other(cause).into());
                }
            }
            let state = state
                .as_ref()
                .map(|state| ContentWriter::store(site.pin, state));
            Ok(Checkpoint {
                files: live.capture(site)?,
                state: state
                    .transpose()?
                    .unwrap_or(latest.unwrap_or_default().state),
            })
        })
        .await
    }

    /// Gets `new` onto enough disks.
    pub(super) async fn spread(&self, new: Checkpoint) -> Result<()> {
        if self.checkpoint == Some(new) && self.pin.written() == 0 {
            return Ok(());
        }
        // The commit names the files as they were too.
        let both = [new, self.checkpoint.unwrap_or_default()];
        self.workshop
            .spread(&self.pin, &both, self.head.fails_over())
            .await
    }

    pub(super) fn draft(self, to: Option<Checkpoint>) -> Draft {
        Draft {
            amendment: Amendment {
                from: self.checkpoint,
                to,
            },
            guard: self.into_guard(),
        }
    }

    /// Not the workshop too: a commit that waits for followers holds this, within the workshop's reach.
    pub(super) fn into_guard(self) -> Guard {
        Box::new((self.live, self.pin))
    }
}
