//! The checkpoints that clients make: by an upload, a deletion, a fork or a rewind.

use std::sync::Arc;

use futures_util::TryStreamExt;
use onelane_actors::checkpoint::{Checkpoint, Inheritance};
use onelane_actors::durability::{Draft, Guard};
use onelane_actors::id::NodeName;
use onelane_actors::planted::{self, Bug};
use onelane_actors::records::Head;
use onelane_actors::units::{Seq, Timestamp};
use onelane_checkpoints::{
    self as checkpoints, Content, ContentWriter, Node, Pin, Time, find, namesake, replace,
};
use onelane_platform::fs::SAME_NAME;
use tokio_util::sync::CancellationToken;

use super::live::{Live, Site};
use super::viewer::{describe, file_at, no_file};
use super::workshop::Workshop;
use crate::error::{Code, Error, Result};
use crate::protocol::{Conditions, Uploaded};
use crate::replication::Room;
use crate::wire::ByteStream;
use crate::workspace::FilePath;

/// How much of an upload is gathered for one turn on a blocking thread.
const PIECE: usize = 1 << 20;
const FILE_MODE: u32 = 0o644;

/// A file's bytes, which are in no checkpoint yet.
pub struct Upload {
    pin: Arc<Pin>,
    content: Content,
}

impl Workshop {
    /// It takes no lock, so a slow client holds up nobody.
    pub async fn receive(&self, mut data: ByteStream) -> Result<Upload> {
        let pin = self.stock.pin(Room::Spare);
        let (mut writer, mut piece) = (ContentWriter::default(), Vec::new());
        while let Some(chunk) = data.try_next().await? {
            piece.extend_from_slice(&chunk);
            if piece.len() >= PIECE {
                let (pin, piece) = (pin.clone(), std::mem::take(&mut piece));
                let write = move || writer.write(Some(&pin), &piece).map(|()| writer);
                writer = self.stock.run(write).await?;
            }
        }
        let last = pin.clone();
        let finish = move || {
            writer
                .write(Some(&last), &piece)
                .and_then(|()| writer.finish(Some(&last)))
        };
        let content = self.stock.run(finish).await?;
        Ok(Upload { pin, content })
    }

    /// The latest checkpoint with `upload` at `path`, or without what is there. `None` if the
    /// session is not durable any more.
    pub async fn edit(
        self: &Arc<Self>,
        head: &Head,
        path: &FilePath,
        upload: Option<Upload>,
        conditions: Option<Conditions>,
        now: Timestamp,
    ) -> Result<Option<(Draft, Option<Uploaded>)>> {
        let content = upload.as_ref().map(|upload| upload.content);
        let pin = upload.map_or_else(|| self.stock.pin(Room::Reserve), |upload| upload.pin);
        let turn = self.turn(head, pin).await?;
        let Some(Checkpoint { files, state }) = turn.checkpoint else {
            return Ok(None);
        };
        let (rules, target) = (self.rules(head), path.as_str().to_owned());
        let edit = move |pin: &Pin| -> checkpoints::Result<Result<_>> {
            let path = &target;
            let conflict = |cause: &str| {
                Ok(Err(Error::new(
                    Code::Conflict,
                    format!("{path:?} {cause}."),
                )))
            };
            let found = match find(pin, &files, path.as_bytes(), false) {
                Err(checkpoints::Error::NotADirectory) if content.is_none() => {
                    return Ok(Err(no_file(path)));
                }
                found => found?,
            };
            match (found.entry.as_ref().map(|entry| &entry.node), content) {
                (None | Some(Node::Directory(_)), None) => return Ok(Err(no_file(path))),
                (Some(Node::Directory(_)), _) => {
                    return conflict("is a directory. Choose another path");
                }
                (_, Some(_)) if rules.excludes_file(&found.names) => {
                    return conflict(
                        "is excluded by the handler's settings, and would not be stored",
                    );
                }
                _ => {}
            }
            if let Some(is_same) = SAME_NAME.filter(|_| content.is_some())
                && let Some(other) = namesake(pin, &files, &found.names, is_same)?
            {
                let other = String::from_utf8_lossy(&other);
                return conflict(&format!(
                    "cannot be stored on this node, which takes {other:?} for the same name"
                ));
            }
            if let Some(conditions) = &conditions {
                let file = file_at(pin, &files, path)?.map(|(file, _)| file);
                if let Err(refusal) = conditions.check_write(path, file.as_ref()) {
                    return Ok(Err(refusal));
                }
            }
            let (new, now) = (
                content.map(|content| (Node::File(content), FILE_MODE)),
                Time::from_millis(now.0),
            );
            let tree = replace(pin, &files, &found.names, new, now)?;
            content.map_or(Ok(()), |_| rules.check(tree.totals))?;
            let uploaded = content.map(|content| Uploaded {
                file: describe(path.clone(), &content, now),
                replaced: found.entry.is_some(),
            });
            Ok(Ok((tree, uploaded)))
        };
        let (files, uploaded) = self
            .stock
            .run_mending(&turn.pin, files.root.as_slice(), edit)
            .await??;
        let checkpoint = Checkpoint { files, state };
        turn.spread(checkpoint).await?;
        Ok(Some((turn.draft(Some(checkpoint)), uploaded)))
    }

