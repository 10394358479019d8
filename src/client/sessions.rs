//! Calls about sessions and nodes.

use bytes::Bytes;
use hyper::Method;
use serde::Deserialize;

use super::calls::{Call, escape};
use super::{Client, ListOptions, NewSession, NodeInfo, Page, Result, Session};

pub fn session_path(session: &str) -> String {
    format!("/sessions/{}", escape(session))
}

fn with_json(call: Call, value: &impl serde::Serialize) -> Call {
    let json = serde_json::to_vec(value).expect("plain data always encodes");
    call.with_header("content-type", "application/json")
        .with_bytes(json.into())
}

impl Client {
    /// Creates a session.
    pub async fn create_session(&self, new: &NewSession) -> Result<Session> {
        let call = Call::new(Method::POST, "/sessions".to_owned());
        self.json(&with_json(call, new)).await
    }

    /// A session.
    pub async fn session(&self, session: &str) -> Result<Session> {
        self.json(&Call::get(session_path(session))).await
    }

    /// A page of the cluster's sessions, newest first.
    pub async fn sessions(&self, options: &ListOptions) -> Result<Page<Session>> {
        self.list("/sessions", options).await
    }

    /// Changes a session's title.
    pub async fn rename_session(&self, session: &str, title: &str) -> Result<Session> {
        let call = Call::new(Method::PUT, session_path(session));
        self.json(&with_json(call, &serde_json::json!({"title": title})))
            .await
    }

    /// The handler's state.
    pub async fn state(&self, session: &str) -> Result<Bytes> {
        self.bytes(&Call::get(session_path(session) + "/state"))
            .await
    }

    /// Deletes a session, with its history and its workspace.
    pub async fn delete_session(&self, session: &str) -> Result<()> {
        self.delete(session_path(session)).await
    }

    /// The cluster's members, as one of them sees it.
    pub async fn nodes(&self) -> Result<Vec<NodeInfo>> {
        #[derive(Deserialize)]
        struct Nodes {
            nodes: Vec<NodeInfo>,
        }
        let Nodes { nodes } = self.json(&Call::get("/cluster/nodes".to_owned())).await?;
        Ok(nodes)
    }
}
