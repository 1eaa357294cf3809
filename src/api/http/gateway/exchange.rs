//! One RPC through the gateway. Its JSON requests are converted and passed to the gRPC dispatcher
//! within the process, and its responses are converted back.

use std::sync::Arc;

use bytes::{Buf, Bytes};
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Request};
use http_body::Frame;
use http_body_util::{BodyStream, StreamBody};
use prost_reflect::MethodDescriptor;
use tokio::sync::Semaphore;
use tonic::{Code, Status};

use super::error::ErrorFormat;
use super::{split, transcode};
use crate::api::grpc::{Deadline, Dispatcher, PREFIX_BYTES, UnsplitMessages, path_of};
use crate::net::Remote;

pub type Chunks = BoxStream<'static, Result<Bytes, Status>>;

/// Everything that one RPC needs from its HTTP request and from the gateway.
pub struct Exchange {
    pub dispatcher: Arc<Dispatcher>,
    pub method: MethodDescriptor,
    pub stream_permits: Arc<Semaphore>,
    pub max_json_bytes: usize,
    pub metadata: HeaderMap,
    pub remote: Remote,
    pub deadline: Option<Deadline>,
}

impl Exchange {
    pub fn error_format(&self) -> ErrorFormat {
        if self.method.is_server_streaming() { ErrorFormat::Streaming } else { ErrorFormat::Unary }
    }

    /// Runs the RPC, and yields each response as JSON. Dropping the stream cancels the RPC.
    pub fn run(self, input: Chunks) -> Chunks {
        stream::once(self.start(input)).try_flatten().boxed()
    }

    async fn start(self, input: Chunks) -> Result<Chunks, Status> {
        let Self { dispatcher, method, stream_permits, max_json_bytes, metadata, remote, deadline } =
            self;
        let messages = messages(method.clone(), input, max_json_bytes).await?;
        let mut request = Request::post(path_of(&method))
            .extension(remote)
            .extension(UnsplitMessages)
            .body(StreamBody::new(messages.map_ok(Frame::data)))
            .map_err(|error| Status::internal(error.to_string()))?;
        *request.headers_mut() = metadata;
        if let Some(deadline) = deadline {
            request.extensions_mut().insert(deadline);
        }

        let permit = Deadline::enforce(deadline, stream_permits.acquire_owned()).await?;
        let permit = permit.expect("the semaphore is never closed");
        let Ok(response) = dispatcher.dispatch(request).await;
        let (head, body) = response.into_parts();
        check_status(&head.headers)?;
        let frames = BodyStream::new(body).map(|frame| split_messages(frame?));
        let responses = frames.map_ok(|all| stream::iter(all).map(Ok)).try_flatten();
        let responses = responses.and_then(move |response| {
            let _held_until_the_end = &permit;
            transcode::response(method.clone(), response)
        });
        Ok(responses.boxed())
    }
}

/// Converts the JSON requests in `input` to gRPC messages. A method that takes one request gets the
/// first, or an empty one if there is none.
pub async fn messages(
    method: MethodDescriptor,
    input: Chunks,
    limit: usize,
) -> Result<Chunks, Status> {
    let mut objects = split::objects(input, limit).boxed();
    if method.is_client_streaming() {
        return Ok(objects.and_then(move |json| transcode::request(method.clone(), json)).boxed());
    }
    let json = objects.try_next().await?.unwrap_or(Bytes::from_static(b"{}"));
    Ok(stream::iter([Ok(transcode::request(method, json).await?)]).boxed())
}

/// Converts a request's HTTP headers to gRPC metadata.
pub fn metadata(headers: &HeaderMap) -> HeaderMap {
    let mut metadata = HeaderMap::new();
    for (name, value) in headers {
        let name = match name.as_str().strip_prefix("grpc-metadata-") {
            // These keys control the gRPC transport, which here is the gateway's and not the
            // client's.
            Some(name) if name.starts_with("grpc-") => None,
            Some(name) => HeaderName::try_from(name).ok(),
            None => (name == AUTHORIZATION || name == "traceparent").then(|| name.clone()),
        };
        if let Some(name) = name {
            metadata.append(name, value.clone());
        }
    }
    metadata.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    metadata
}

/// Returns the messages in a frame of the response. The gateway asks for whole messages, so none is
/// split between two frames.
fn split_messages(frame: Frame<Bytes>) -> Result<Vec<Bytes>, Status> {
    frame.trailers_ref().map_or(Ok(()), check_status)?;
    let (mut data, mut all) = (frame.into_data().unwrap_or_default(), Vec::new());
    while !data.is_empty() {
        let length = data.get(1..PREFIX_BYTES).map(|mut length| length.get_u32() as usize);
        let end = length.map(|length| PREFIX_BYTES + length).filter(|&end| end <= data.len());
        let end = end.ok_or_else(|| Status::internal("a response came in pieces"))?;
        all.push(data.split_to(end).slice(PREFIX_BYTES..));
    }
    Ok(all)
}

fn check_status(headers: &HeaderMap) -> Result<(), Status> {
    Status::from_header_map(headers).filter(|status| status.code() != Code::Ok).map_or(Ok(()), Err)
}
