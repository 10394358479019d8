//! Uploads, downloads and listings of workspace files.

use std::ops::Range;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use onelane_actors::id::SessionId;
use onelane_actors::machine::Refusal;
use onelane_actors::records::Head;
use onelane_actors::runtime::CallError;
use tokio::sync::oneshot;

use super::Service;
use crate::durable::Upload;
use crate::error::{Accepted, Code, Error, Result};
use crate::protocol::{ByteRange, Conditions, Download, FileInfo, Page, Uploaded};
use crate::wire::{ByteStream, Payload};
use crate::workspace::{FilePath, OpenFile};

impl Service {
    pub(super) async fn list_files(
        &self,
        id: &SessionId,
        after: Option<String>,
        limit: usize,
    ) -> Result<Page<FileInfo, String>> {
        self.ensure_exists(id).await?;
        if let Some(view) = self.viewer.view(id, None).await? {
            return view.files(after, limit).await.map(page_of);
        }
        let mut items = self.files.list(id, after, limit + 1).await?;
        let has_more = items.len() > limit;
        items.truncate(limit);
        Ok(page_of((items, has_more)))
    }

    pub(super) async fn put_file(
        &self,
        id: &SessionId,
        path: String,
        size: Option<u64>,
        conditions: Option<Conditions>,
        data: ByteStream,
    ) -> Result<Uploaded> {
        let path = FilePath::new(path)?;
        path.check_new()?;
        let (head, is_durable) = self.align(id).await?;
        if head.fails_over() && !is_durable {
            let detail = "The workspace of a failover session is scratch space, which a failover \
                          loses. Put the data in a message, or use a handler with on_owner_loss = \"wait\".";
            return Err(Error::new(Code::Conflict, detail));
        }
        let (store, limit) = (self.store.clone(), self.limits.file);
        let check = move |total: u64, incoming: u64| {
            if total > limit {
                return Err(Error::too_large("file", limit, "max_file"));
            }
            store.admit(incoming)
        };
        check(size.unwrap_or(0), size.unwrap_or(0))?;
        // Only to spare a hopeless upload. It is the check after the last byte that decides.
        if let Some(conditions) = &conditions {
            check_put(conditions, &path, self.open_file(id, path.clone()).await)?;
        }
        let mut received = 0;
        let data = data.map(move |chunk| {
            let chunk = chunk?;
            received += chunk.len() as u64;
            check(received, chunk.len() as u64).map(|()| chunk)
        });
        if is_durable {
            let upload = self.workshop.receive(data.boxed()).await?;
            let uploaded = self.edit(&head, &path, Some(upload), conditions).await?;
            return Ok(uploaded.expect("an upload makes a file"));
        }
        // The turn begins when the data has come, so that a slow client holds up nobody. It waits
        // in the channel until the file is in place.
        let (keep, turn) = oneshot::channel();
        let (files, turns) = (self.files.clone(), self.turns.clone());
        let (session, target) = (id.clone(), path.clone());
        let decide = stream::once(async move {
            drop(keep.send(turns.take(&session, conditions.is_some()).await));
            if let Some(conditions) = &conditions {
                check_put(
                    conditions,
                    &target,
                    files.get(&session, target.clone()).await,
                )?;
            }
            Ok(Bytes::new())
        });
        let uploaded = self.files.put(id, path, data.chain(decide).boxed()).await?;
        drop(turn);
        self.note_change(&head).await?;
        Ok(uploaded)
    }

    pub(super) async fn delete_file(
        &self,
        id: &SessionId,
        path: String,
        conditions: Option<Conditions>,
    ) -> Result<()> {
        let path = FilePath::new(path)?;
        let (head, is_durable) = self.align(id).await?;
        if is_durable {
            return self.edit(&head, &path, None, conditions).await.map(drop);
        }
        let turn = self.turns.take(id, conditions.is_some()).await;
        if let Some(conditions) = conditions {
            let file = self.files.get(id, path.clone()).await?.info;
            conditions.check_write(path.as_str(), Some(&file))?;
        }
        self.files.delete(id, path).await?;
        drop(turn);
        self.note_change(&head).await
    }

    /// Makes a durable session's next checkpoint, with `upload` at `path` or without what is there.
    async fn edit(
        &self,
        head: &Head,
        path: &FilePath,
        upload: Option<Upload>,
        conditions: Option<Conditions>,
    ) -> Result<Option<Uploaded>> {
        let edited = self
            .workshop
            .edit(head, path, upload, conditions, self.clock.now());
        let Some((draft, uploaded)) = edited.await? else {
            self.ensure_exists(&head.id).await?;
            return Err(Error::refused(Refusal::StaleCheckpoint, &head.id));
        };
        self.write(
            &head.id,
            self.sessions.amend(&head.id, draft, head.next_seq),
        )
        .await?;
        self.workshop.follow(head).await;
        Ok(uploaded)
    }

    /// Postpones idle expiry. If the session was deleted meanwhile, takes away what was left.
    async fn note_change(&self, head: &Head) -> Result<()> {
        let id = &head.id;
        if self.workshop.has_become_durable(head).await? {
            let cause = "has made the session's workspace durable during the request";
            return Err(Error::unavailable(&self.name, Accepted::Unknown, cause));
        }
        self.write(id, async {
            let touched = self.sessions.touch(id).await;
            if let Err(CallError::Refused(Refusal::Deleted | Refusal::NoSession)) = touched {
                let _ = self.files.remove(id).await;
            }
            touched
        })
        .await
    }

    pub(super) async fn get_file(
        &self,
        id: &SessionId,
        path: String,
        range: Option<ByteRange>,
    ) -> Result<Download> {
        let path = FilePath::new(path)?;
        self.ensure_exists(id).await?;
        Ok(download(self.open_file(id, path).await?, range))
    }

    async fn open_file(&self, id: &SessionId, path: FilePath) -> Result<OpenFile> {
        match self.viewer.view(id, None).await? {
            Some(view) => view.file(path).await,
            None => self.files.get(id, path).await,
        }
    }
}

pub(super) fn page_of((items, has_more): (Vec<FileInfo>, bool)) -> Page<FileInfo, String> {
    let next = items
        .last()
        .filter(|_| has_more)
        .map(|file| file.path.clone());
    Page { items, next }
}

pub(super) fn download(file: OpenFile, range: Option<ByteRange>) -> Download {
    let part = range.and_then(|range| part_of(&file.info, &range));
    let data = (file.read)(part.clone().unwrap_or(0..file.info.size));
    Download {
        file: file.info,
        part,
        data: Payload::new(data),
    }
}

fn check_put(conditions: &Conditions, path: &FilePath, file: Result<OpenFile>) -> Result<()> {
    let file = match file {
        Err(error) if error.code == Code::NotFound => None,
        file => Some(file?.info),
    };
    conditions.check_write(path.as_str(), file.as_ref())
}

/// The bytes that `range` asks for, or `None` for the whole file.
fn part_of(file: &FileInfo, range: &ByteRange) -> Option<Range<u64>> {
    if range.if_tag.as_ref().is_some_and(|tag| *tag != file.tag) {
        return None;
    }
    let size = file.size;
    Some(match (range.first, range.last) {
        (Some(first), last) => {
            let end = last.map_or(size, |last| last.saturating_add(1).min(size));
            first.min(end)..end
        }
        (None, suffix) => size.saturating_sub(suffix?)..size,
    })
}
