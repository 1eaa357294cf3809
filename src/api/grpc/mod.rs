//! gRPC: from a request's path to its service, and from a response to its bytes.

pub mod deadline;
pub mod decode;
pub mod dispatch;
pub mod encode;
pub mod errors;
pub mod health;
pub mod memory_quota;
pub mod responder;
pub mod streams;
pub mod table;
pub mod tracking;
