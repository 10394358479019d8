//! An HTTP server that stands in for a webhook or a node, and remembers what it was sent.

use std::convert::Infallible;
use std::sync::Arc;

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::Request;
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tokio_util::either::Either;
use tokio_util::task::AbortOnDropHandle;

pub struct Mock {
    pub url: String,
    seen: Arc<Mutex<Vec<Request<Bytes>>>>,
    _server: AbortOnDropHandle<()>,
}

impl Mock {
    /// `answer` gets each request, and how many came before it.
    pub async fn start<F>(
        answer: impl Fn(Request<Bytes>, usize) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output: IntoResponse> + Send + 'static,
    {
        Self::start_with(None, answer).await
    }

    pub async fn start_with<F>(
        tls: Option<TlsAcceptor>,
        answer: impl Fn(Request<Bytes>, usize) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output: IntoResponse> + Send + 'static,
    {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let url = format!("{scheme}://{}", listener.local_addr().unwrap());
        let (seen, answer) = (Arc::<Mutex<Vec<_>>>::default(), Arc::new(answer));
        let record = seen.clone();
        let service = hyper::service::service_fn(move |request: Request<Incoming>| {
            let (record, answer) = (record.clone(), answer.clone());
            async move {
                let (head, body) = request.into_parts();
                let body = body.collect().await.map(|body| body.to_bytes());
                let request = Request::from_parts(head, body.unwrap_or_default());
                let earlier = {
                    let mut record = record.lock();
                    record.push(request.clone());
                    record.len() - 1
                };
                Ok::<Response, Infallible>(answer(request, earlier).await.into_response())
            }
        });
        let server = tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let (tls, service) = (tls.clone(), service.clone());
                tokio::spawn(async move {
                    let stream = match tls {
                        Some(tls) => Either::Left(tls.accept(stream).await.ok()?),
                        None => Either::Right(stream),
                    };
                    let http = hyper::server::conn::http1::Builder::new();
                    http.serve_connection(TokioIo::new(stream), service)
                        .await
                        .ok()
                });
            }
        });
        Self {
            url,
            seen,
            _server: AbortOnDropHandle::new(server),
        }
    }

    pub fn seen(&self) -> Vec<Request<Bytes>> {
        self.seen.lock().clone()
    }
}
