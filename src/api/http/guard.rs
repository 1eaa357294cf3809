//! What applies to plain HTTP requests whatever their route.

use std::sync::Arc;

use http::header::CONNECTION;
use http::{HeaderValue, Method, Request, Response, Version};
use http_body::Body as _;
use tokio::sync::Semaphore;
use tonic::body::Body;

use super::access;
use super::gateway::{self, BodyConsumed};
use crate::api::grpc::errors;
use crate::config::Config;
use crate::net::RequestBody;

/// Applies the host whitelist, CORS and the limit on pending requests of the client listeners.
pub struct Guard {
    config: Arc<Config>,
    /// Has a permit for each request that may be waiting for the head of its response.
    pending: Semaphore,
}

impl Guard {
    pub fn new(config: Arc<Config>) -> Self {
        Self { pending: Semaphore::new(config.max_open_calls.min(Semaphore::MAX_PERMITS)), config }
    }

    /// Passes the request to `route`, unless it is refused or is a CORS preflight.
    pub async fn serve<F: Future<Output = Response<Body>>>(
        &self,
        request: Request<RequestBody>,
        route: impl FnOnce(Request<RequestBody>) -> F,
    ) -> Response<Body> {
        if let Some(refusal) = access::refuse_host(&self.config.host_whitelist, &request) {
            return refusal;
        }
        let origin = access::allowed_origin(&self.config.cors, request.headers());
        let mut response = if request.method() == Method::OPTIONS {
            Response::default()
        } else if let Ok(_permit) = self.pending.try_acquire() {
            route(request).await
        } else {
            let limit = self.config.max_open_calls;
            gateway::refuse(&errors::over_limit("HTTP requests", "max-open-calls", limit))
        };
        access::add_cors_headers(origin, response.headers_mut());
        response
    }
}

/// Passes the request to `route`, and adds `Connection: close` if that leaves an HTTP/1 body
/// unread. The connection may then be closed, and the client must know so before it reuses it.
pub async fn close_if_body_unread<F: Future<Output = Response<Body>>>(
    request: Request<RequestBody>,
    route: impl FnOnce(Request<RequestBody>) -> F,
) -> Response<Body> {
    let has_body = request.version() < Version::HTTP_2 && !request.body().is_end_stream();
    let mut response = route(request).await;
    if has_body && response.extensions().get::<BodyConsumed>().is_none() {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    response
}
