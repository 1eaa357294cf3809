//! Keeps the panic of an event handler from ending its thread.

use std::panic::{AssertUnwindSafe, catch_unwind};

use tracing::error;

/// Calls a handler and logs any panic, so that the handler still gets later events.
pub fn catch_panic(handle: impl FnOnce()) {
    if catch_unwind(AssertUnwindSafe(handle)).is_err() {
        error!("a handler of events panicked");
    }
}
