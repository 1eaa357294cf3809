//! The JSON gateway: the gRPC API under `/v3/`, for clients that have only HTTP.
//!
//! The gateway has no code for any particular message or service. It converts messages by their
//! descriptors and passes them to the gRPC dispatcher within the process, so both protocols get the
//! same checks, errors and metrics. RangeStream has no route, and a client's certificate does not
//! identify a user here.

mod error;
mod exchange;
mod normalize;
mod routes;
mod serve;
mod split;
#[cfg(test)]
mod tests;
mod transcode;
mod websocket;

#[cfg(any(test, fuzzing))]
pub use self::serve::parse_request;
pub use self::serve::{BodyConsumed, Gateway, covers, refuse};
