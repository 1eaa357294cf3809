//! gRPC: from a request's path to its service, and from a response to its bytes.

pub mod call;
pub mod deadline;
pub mod delivery;
pub mod dispatch;
pub mod memory_quota;
pub mod services;
pub mod shortcut;
pub mod streams;
