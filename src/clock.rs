//! The clock that `raft` and `server` use. A simulation replaces it with a simulated clock.

#[cfg(not(test))]
pub use tokio::time::{sleep, timeout};

#[cfg(test)]
pub use crate::simulation::clock::{now, sleep, timeout, unix_millis};

#[cfg(not(test))]
pub fn now() -> std::time::Instant {
    std::time::Instant::now()
}

/// The wall clock, which may be set back. It is real even in a simulation.
pub fn unix_time() -> std::time::Duration {
    std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// The wall clock that commands record. It is simulated, so that a seed always gives the same log.
#[cfg(not(test))]
pub fn unix_millis() -> u64 {
    unix_time().as_millis() as u64
}
