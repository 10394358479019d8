//! A client for a onelane cluster.
//!
//! ```no_run
//! use onelane::client::{Client, NewSession, Outgoing};
//!
//! # async fn run() -> Result<(), onelane::client::Error> {
//! let client = Client::new(["http://127.0.0.1:7400", "http://127.0.0.1:7402"])?;
//! let session = client.create_session(&NewSession::default()).await?;
//! let accepted = client.send(&session.id, &Outgoing::text("hello")).await?;
//! let finished = client.wait(&accepted).await?;
//! println!("{:?}: {:?}", finished.status, finished.result);
//! # Ok(())
//! # }
//! ```
//!
//! The URLs are tried in turn. A request is repeated only if that is safe: it certainly had no
//! effect, or it is a read, or it carries an idempotency key, as whatever creates something does.
//! No HTTP call lasts over 30 seconds, except a transfer that is making progress.

mod calls;
mod files;
mod jobs;
mod messages;
mod nodes;
mod outbox;
mod sessions;
mod sse;
mod types;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use hyper::header::HeaderValue;
pub use onelane_actors::machine::OnBusy;
pub use onelane_actors::records::Status;

use self::calls::Http;
pub use self::types::{
    Drain, Error, Event, File, ListOptions, Message, NewSession, NodeInfo, NodeReach, Outgoing,
    Page, Problem, Receipt, Report, Session,
};
use crate::outbound;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

type Result<T, E = Error> = std::result::Result<T, E>;

/// A connection pool to some of a cluster's nodes. Cheap to clone.
#[derive(Clone)]
pub struct Client {
    http: Http,
    /// Without a trailing slash.
    urls: Arc<[String]>,
    /// The URL that answered last, which is tried first.
    preferred: Arc<AtomicUsize>,
    authorization: Option<HeaderValue>,
    patience: Duration,
    reporter: Arc<dyn Fn(Report<'_>) + Send + Sync>,
}

impl Client {
    /// A client for the nodes at `urls`. Nothing is connected yet.
    pub fn new(urls: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self> {
        let parse = |url: &str| outbound::parse_url(url).map_err(Error::Invalid);
        let urls: Result<Vec<_>> = urls.into_iter().map(|url| parse(url.as_ref())).collect();
        let urls = urls?;
        if urls.is_empty() {
            return Err(Error::Invalid("a client needs at least one URL".to_owned()));
        }
        let http = outbound::client(&urls, None, Some(CONNECT_TIMEOUT));
        let base = |url: &hyper::Uri| url.to_string().trim_end_matches('/').to_owned();
        Ok(Self {
            http: http.map_err(|error| Error::Invalid(format!("{error:#}")))?,
            urls: urls.iter().map(base).collect(),
            preferred: Arc::default(),
            authorization: None,
            patience: Duration::from_secs(10),
            reporter: Arc::new(|_| {}),
        })
    }

    /// Sends `token` with every request.
    pub fn with_token(mut self, token: &str) -> Result<Self> {
        let value = HeaderValue::try_from(format!("Bearer {token}"));
        let mut value = value.map_err(|_| Error::Invalid("a token is one line".to_owned()))?;
        value.set_sensitive(true);
        self.authorization = Some(value);
        Ok(self)
    }

    /// How long a request keeps being repeated before it fails; 10 seconds by default. Waiting
    /// for an accepted message never gives up: wrap it in a timeout to bound it.
    #[must_use]
    pub fn with_patience(mut self, patience: Duration) -> Self {
        self.patience = patience;
        self
    }

    /// Tells `reporter` of each submit, retry, loss and result.
    #[must_use]
    pub fn with_reporter(mut self, reporter: impl Fn(Report<'_>) + Send + Sync + 'static) -> Self {
        self.reporter = Arc::new(reporter);
        self
    }
}
