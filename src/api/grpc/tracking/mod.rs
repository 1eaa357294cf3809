//! Follows each RPC from its first byte to its status, for the metrics, the trace and the log.
//!
//! Every RPC that names a known method is recorded exactly once, even if its client goes away. The
//! tracker sees only bytes and the status, so it needs nothing from the handlers.

mod framing;
mod log;
mod meter;
mod tracker;

pub use self::meter::{MethodMetrics, RpcMetrics};
pub use self::tracker::RpcTracker;
