//! From a gRPC request's path to its service, past the checks that all of etcd's services share.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{Request, Version};
use prost_reflect::{DescriptorPool, MethodDescriptor};
use tonic::Status;
use tonic::body::Body;
use tower::BoxError;

use super::deadline::Deadline;
use super::streams;
use super::table::{HttpHandler, ResponseFuture};
use super::tracking::{Call, Meter, Meters};
use crate::api::http::metrics::Metrics;
use crate::api::{Api, rpcs, status};

/// A learner may lag without limit, so of etcd's methods it takes only these. Range has a check of its own.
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

pub fn path_of(method: &MethodDescriptor) -> String {
    format!("/{}/{}", method.parent_service().full_name(), method.name())
}

pub struct Grpc {
    api: Api,
    pub descriptors: DescriptorPool,
    /// By path.
    methods: HashMap<String, Method>,
}

struct Method {
    handler: HttpHandler,
    is_for_learners: bool,
    streams_responses: bool,
    meter: Arc<Meter>,
}

impl Grpc {
    pub fn new(api: &Api, metrics: &Metrics) -> Self {
        let table = rpcs::all(api);
        debug_assert!(table.is_complete());
        let meters = Meters::new(metrics, api);
        let mut methods = HashMap::new();
        for (method, handler) in table.handlers {
            let path = path_of(&method);
            let is_for_learners = path.starts_with("/grpc.")
                || path.starts_with("/chainfire.")
                || LEARNER_METHODS.contains(&path.as_str());
            let streams_responses = method.is_server_streaming();
            let meter = Arc::new(meters.of(method));
            methods.insert(path, Method { handler, is_for_learners, streams_responses, meter });
        }
        Self { api: api.clone(), descriptors: table.descriptors, methods }
    }

    pub fn call<B>(&self, request: Request<B>) -> ResponseFuture
    where
        B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static,
    {
        let Some(method) = self.methods.get(request.uri().path()) else {
            return refuse(self.unknown(request.uri().path()));
        };
        let (call, request) = Call::begin(&method.meter, request);
        let admitted =
            self.admit(method, &call, &request).and_then(|()| Deadline::of_grpc(&request));
        let (answer, deadline) = match admitted {
            Ok(deadline) => ((method.handler)(request), deadline),
            Err(status) => (refuse(status), None),
        };
        // A unary response may come in pieces, between which nothing else can be sent.
        let stream_deadline = deadline.filter(|_| method.streams_responses);
        Box::pin(async move {
            let response = match Deadline::bound(deadline, answer).await {
                Ok(response) => response?,
                Err(status) => status.into_http(),
            };
            Ok(call.answer(match stream_deadline {
                Some(deadline) => response.map(|body| deadline.bound_stream(body)),
                None => response,
            }))
        })
    }

    fn admit(&self, method: &Method, call: &Call, request: &Request<Body>) -> Result<(), Status> {
        // Each method has its own count, so that a flood of watches cannot keep out a keep-alive.
        let limit = self.api.config.max_open_calls;
        if call.open_before >= limit {
            let what = format!("open calls of {}", request.uri().path());
            return Err(status::over_limit(&what, "max-open-calls", limit));
        }
        if !method.is_for_learners && self.api.refuses_as_learner(request.extensions()) {
            return Err(status::not_for_learners());
        }
        if streams::requires_leader(request.headers())
            && self.api.server.raft.leadership().leader == 0
        {
            return Err(status::no_leader());
        }
        Ok(())
    }

    fn unknown(&self, path: &str) -> Status {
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
