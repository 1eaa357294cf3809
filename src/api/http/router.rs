//! Chooses what serves a request, by its listener, its protocol and its path.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::{Method, Request, Response};
use tonic::body::Body;
use tower::Service;

use super::about::{self, DebugVars};
use super::gateway::{self, Gateway};
use super::guard::{self, Guard};
use super::health::{Health, Probe};
use super::metrics::MetricsEndpoint;
use super::{page, path, response};
use crate::api::components::Components;
use crate::api::grpc::{self, Dispatcher, ResponseFuture};
use crate::net::RequestBody;

/// Which routes a listener has.
#[derive(Clone, Copy, PartialEq)]
pub enum ListenerKind {
    All,
    Grpc,
    /// Everything but gRPC.
    Http,
    /// The metrics and the health probes.
    Metrics,
}

/// The service of one listener. Its clones share everything but the [`ListenerKind`].
#[derive(Clone)]
pub struct Router {
    routes: Arc<Routes>,
    listener_kind: ListenerKind,
}

struct Routes {
    dispatcher: Arc<Dispatcher>,
    guard: Guard,
    gateway: Option<Gateway>,
    health: Health,
    metrics: MetricsEndpoint,
    debug_vars: DebugVars,
}

impl Router {
    pub(in crate::api) fn new(components: &Components, dispatcher: Arc<Dispatcher>) -> Self {
        let config = &components.config;
        let routes = Routes {
            guard: Guard::new(config.clone()),
            gateway: config.enable_grpc_gateway.then(|| Gateway::new(components, &dispatcher)),
            health: Health::new(components),
            metrics: MetricsEndpoint::new(components),
            debug_vars: DebugVars::new(components),
            dispatcher,
        };
        Self { routes: Arc::new(routes), listener_kind: ListenerKind::All }
    }

    /// Returns the router for a listener that is about to open. The probes do not report the
    /// member as ready until this has been called for a client listener.
    pub fn for_listener(&self, listener_kind: ListenerKind) -> Self {
        if listener_kind != ListenerKind::Metrics {
            self.routes.health.mark_serving();
        }
        Self { routes: self.routes.clone(), listener_kind }
    }

    async fn route_http(&self, request: Request<RequestBody>) -> Response<Body> {
        let routes = &self.routes;
        match self.listener_kind {
            ListenerKind::All | ListenerKind::Http => {
                routes.guard.serve(request, |request| routes.client(request)).await
            }
            ListenerKind::Metrics => match path::redirect(request.uri()) {
                Some(redirect) => redirect,
                None => routes.monitoring(request).await,
            },
            ListenerKind::Grpc => response::not_found(),
        }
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
        if matches!(self.listener_kind, ListenerKind::All | ListenerKind::Grpc)
            && grpc::is_grpc(&request)
        {
            return self.routes.dispatcher.dispatch(request);
        }
        let router = self.clone();
        Box::pin(async move {
            Ok(guard::close_if_body_unread(request, |request| router.route_http(request)).await)
        })
    }
}

impl Routes {
    /// The plain HTTP routes of a client listener.
    async fn client(&self, request: Request<RequestBody>) -> Response<Body> {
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
            ("/debug/vars", _) => self.debug_vars.serve(),
            _ => self.monitoring(request).await,
        }
    }

    /// The routes that a metrics listener has too.
    async fn monitoring(&self, request: Request<RequestBody>) -> Response<Body> {
        let (path, query) =
            (path::decoded(request.uri()), request.uri().query().unwrap_or_default());
        match Probe::at(&path) {
            Some(probe) if request.method() == Method::GET => self.health.serve(probe, query).await,
            Some(_) => response::only_get(),
            None if path == "/metrics" => self.metrics.serve().await,
            None => response::not_found(),
        }
    }
}
