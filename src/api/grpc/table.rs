//! The table from a gRPC method to its handler.
//!
//! A handler is a plain async method of a service's struct. The table wraps it in the code that
//! decodes its request, builds its context from the request's head, and encodes its response.

use std::any::type_name;
use std::convert::Infallible;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::request::Parts;
use prost::Message;
use prost_reflect::{DescriptorPool, MessageDescriptor, MethodDescriptor, ServiceDescriptor};
use tonic::Status;
use tonic::body::Body;
use tonic::server::NamedService;

use super::decode::{self, RequestStream};
use super::encode::{Response, RpcResult};

const DESCRIPTOR_SETS: [&[u8]; 4] = [
    chainfire_proto::FILE_DESCRIPTOR_SET,
    tonic_health::pb::FILE_DESCRIPTOR_SET,
    tonic_reflection::pb::v1::FILE_DESCRIPTOR_SET,
    tonic_reflection::pb::v1alpha::FILE_DESCRIPTOR_SET,
];

pub type ResponseFuture = BoxFuture<'static, Result<http::Response<Body>, Infallible>>;
/// A handler together with its decoding and encoding.
pub type HttpHandler = Box<dyn Fn(http::Request<Body>) -> ResponseFuture + Send + Sync>;

/// An `async fn(&S, C, I) -> RpcResult<O>`, of a service, a context and a request. The trait exists
/// to name the future, which borrows the service, so that the future needs no box of its own.
pub trait Handler<'a, S: 'a, C, I, O>: Fn(&'a S, C, I) -> Self::Future {
    type Future: Future<Output = RpcResult<O>> + Send;
}

impl<'a, S: 'a, C, I, O, H, F> Handler<'a, S, C, I, O> for H
where
    H: Fn(&'a S, C, I) -> F,
    F: Future<Output = RpcResult<O>> + Send,
{
    type Future = F;
}

/// The handlers of all methods. It is filled at start-up, and then handed to the dispatcher.
pub struct MethodTable {
    pub(super) descriptors: DescriptorPool,
    pub(super) handlers: Vec<(MethodDescriptor, HttpHandler)>,
    max_message_bytes: usize,
}

/// Adds the handlers of one service to a table.
pub struct ServiceBuilder<'a, S> {
    table: &'a mut MethodTable,
    descriptor: ServiceDescriptor,
    service: Arc<S>,
}

impl MethodTable {
    /// `max_message_bytes` limits each request message.
    pub fn new(max_message_bytes: usize) -> Self {
        let mut descriptors = DescriptorPool::new();
        for set in DESCRIPTOR_SETS {
            descriptors.decode_file_descriptor_set(set).expect("the descriptors are built in");
        }
        Self { descriptors, handlers: Vec::new(), max_message_bytes }
    }

    pub fn service<S>(&mut self, name: &str, service: Arc<S>) -> ServiceBuilder<'_, S> {
        ServiceBuilder { descriptor: self.descriptor(name), table: self, service }
    }

    /// Adds a library's service that takes and returns HTTP bodies itself. It must always be
    /// ready, as tonic's generated servers are.
    pub fn library_service<S>(&mut self, service: S)
    where
        S: tower::Service<http::Request<Body>, Future = ResponseFuture>,
        S: NamedService + Clone + Send + Sync + 'static,
    {
        for method in self.descriptor(S::NAME).methods() {
            let service = service.clone();
            self.handlers.push((method, Box::new(move |request| service.clone().call(request))));
        }
    }

    /// Whether every method of every service in the descriptors has exactly one handler.
    pub(super) fn is_complete(&self) -> bool {
        let handlers = |method| self.handlers.iter().filter(|(known, _)| *known == method).count();
        self.descriptors.services().all(|service| service.methods().all(|one| handlers(one) == 1))
    }

    fn descriptor(&self, service: &str) -> ServiceDescriptor {
        self.descriptors.get_service_by_name(service).expect("the service is in the descriptors")
    }
}

impl<S: Send + Sync + 'static> ServiceBuilder<'_, S> {
    /// Adds a method that takes one request, and returns one response or a stream of them.
    pub fn add_method<C, I, O, H>(self, name: &str, handler: H) -> Self
    where
        C: From<Parts>,
        I: Message + Default + 'static,
        O: Message + 'static,
        H: for<'a> Handler<'a, S, C, I, O> + Copy + Send + Sync + 'static,
    {
        let (service, max_bytes) = (self.service.clone(), self.table.max_message_bytes);
        self.add::<I, O>(name, false, move |request| {
            let service = service.clone();
            respond(async move {
                let (head, body) = request.into_parts();
                let message = decode::unary(&head.headers, body, max_bytes).await?;
                handler(&service, head.into(), message).await
            })
        })
    }

    /// Adds a method that takes a stream of requests.
    pub fn add_streaming_method<C, I, O, H>(self, name: &str, handler: H) -> Self
    where
        C: From<Parts>,
        I: Message + Default + 'static,
        O: Message + 'static,
        H: for<'a> Handler<'a, S, C, RequestStream<I>, O> + Copy + Send + Sync + 'static,
    {
        let (service, max_bytes) = (self.service.clone(), self.table.max_message_bytes);
        self.add::<I, O>(name, true, move |request| {
            let service = service.clone();
            respond(async move {
                let (head, body) = request.into_parts();
                let stream = RequestStream::new(&head.headers, body, max_bytes)?;
                handler(&service, head.into(), stream).await
            })
        })
    }

    fn add<I, O>(
        self,
        name: &str,
        is_client_streaming: bool,
        handler: impl Fn(http::Request<Body>) -> ResponseFuture + Send + Sync + 'static,
    ) -> Self {
        let method = self.descriptor.methods().find(|method| method.name() == name);
        let method = method.expect("the method is in the descriptors");
        debug_assert!(
            is_type_of::<I>(&method.input())
                && is_type_of::<O>(&method.output())
                && method.is_client_streaming() == is_client_streaming,
            "the handler of {name} does not fit its descriptor"
        );
        self.table.handlers.push((method, Box::new(handler)));
        self
    }
}

/// The HTTP path of a method.
pub fn path_of(method: &MethodDescriptor) -> String {
    format!("/{}/{}", method.parent_service().full_name(), method.name())
}

fn respond<O: Message + 'static>(
    handling: impl Future<Output = RpcResult<O>> + Send + 'static,
) -> ResponseFuture {
    Box::pin(
        handling.map(|outcome| {
            Ok(outcome.and_then(Response::into_http).unwrap_or_else(Status::into_http))
        }),
    )
}

/// Whether `T` is the type that prost generates for `message`.
fn is_type_of<T>(message: &MessageDescriptor) -> bool {
    type_name::<T>()
        .rsplit("::")
        .next()
        .is_some_and(|name| name.eq_ignore_ascii_case(message.name()))
}
