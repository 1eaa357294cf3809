//! The time that a request may take.

use std::time::Duration;

use futures_util::FutureExt;

use super::error::{Error, Result};
use crate::clock;
use crate::config::Config;

/// Returns etcd's request timeout: five seconds, plus time for two elections.
pub fn request_timeout(config: &Config) -> Duration {
    Duration::from_secs(5) + 2 * config.election_timeout
}

/// Fails `work` with [`Error::Timeout`] after `timeout`.
// As an `async fn`, this would store `work` twice in the future of every request.
pub fn with_timeout<T, F: Future<Output = Result<T>>>(
    timeout: Duration,
    work: F,
) -> impl Future<Output = Result<T>> + use<T, F> {
    clock::timeout(timeout, work).map(|outcome| outcome.map_err(|_| Error::Timeout)?)
}
