//! The changes to workspaces that are in progress, which a move must wait for.

use std::collections::BTreeMap;

use onelane_actors::id::SessionId;
use tokio::sync::watch;

#[derive(Default)]
pub struct Uploads(watch::Sender<BTreeMap<SessionId, usize>>);

pub struct Upload<'a>(&'a Uploads, &'a SessionId);

impl Uploads {
    pub fn begin<'a>(&'a self, id: &'a SessionId) -> Upload<'a> {
        self.0
            .send_modify(|counts| *counts.entry(id.clone()).or_default() += 1);
        Upload(self, id)
    }

    pub fn is_running(&self, id: &SessionId) -> bool {
        self.0.borrow().contains_key(id)
    }

    /// Resolves once the session has none.
    pub async fn ended(&self, id: &SessionId) {
        drop(
            self.0
                .subscribe()
                .wait_for(|counts| !counts.contains_key(id))
                .await,
        );
    }
}

impl Drop for Upload<'_> {
    fn drop(&mut self) {
        let Self(uploads, id) = self;
        uploads.0.send_modify(|counts| {
            if let Some(count @ 2..) = counts.remove(*id) {
                counts.insert((*id).clone(), count - 1);
            }
        });
    }
}
