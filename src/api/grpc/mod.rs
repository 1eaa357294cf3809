//! The gRPC protocol: from an HTTP request to its handler, and from the handler's response to bytes.
//!
//! Every RPC takes the same path. [`dispatch`] looks its method up in the [`table`], and applies
//! the checks, the [`deadline`] and the [`tracking`] that all methods share. [`decode`] reads its
//! requests, and [`encode`] sends its responses. A large response is encoded by the [`encoder`],
//! within the [`memory_quota`].
//!
//! This module leaves HTTP/2 itself to [`crate::net`], and knows nothing about keys or users.
//! Requests may be compressed with gzip, and responses are never compressed. The reflection
//! services are tonic's own servers, and are the only ones that bring their own codec.

mod deadline;
mod decode;
mod dispatch;
mod encode;
mod encoder;
pub mod errors;
mod health;
mod memory_quota;
mod migration;
mod streams;
mod table;
mod tracking;

pub use self::deadline::Deadline;
pub use self::decode::RequestStream;
pub use self::dispatch::{Dispatcher, is_grpc};
pub use self::encode::{PREFIX_BYTES, Response, ResponseMessage, RpcResult, prefixed};
pub use self::encoder::{
    LARGE_RESPONSE_BYTES, MAX_UNRESERVED_BYTES, PAGE_BYTES, ResponseEncoder, ResponseSink,
    UnsplitMessages,
};
pub use self::health::HealthService;
pub use self::memory_quota::{MAX_UNREAD_TIME, Permit};
pub use self::streams::{StreamOptions, StreamTerminator};
pub use self::table::{MethodTable, ResponseFuture, path_of};
pub use self::tracking::RpcMetrics;
