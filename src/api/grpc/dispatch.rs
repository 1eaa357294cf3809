//! From a gRPC request's path to its service, past the checks that all of etcd's services share.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{Request, Response, Version};
use prost_reflect::{DescriptorPool, MethodDescriptor};
use tonic::body::Body;
use tonic::{Code, Status};
use tower::BoxError;

use super::call::{Call, Meter, Meters};
use super::deadline::Deadline;
use super::delivery::Detour;
use super::services::{Answer, Handler};
use super::{services, shortcut, streams};
use crate::api::http::metrics::Metrics;
use crate::api::{Api, status};

const DESCRIPTOR_SETS: [&[u8]; 4] = [
    chainfire_proto::FILE_DESCRIPTOR_SET,
    tonic_health::pb::FILE_DESCRIPTOR_SET,
    tonic_reflection::pb::v1::FILE_DESCRIPTOR_SET,
    tonic_reflection::pb::v1alpha::FILE_DESCRIPTOR_SET,
];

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
    handler: Arc<Handler>,
    is_for_learners: bool,
    streams_responses: bool,
    meter: Arc<Meter>,
}

impl Grpc {
    pub fn new(api: &Api, metrics: &Metrics) -> Self {
        let mut descriptors = DescriptorPool::new();
        for set in DESCRIPTOR_SETS {
            descriptors.decode_file_descriptor_set(set).expect("the descriptors are built in");
        }
        let meters = Meters::new(metrics, api);
        let mut methods = HashMap::new();
        for (name, handler) in services::all(api) {
            let service = descriptors.get_service_by_name(name).expect("every service has one");
            let handler = Arc::new(handler);
            for method in service.methods() {
                let path = path_of(&method);
                let is_for_learners = name.starts_with("grpc.")
                    || name.starts_with("chainfire.")
                    || LEARNER_METHODS.contains(&path.as_str());
                let streams_responses = method.is_server_streaming();
                let meter = Arc::new(meters.of(method));
                let handler = shortcut::handler(api, &path, handler.clone());
                methods.insert(path, Method { handler, is_for_learners, streams_responses, meter });
            }
        }
        Self { api: api.clone(), descriptors, methods }
    }

    pub fn call<B>(&self, request: Request<B>) -> Answer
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
                Ok(response) => Detour::apply(reword_oversized(response?)),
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
            && self.api.consensus.leadership().leader == 0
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

fn refuse(status: Status) -> Answer {
    Box::pin(std::future::ready(Ok(status.into_http())))
}

fn reword_oversized(response: Response<Body>) -> Response<Body> {
    let failure =
        response.extensions().get::<Status>().filter(|status| status.code() == Code::OutOfRange);
    failure.and_then(status::oversized).map_or(response, Status::into_http)
}