    /// Call after changing a local workspace. If this is true, its first checkpoint may lack that.
    pub async fn has_become_durable(self: &Arc<Self>, head: &Head) -> Result<bool> {
        let turn = || self.turn(head, self.stock.pin(Room::Spare));
        Ok(self.is_wanted(head) == Some(true) && turn().await?.checkpoint.is_some())
    }

    /// Call after a client's checkpoint, so that a running attempt sees the change. If this fails,
    /// that attempt is repeated.
    pub async fn follow(self: &Arc<Self>, head: &Head) {
        if !self.benches.lock().contains_key(&head.id) {
            return;
        }
        let follow = async {
            let turn = self.turn(head, self.stock.pin(Room::Spare)).await?;
            if let Some(Checkpoint { files, .. }) = turn.checkpoint {
                turn.work(&CancellationToken::new(), move |live, site| {
                    live.follow(site, files)
                })
                .await?;
            }
            Ok::<_, Error>(())
        };
        if let Err(error) = follow.await {
            tracing::warn!(session = %head.id, %error, "could not bring the workspace's directory up to date");
        }
    }

    /// Gets `checkpoint`, which `node` has, ready for a new session.
    pub async fn inherit(
        &self,
        seq: Seq,
        checkpoint: Checkpoint,
        node: &NodeName,
        fails_over: bool,
    ) -> Result<(Inheritance, Guard)> {
        let pin = self.stock.pin(Room::Spare);
        let inheritance = self.load(&pin, seq, checkpoint, Some(node)).await?;
        self.spread(&pin, &[checkpoint], fails_over).await?;
        Ok((
            inheritance,
            Box::new(Some(pin).filter(|_| !planted::is_on(Bug::CollectUnderFork))),
        ))
    }

    /// Gets one of the session's own checkpoints ready to be its latest again.
    pub async fn recall(
        self: &Arc<Self>,
        head: &Head,
        seq: Seq,
        checkpoint: Checkpoint,
    ) -> Result<(Inheritance, Guard)> {
        let turn = self.turn(head, self.stock.pin(Room::Reserve)).await?;
        let inheritance = self.load(&turn.pin, seq, checkpoint, None).await?;
        turn.spread(checkpoint).await?;
        // Whatever a background process has written goes too.
        let doubt = |live: &mut Live, _: &Site<'_>| {
            live.is_dirty = true;
            Ok(())
        };
        turn.work(&CancellationToken::new(), doubt).await?;
        Ok((inheritance, turn.into_guard()))
    }

    async fn load(
        &self,
        pin: &Arc<Pin>,
        seq: Seq,
        checkpoint: Checkpoint,
        node: Option<&NodeName>,
    ) -> Result<Inheritance> {
        if !self
            .stock
            .gather(pin, &checkpoint.roots(), node, Vec::new())
            .await?
        {
            let detail =
                "The checkpoint has just been dropped, or is damaged and has no copy within reach.";
            return Err(Error::new(Code::Gone, detail));
        }
        let (pin, state) = (pin.clone(), checkpoint.state);
        let read = move || checkpoints::read(&pin, &state, 0..state.size());
        Ok(Inheritance {
            seq,
            checkpoint,
            state: self.stock.run(read).await?.into(),
        })
    }
}
