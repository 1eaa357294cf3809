//! Passes a gRPC request to its handler, after the checks that all methods share.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{Request, Version};
use prost_reflect::DescriptorPool;
use tonic::Status;
use tonic::body::Body;
use tower::BoxError;

use super::deadline::Deadline;
use super::streams::StreamOptions;
use super::table::{HttpHandler, MethodTable, ResponseFuture, path_of};
use super::tracking::{MethodMetrics, RpcMetrics, RpcTracker};
use super::{errors, migration};
use crate::api::member::LocalMember;
use crate::net::Remote;

/// A learner may lag without limit, so it serves only these of etcd's methods. The handler of Range
/// also refuses a linearizable read.
const LEARNER_METHODS: [&str; 3] = [
    "/etcdserverpb.KV/Range",
    "/etcdserverpb.Maintenance/Status",
    "/etcdserverpb.Maintenance/Snapshot",
];

pub fn is_grpc<B>(request: &Request<B>) -> bool {
    let content_type = request.headers().get(CONTENT_TYPE);
    request.version() == Version::HTTP_2
        && content_type.is_some_and(|value| value.as_bytes().starts_with(b"application/grpc"))
}

/// The entry point of every RPC, whether it comes from a socket or from the gateway.
pub struct Dispatcher {
    descriptors: DescriptorPool,
    methods_by_path: HashMap<String, Method>,
    member: Arc<LocalMember>,
    max_open_per_method: usize,
}

struct Method {
    handler: HttpHandler,
    is_served_by_learners: bool,
    streams_responses: bool,
    meter: Arc<MethodMetrics>,
}

impl Dispatcher {
    pub fn new(
        table: MethodTable,
        meters: &RpcMetrics,
        member: Arc<LocalMember>,
        max_open_per_method: usize,
    ) -> Self {
        debug_assert!(table.is_complete());
        let methods = table.handlers.into_iter().map(|(method, handler)| {
            let path = path_of(&method);
            let is_served_by_learners = path.starts_with("/grpc.")
                || path.starts_with("/chainfire.")
                || LEARNER_METHODS.contains(&path.as_str());
            let streams_responses = method.is_server_streaming();
            let meter = Arc::new(meters.of(method));
            (path, Method { handler, is_served_by_learners, streams_responses, meter })
        });
        let methods_by_path = methods.collect();
        Self { descriptors: table.descriptors, methods_by_path, member, max_open_per_method }
    }

    pub fn descriptors(&self) -> &DescriptorPool {
        &self.descriptors
    }

    pub fn dispatch<B>(&self, request: Request<B>) -> ResponseFuture
    where
        B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static,
    {
        let Some(method) = self.methods_by_path.get(request.uri().path()) else {
            return refuse(self.unknown_method(request.uri().path()));
        };
        let (tracker, request) = RpcTracker::begin(&method.meter, request);
        let admitted = self
            .check_request(method, &tracker, &request)
            .and_then(|()| Deadline::of_grpc(&request));
        let (handling, deadline) = match admitted {
            Ok(deadline) => ((method.handler)(request), deadline),
            Err(status) => (refuse(status), None),
        };
        // The body of a unary response gets no deadline. It may come in pieces, and a status
        // cannot be sent between two of them.
        let stream_deadline = deadline.filter(|_| method.streams_responses);
        Box::pin(async move {
            let response = match Deadline::enforce(deadline, handling).await {
                Ok(response) => response?,
                Err(status) => status.into_http(),
            };
            Ok(tracker.track_response(match stream_deadline {
                Some(deadline) => response.map(|body| deadline.bound_stream(body)),
                None => response,
            }))
        })
    }

    fn check_request(
        &self,
        method: &Method,
        tracker: &RpcTracker,
        request: &Request<Body>,
    ) -> Result<(), Status> {
        // Each method has its own count, so that a flood of watches cannot keep out a keep-alive.
        if tracker.already_open >= self.max_open_per_method {
            let what = format!("open calls of {}", request.uri().path());
            return Err(errors::over_limit(&what, "max-open-calls", self.max_open_per_method));
        }
        if self.member.is_mixed() {
            migration::check_request(&self.member, request)?;
        }
        if !method.is_served_by_learners {
            let remote = request.extensions().get::<Remote>();
            if self
                .member
                .must_refuse_because_learner(remote.is_some_and(|remote| remote.is_embedded_client))
            {
                return Err(errors::not_for_learners());
            }
        }
        if StreamOptions::of(request.headers()).requires_leader && !self.member.has_leader() {
            return Err(errors::no_leader());
        }
        Ok(())
    }

    fn unknown_method(&self, path: &str) -> Status {
        let name = path.trim_start_matches('/');
        let (service, method) = name.split_once('/').unwrap_or((name, ""));
        Status::unimplemented(match self.descriptors.get_service_by_name(service) {
            Some(_) => format!("unknown method {method} for service {service}"),
            None => format!("unknown service {service}"),
        })
    }
}

fn refuse(status: Status) -> ResponseFuture {
    Box::pin(std::future::ready(Ok(status.into_http())))
}
