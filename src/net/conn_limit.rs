//! The limit on the number of open connections.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tracing::warn;

const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// The limit on the connections that a group of listeners may have open.
pub struct ConnLimit {
    free: Arc<Semaphore>,
    limit: usize,
    /// The setting that determines the limit, which the warning names.
    set_by: &'static str,
    warned: Mutex<Option<Instant>>,
}

impl ConnLimit {
    pub fn new(limit: usize, set_by: &'static str) -> Arc<Self> {
        let free = Arc::new(Semaphore::new(limit.min(Semaphore::MAX_PERMITS)));
        Arc::new(Self { free, limit, set_by, warned: Mutex::default() })
    }

    /// Takes the permit for one connection. At the limit, it logs a warning and returns `None`.
    pub(super) fn try_acquire(&self, url: &impl std::fmt::Display) -> Option<OwnedSemaphorePermit> {
        let permit = self.free.clone().try_acquire_owned().ok();
        if permit.is_none()
            && let mut warned = self.warned.lock()
            && warned.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL)
        {
            *warned = Some(Instant::now());
            warn!(%url, limit = self.limit, set_by = self.set_by, "too many connections; closing new ones");
        }
        permit
    }
}
