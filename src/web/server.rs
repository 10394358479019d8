//! Serves HTTP/1.1 on connections, whatever they are made of.

use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use hyper::Uri;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::header::{CONNECTION, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use onelane_actors::id::NodeName;
use onelane_actors::units::Clock;
use parking_lot::RwLock;
use prometheus::IntCounterVec;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tower_service::Service;

use super::connections::{Activity, Connections, Monitored};
use super::guard::Guard;
use super::{NODE_HEADER, body, render, token};
use crate::config::Credentials;

/// How long a connection may take over a request's head, or sit idle between requests.
const HEAD_TIMEOUT: Duration = Duration::from_secs(120);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The longest head, and so what a connection that never finishes one can hold.
const MAX_BUFFER: usize = 128 << 10;
/// How long a shutdown waits for answers that are being written.
const CLOSE_GRACE: Duration = Duration::from_secs(2);
const LINGER_IDLE: Duration = Duration::from_secs(1);
const LINGER_TOTAL: Duration = Duration::from_secs(15);

/// What is served to whom.
pub struct Routes {
    pub unscoped: axum::Router,
    /// For requests with a scoped token, which have its `Grant` as an extension.
    pub scoped: axum::Router,
}

/// Cheap to clone.
#[derive(Clone)]
pub struct Server {
    routes: Arc<Routes>,
    clock: Arc<dyn Clock>,
    /// Both are replaced when the credentials are reloaded.
    access: Arc<RwLock<(Guard, Option<TlsAcceptor>)>>,
    open: Arc<Connections>,
    /// A node's name, and its count of answers.
    node: Option<Arc<(HeaderValue, IntCounterVec)>>,
    connections: TaskTracker,
    closing: CancellationToken,
}

impl Server {
    /// Serves `routes` to whoever `credentials` admit.
    pub fn new(
        routes: Routes,
        credentials: &Credentials,
        open: Arc<Connections>,
        clock: Arc<dyn Clock>,
    ) -> Self {
        let server = Self {
            routes: Arc::new(routes),
            clock,
            access: Arc::default(),
            open,
            node: None,
            connections: TaskTracker::new(),
            closing: CancellationToken::new(),
        };
        server.set_credentials(credentials);
        server
    }

    /// Signs every answer as `node`, and counts it in `answers` by its status.
    pub fn of_node(mut self, node: &NodeName, answers: IntCounterVec) -> Self {
        let name = HeaderValue::from_str(node.as_str()).expect("a node's name is plain ASCII");
        self.node = Some(Arc::new((name, answers)));
        self
    }

    /// Tokens hold from the next request, and a certificate from the next connection.
    pub fn set_credentials(&self, credentials: &Credentials) {
        let (guard, tls) = &mut *self.access.write();
        guard.set_credentials(credentials);
        *tls = credentials.tls.clone().map(TlsAcceptor::from);
    }

    pub fn serve(&self, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
        let (server, place, tls) = (
            self.clone(),
            self.open.admit(),
            self.access.read().1.clone(),
        );
        self.connections.spawn(async move {
            let activity = &place.activity;
            let stream = Monitored::new(stream, activity.clone());
            // Boxed, or each layer of the task would set room aside for the larger of the two.
            let converse = async {
                match tls {
                    None => Box::pin(server.converse(stream, activity)).await,
                    Some(tls) => {
                        let secured = async {
                            if let Ok(Ok(stream)) =
                                timeout(HANDSHAKE_TIMEOUT, tls.accept(stream)).await
                            {
                                server.converse(Box::new(stream), activity).await;
                            }
                        };
                        Box::pin(secured).await;
                    }
                }
            };
            activity.evicted.run_until_cancelled(converse).await;
        });
    }

    async fn converse(
        &self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin,
        activity: &Arc<Activity>,
    ) {
        let service = service_fn(|request| self.answer(request, activity.clone()));
        // A child token, so that connections do not contend for the parent's lock.
        let closing = self.closing.child_token();
        {
            let mut connection = pin!(
                http1::Builder::new()
                    .timer(TokioTimer::new())
                    .header_read_timeout(HEAD_TIMEOUT)
                    .max_buf_size(MAX_BUFFER)
                    // A client that has said all it has to say is still owed its answer.
                    .half_close(true)
                    .serve_connection(TokioIo::new(&mut stream), service)
            );
            if closing
                .run_until_cancelled(connection.as_mut())
                .await
                .is_none()
            {
                connection.as_mut().graceful_shutdown();
                let _ = connection.await;
                return;
            }
        }
        let lingering = Box::pin(timeout(LINGER_TOTAL, linger(&mut stream)));
        closing.run_until_cancelled(lingering).await;
    }

    fn answer(
        &self,
        mut request: Request<Incoming>,
        activity: Arc<Activity>,
    ) -> impl Future<Output = Result<Response, Infallible>> + use<> {
        drop_trailing_slash(request.uri_mut());
        let (admitted, consent) = {
            let (guard, _) = &*self.access.read();
            (
                self.admit(guard, &mut request),
                guard.cors.consent(request.headers()),
            )
        };
        let is_whole = request.body().is_end_stream();
        activity.set_owed(is_whole);
        let unread = Arc::new(AtomicBool::new(!is_whole));
        let request = request.map(|body| Watched {
            body,
            unread: unread.clone(),
            activity: activity.clone(),
        });
        let (routed, node) = (
            admitted.map(|mut routes| routes.call(request)),
            self.node.clone(),
        );
        async move {
            let mut response = match routed {
                Ok(answer) => answer.await?,
                Err(answer) => *answer,
            };
            activity.set_owed(render::is_event_stream(response.headers()));
            if let Some(consent) = consent {
                consent.add_to(response.headers_mut());
            }
            if let Some((name, answers)) = node.as_deref() {
                answers
                    .with_label_values(&[response.status().as_str()])
                    .inc();
                response.headers_mut().insert(NODE_HEADER, name.clone());
            }
            // hyper closes such a connection. A client that is not told sends its next request on it.
            if unread.load(Ordering::Relaxed) {
                let close = HeaderValue::from_static("close");
                response.headers_mut().insert(CONNECTION, close);
            }
            Ok(response)
        }
    }

    /// The routes for a request, or else its answer.
    fn admit(
        &self,
        guard: &Guard,
        request: &mut Request<Incoming>,
    ) -> Result<axum::Router, Box<Response>> {
        if let Some(answer) = guard.cors.preflight(request) {
            return Err(Box::new(answer));
        }
        let grant = guard.check(request, &*self.clock);
        let grant = grant.and_then(|grant| body::check_framing(request.headers()).map(|()| grant));
        match grant.map_err(|refusal| Box::new(refusal.into_response()))? {
            Some(grant) => {
                request.extensions_mut().insert(Arc::new(grant));
                Ok(self.routes.scoped.clone())
            }
            None => {
                if request.uri().path() == token::PATH {
                    request.extensions_mut().insert(guard.keys.clone());
                }
                Ok(self.routes.unscoped.clone())
            }
        }
    }

    /// Lets answers in progress finish, for a moment.
    pub async fn close(&self) {
        self.closing.cancel();
        self.connections.close();
        let _ = timeout(CLOSE_GRACE, self.connections.wait()).await;
    }
}

/// A request's body, and whether some of it is still unread.
struct Watched {
    body: Incoming,
    unread: Arc<AtomicBool>,
    activity: Arc<Activity>,
}

impl Body for Watched {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        if frame.is_none() || self.body.is_end_stream() {
            self.unread.store(false, Ordering::Relaxed);
            self.activity.set_owed(true);
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// Reads what the client is still sending. Closing with unread data would reset the connection,
/// and a client that was refused half-way through its body would never see why.
async fn linger(stream: &mut (impl AsyncRead + AsyncWrite + Unpin)) {
    let _ = stream.shutdown().await;
    let mut scrap = vec![0; 16 << 10];
    while let Ok(Ok(1..)) = timeout(LINGER_IDLE, stream.read(&mut scrap)).await {}
}

fn drop_trailing_slash(uri: &mut Uri) {
    let Some(path) = uri.path().strip_suffix('/').filter(|path| !path.is_empty()) else {
        return;
    };
    // After a file's path, a slash means a directory; dropping it would name a file instead.
    if path.split('/').nth(3) == Some("files") && path.matches('/').count() > 3 {
        return;
    }
    let query = uri
        .query()
        .map_or(String::new(), |query| format!("?{query}"));
    let mut parts = uri.clone().into_parts();
    parts.path_and_query = format!("{path}{query}").parse().ok();
    if let Ok(trimmed) = Uri::from_parts(parts) {
        *uri = trimmed;
    }
}
