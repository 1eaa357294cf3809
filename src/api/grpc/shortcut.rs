//! A short way for the busiest calls, around tonic's streaming codec.
//!
//! That codec gives each call two buffers of 8 KiB, which with hundreds of calls in flight cost
//! more than the work does. Nearly every request comes whole in one frame, and can be read where it
//! lies. Any other, and so every faulty one, is left to tonic.

use std::sync::Arc;

use bytes::Bytes;
use chainfire_proto::etcdserverpb::kv_server::Kv;
use chainfire_proto::v1::fs_meta_server::FsMeta;
use chainfire_proto::v1::regions_server::Regions;
use chainfire_proto::v1::tso_server::Tso;
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, stream};
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Request, Response};
use http_body::{Body as _, Frame};
use http_body_util::{BodyExt, BodyStream, StreamBody};
use prost::Message;
use tonic::Status;
use tonic::body::Body;

use super::delivery;
use super::delivery::PREFIX_BYTES;
use super::services::Handler;
use crate::api::{Api, Reply};

type Method<M, R> = for<'a> fn(&'a Api, tonic::Request<M>) -> BoxFuture<'a, Reply<R>>;

/// The handler for a path, given that of its whole service.
pub fn handler(api: &Api, path: &str, service: Arc<Handler>) -> Arc<Handler> {
    match path {
        "/etcdserverpb.KV/Range" => unary(api, |api, request| api.range(request), service),
        "/etcdserverpb.KV/Put" => unary(api, |api, request| api.put(request), service),
        "/etcdserverpb.KV/DeleteRange" => {
            unary(api, |api, request| api.delete_range(request), service)
        }
        "/etcdserverpb.KV/Txn" => unary(api, |api, request| api.txn(request), service),
        "/chainfire.v1.Tso/GetTimestamp" => {
            unary(api, |api, request| api.get_timestamp(request), service)
        }
        "/chainfire.v1.Regions/GetRegion" => {
            unary(api, |api, request| api.get_region(request), service)
        }
        "/chainfire.v1.FsMeta/Lookup" => unary(api, |api, request| api.lookup(request), service),
        _ => service,
    }
}

fn unary<M, R>(api: &Api, method: Method<M, R>, service: Arc<Handler>) -> Arc<Handler>
where
    M: Message + Default + 'static,
    R: Message + 'static,
{
    let shared = Arc::new((api.clone(), service));
    Arc::new(Box::new(move |mut request: Request<Body>| {
        let shared = shared.clone();
        Box::pin(async move {
            let (api, service) = &*shared;
            let first = request.body_mut().frame().await;
            let is_plain =
                request.body().is_end_stream() && !request.headers().contains_key("grpc-encoding");
            let data = first.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref());
            let call = match data
                .filter(|_| is_plain)
                .and_then(|data| decode(data, api.max_message_bytes()))
            {
                Some(message) => method(api, tonic::Request::from_http(request.map(|_| message))),
                None => {
                    let restored =
                        |rest| StreamBody::new(stream::iter(first).chain(BodyStream::new(rest)));
                    return service(request.map(|rest| Body::new(restored(rest)))).await;
                }
            };
            Ok(call.await.and_then(respond).unwrap_or_else(Status::into_http))
        })
    }))
}

fn decode<M: Message + Default>(framed: &Bytes, limit: usize) -> Option<M> {
    let (&[0, ref length @ ..], message) = framed.split_first_chunk::<PREFIX_BYTES>()? else {
        return None;
    };
    let is_whole = u32::from_be_bytes(*length) as usize == message.len() && message.len() <= limit;
    is_whole.then(|| M::decode(framed.slice(PREFIX_BYTES..)).ok())?
}

fn respond(answer: tonic::Response<impl Message>) -> Result<Response<Body>, Status> {
    let (metadata, message, extensions) = answer.into_parts();
    let mut trailers = HeaderMap::with_capacity(1);
    trailers.insert(Status::GRPC_STATUS, HeaderValue::from_static("0"));
    let frames =
        [Frame::data(Bytes::from(delivery::opening(&message, 0)?)), Frame::trailers(trailers)];
    let mut response =
        Response::new(Body::new(StreamBody::new(stream::iter(frames).map(Ok::<_, Status>))));
    (*response.headers_mut(), *response.extensions_mut()) = (metadata.into_headers(), extensions);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    Ok(response)
}
