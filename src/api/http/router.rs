//! What a client listener serves: gRPC, the same API as JSON, and the routes for operators.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::header::CONNECTION;
use http::{HeaderValue, Method, Request, Response, Version};
use http_body::Body as _;
use prometheus::IntCounterVec;
use tokio::sync::Semaphore;
use tonic::body::Body;
use tower::Service;

#[cfg(any(test, fuzzing))]
pub use super::gateway::parse_request as parse_gateway_request;
use super::gateway::{BodyTaken, Gateway};
use super::health::{Health, Probe};
use super::metrics::Metrics;
use super::{about, access, gateway, page, path, response};
use crate::api::grpc::dispatch::{self, Grpc};
use crate::api::grpc::table::ResponseFuture;
use crate::api::{Api, status};
use crate::net::RequestBody;

/// Which routes a listener has.
#[derive(Clone, Copy, PartialEq)]
pub enum Surface {
    All,
    Grpc,
    /// Everything but gRPC.
    Http,
    /// The metrics and the health probes.
    Metrics,
}

#[derive(Clone)]
pub struct Router {
    routes: Arc<Routes>,
    surface: Surface,
}

struct Routes {
    api: Api,
    grpc: Arc<Grpc>,
    gateway: Option<Gateway>,
    health: Health,
    metrics: Metrics,
    /// The plain HTTP requests of clients that may wait for the head of their response.
    unanswered: Semaphore,
}

impl Router {
    /// `rejected` counts what the listeners turn away before it reaches the router.
    pub fn new(api: Api, rejected: IntCounterVec) -> Self {
        let metrics = Metrics::new(api.server.clone());
        let grpc = Arc::new(Grpc::new(&api, &metrics));
        let gateway = api.config.enable_grpc_gateway.then(|| Gateway::new(&api, &grpc));
        let health = Health::new(api.clone(), &metrics);
        metrics.register(Ok(api.budget.in_flight.clone()));
        metrics.register(Ok(rejected));
        let unanswered = Semaphore::new(api.config.max_open_calls.min(Semaphore::MAX_PERMITS));
        let routes = Arc::new(Routes { api, grpc, gateway, health, metrics, unanswered });
        Self { routes, surface: Surface::All }
    }

    /// The service for a listener that is about to open. The member does not count as ready
    /// until one has been taken for its clients.
    pub fn serving(&self, surface: Surface) -> Self {
        if surface != Surface::Metrics {
            self.routes.health.mark_open();
        }
        Self { routes: self.routes.clone(), surface }
    }
}

impl Service<Request<RequestBody>> for Router {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = ResponseFuture;

    fn poll_ready(&mut self, _: &mut Context) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<RequestBody>) -> ResponseFuture {
        if matches!(self.surface, Surface::All | Surface::Grpc) && dispatch::is_grpc(&request) {
            return self.routes.grpc.call(request);
        }
        let Self { routes, surface } = self.clone();
        Box::pin(async move {
            let has_body = request.version() < Version::HTTP_2 && !request.body().is_end_stream();
            let mut response = match surface {
                Surface::All | Surface::Http => routes.guarded(request).await,
                Surface::Metrics => match path::redirect(request.uri()) {
                    Some(redirect) => redirect,
                    None => routes.monitoring(request).await,
                },
                Surface::Grpc => response::not_found(),
            };
            // A body left unread may end the connection, which the client must know beforehand.
            if has_body && response.extensions().get::<BodyTaken>().is_none() {
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            Ok(response)
        })
    }
}

impl Routes {
    /// The routes of a client listener, behind the rules for browsers.
    async fn guarded(&self, request: Request<RequestBody>) -> Response<Body> {
        if let Some(refusal) = access::refuse_host(&self.api.config.host_whitelist, &request) {
            return refusal;
        }
        let origin = access::allowed_origin(&self.api.config.cors, request.headers());
        let mut response = match *request.method() {
            Method::OPTIONS => Response::default(),
            _ => self.client(request).await,
        };
        access::add_cors_headers(origin, response.headers_mut());
        response
    }

    async fn client(&self, request: Request<RequestBody>) -> Response<Body> {
        let Ok(_counted) = self.unanswered.try_acquire() else {
            let limit = self.api.config.max_open_calls;
            return gateway::refuse(&status::over_limit("HTTP requests", "max-open-calls", limit));
        };
        if let Some(redirect) = path::redirect(request.uri()) {
            return redirect;
        }
        let uri = request.uri().clone();
        match (&*path::decoded(&uri), &self.gateway) {
            (path, Some(gateway)) if gateway::covers(path) => gateway.serve(path, request).await,
            (path, gateway) if page::covers(path) => {
                page::serve(path, request.method(), gateway.is_some())
            }
            ("/version" | "/debug/vars", _) if request.method() != Method::GET => {
                response::only_get()
            }
            ("/version", _) => about::version(),
            ("/debug/vars", _) => about::variables(&self.api, &self.metrics),
            _ => self.monitoring(request).await,
        }
    }

    async fn monitoring(&self, request: Request<RequestBody>) -> Response<Body> {
        let (path, query) =
            (path::decoded(request.uri()), request.uri().query().unwrap_or_default());
        match Probe::at(&path) {
            Some(probe) if request.method() == Method::GET => {
                self.health.answer(probe, query).await
            }
            Some(_) => response::only_get(),
            None if path == "/metrics" => self.metrics.scrape().await,
            None => response::not_found(),
        }
    }
}
