//! An HTTP/1.1 client of one server, which keeps its idle connections for further requests.

use std::io;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Request, Response, Uri};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::{Connected, Connection};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tonic::body::Body;

use super::dial::{Dialer, origin};
use super::socket::Socket;
use crate::config::Url;

/// etcd's peer listener closes a connection after 5 s of silence, so none is kept as long as that.
const IDLE_TIMEOUT: Duration = Duration::from_secs(2);
/// The bound on a response that is read whole.
const MAX_BODY_BYTES: usize = 64 << 20;

#[derive(Clone)]
pub struct HttpClient {
    connector: Connector,
    client: Client<Connector, Body>,
}

impl HttpClient {
    pub fn new(dialer: &Dialer, url: &Url) -> Self {
        let connector = Connector(Arc::new((dialer.clone(), url.clone())));
        let mut builder = Client::builder(TokioExecutor::new());
        builder.pool_timer(TokioTimer::new()).pool_idle_timeout(IDLE_TIMEOUT);
        Self { client: builder.build(connector.clone()), connector }
    }

    /// Sends a request whose URI is only a path, and returns when the response's head has come. Only
    /// connecting has a timeout. A request is never sent twice.
    pub async fn send(&self, mut request: Request<Body>) -> io::Result<Response<Incoming>> {
        let mut uri = origin(&self.connector.0.1).map_err(io::Error::other)?.into_parts();
        uri.path_and_query = request.uri().path_and_query().cloned();
        *request.uri_mut() = Uri::from_parts(uri).map_err(io::Error::other)?;
        self.client.request(request).await.map_err(|error| root_cause(&error))
    }

    /// Sends a request, and reads the whole response within `timeout`.
    pub async fn exchange(
        &self,
        request: Request<Bytes>,
        timeout: Duration,
    ) -> io::Result<Response<Bytes>> {
        let request = request.map(|body| Body::new(Full::new(body)));
        tokio::time::timeout(timeout, async { read_whole(self.send(request).await?).await }).await?
    }

    /// Returns the body of a successful GET. The dialer's timeout covers all of it.
    pub async fn get(&self, path: &str) -> io::Result<Bytes> {
        let request = Request::get(path).body(Bytes::new()).map_err(io::Error::other)?;
        let response = self.exchange(request, self.connector.0.0.timeout).await?;
        match response.status() {
            status if status.is_success() => Ok(response.into_body()),
            status => Err(io::Error::other(status.to_string())),
        }
    }
}

pub async fn read_whole(response: Response<Incoming>) -> io::Result<Response<Bytes>> {
    let (head, body) = response.into_parts();
    let body = Limited::new(body, MAX_BODY_BYTES).collect().await.map_err(io::Error::other)?;
    Ok(Response::from_parts(head, body.to_bytes()))
}

/// hyper's own message names no cause.
fn root_cause(error: &(dyn std::error::Error + 'static)) -> io::Error {
    let causes = std::iter::successors(Some(error), |error| error.source());
    io::Error::other(causes.last().unwrap_or(error).to_string())
}

#[derive(Clone)]
struct Connector(Arc<(Dialer, Url)>);

impl tower::Service<Uri> for Connector {
    type Response = TokioIo<Box<dyn Socket>>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Uri) -> Self::Future {
        let target = self.0.clone();
        Box::pin(async move {
            let (dialer, url) = &*target;
            let socket = dialer.open(url, http::Version::HTTP_11);
            tokio::time::timeout(dialer.timeout, socket).await?.map(TokioIo::new)
        })
    }
}

impl Connection for Box<dyn Socket> {
    fn connected(&self) -> Connected {
        Connected::new()
    }
}
