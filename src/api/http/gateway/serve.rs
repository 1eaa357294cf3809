//! Serves one HTTP request to the gateway, as a POST or as a WebSocket.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{Method, Request, Response, StatusCode};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use prost_reflect::MethodDescriptor;
use tokio::sync::Semaphore;
use tonic::Status;
use tonic::body::Body;

use super::error::ErrorFormat;
use super::exchange::{Chunks, Exchange};
use super::{error, exchange, routes, websocket};
use crate::api::auth::Authorizer;
use crate::api::components::Components;
use crate::api::grpc::{Deadline, Dispatcher};
use crate::api::http::response;
use crate::config::Config;
use crate::net::{Remote, RequestBody};

/// etcd's refusal of a client certificate with a common name. APISIX looks for this text.
const COMMON_NAME_REFUSAL: &str = "CommonName of client sending a request against gateway will be \
                                   ignored and not used as expected\n";

/// How much of an oversized request is read and discarded. A client that is disconnected while it
/// is still sending might not see the error.
const MAX_DISCARDED_BYTES: usize = 16 << 20;

/// An extension that marks a response whose request body is read to its end.
#[derive(Clone)]
pub struct BodyConsumed;

/// Whether `path` belongs to the gateway.
pub fn covers(path: &str) -> bool {
    routes::unversioned(path).is_some()
}

/// An error response in the gateway's JSON format.
pub fn refuse(status: &Status) -> Response<Body> {
    ErrorFormat::Unary.response(status)
}

/// Maps an HTTP request to a gRPC method, and runs it as an [`Exchange`].
pub struct Gateway {
    config: Arc<Config>,
    authorizer: Arc<Authorizer>,
    dispatcher: Arc<Dispatcher>,
    max_json_bytes: usize,
    routes: HashMap<String, MethodDescriptor>,
    /// Limits the open RPCs. As in etcd, all of the gateway's RPCs count as the streams of one
    /// connection.
    stream_permits: Arc<Semaphore>,
}

impl Gateway {
    pub fn new(components: &Components, dispatcher: &Arc<Dispatcher>) -> Self {
        let streams = Semaphore::MAX_PERMITS.min(components.config.max_concurrent_streams as usize);
        Self {
            config: components.config.clone(),
            authorizer: components.authorizer.clone(),
            dispatcher: dispatcher.clone(),
            // Base64 adds a third, and the rest allows for field names and white space.
            max_json_bytes: components.max_message_bytes.saturating_mul(2),
            routes: routes::resolve(dispatcher.descriptors()),
            stream_permits: Arc::new(Semaphore::new(streams)),
        }
    }

    pub async fn serve(&self, path: &str, request: Request<RequestBody>) -> Response<Body> {
        let mut remote = request.extensions().get::<Remote>().cloned().unwrap_or_default();
        // A browser presents its certificate on behalf of any page, so it must not identify a user.
        if remote.common_name.take().is_some() && self.authorizer.identifies_by_certificate() {
            return response::text(StatusCode::BAD_REQUEST, COMMON_NAME_REFUSAL);
        }
        let route = routes::unversioned(path);
        let Some(method) = route.and_then(|route| self.routes.get(route)) else {
            return refuse(&Status::not_found("Not Found"));
        };
        let deadline = match Deadline::of_gateway(request.headers()) {
            Ok(deadline) => deadline,
            Err(status) => return refuse(&status),
        };
        let exchange = Exchange {
            dispatcher: self.dispatcher.clone(),
            method: method.clone(),
            stream_permits: self.stream_permits.clone(),
            max_json_bytes: self.max_json_bytes,
            metadata: exchange::metadata(request.headers()),
            remote,
            deadline,
        };
        if websocket::is_requested(request.headers()) {
            return websocket::accept(exchange, request, &self.config.cors);
        }
        if request.method() != Method::POST {
            return refuse(&Status::unimplemented("Method Not Allowed"));
        }
        let (error_format, is_client_streaming) =
            (exchange.error_format(), method.is_client_streaming());
        let chunks = request.into_body().into_data_stream().map_err(error::unreadable).boxed();
        let input = match is_client_streaming {
            true => chunks,
            false => match read_whole(chunks, exchange.max_json_bytes).await {
                Ok(whole) => stream::iter([Ok(whole)]).boxed(),
                Err(status) => return error_format.response(&status),
            },
        };
        let mut response =
            post(exchange, input).await.unwrap_or_else(|status| error_format.response(&status));
        if !is_client_streaming || response.status().is_success() {
            response.extensions_mut().insert(BodyConsumed);
        }
        response
    }
}

/// Runs an RPC over plain HTTP. An error is returned only if no response has been sent yet.
async fn post(exchange: Exchange, input: Chunks) -> Result<Response<Body>, Status> {
    let is_stream = exchange.method.is_server_streaming();
    let mut responses = exchange.run(input);
    // The status line waits for the first response, so that it can report an early failure.
    let first = responses.try_next().await?.unwrap_or_default();
    if is_stream {
        return Ok(response::typed(StatusCode::OK, response::JSON, lines(first, responses)));
    }
    // The RPC's status follows its response, and may still be an error.
    responses.try_next().await?;
    Ok(response::json(StatusCode::OK, first))
}

/// Reads a body of up to `limit` bytes.
async fn read_whole(mut chunks: Chunks, limit: usize) -> Result<Bytes, Status> {
    let (mut whole, mut length) = (Vec::new(), 0);
    while length <= limit.saturating_add(MAX_DISCARDED_BYTES)
        && let Some(chunk) = chunks.try_next().await?
    {
        length += chunk.len();
        if length <= limit {
            whole.extend_from_slice(&chunk);
        }
    }
    if length <= limit { Ok(whole.into()) } else { Err(error::too_large(limit)) }
}

/// Sends each response as a chunk of its own, because some clients parse chunk by chunk.
fn lines(first: Bytes, rest: Chunks) -> Body {
    let rest =
        rest.map(|response| response.unwrap_or_else(|status| ErrorFormat::Streaming.json(&status)));
    let frames = stream::iter([first]).chain(rest).map(|line| Ok::<_, Status>(Frame::data(line)));
    Body::new(StreamBody::new(frames))
}

/// Whether `body` is a valid request for `route`.
#[cfg(any(test, fuzzing))]
pub async fn parse_request(route: &str, body: &[u8]) -> bool {
    static ROUTES: std::sync::LazyLock<HashMap<String, MethodDescriptor>> =
        std::sync::LazyLock::new(|| {
            routes::resolve(
                &prost_reflect::DescriptorPool::decode(chainfire_proto::FILE_DESCRIPTOR_SET)
                    .unwrap(),
            )
        });
    let Some(method) = ROUTES.get(route).cloned() else { return false };
    let chunks = stream::iter([Ok(Bytes::copy_from_slice(body))]).boxed();
    // The limit keeps the conversion on this thread, so no runtime is needed.
    match exchange::messages(method, chunks, 4096).await {
        Ok(messages) => messages.try_collect::<Vec<_>>().await.is_ok(),
        Err(_) => false,
    }
}
