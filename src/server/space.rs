//! Keeping disk use in step with the data.
//!
//! The member measures its files every few seconds. It warns when the disk is nearly full, and it
//! defragments the backend once most of that has been free space for a while. Such a copy is smaller
//! than the space that it frees, so all the copies together cost less than the writes did.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;
use tokio::sync::oneshot;
use tracing::{info, warn};

use super::applier;
use super::error::{Error, Result};
use super::snapshot::SnapshotReceiver;
use crate::config::Config;
use crate::storage::{DiskUse, Footprint};
use crate::store::Store;

const MEASURE_INTERVAL: Duration = Duration::from_secs(2);
/// The pause after a measurement is at least this many times as long as the measurement, which is
/// slow when sled has very many files.
const PAUSE_FACTOR: u32 = 100;
/// Free space that is used again within this time is not worth a copy.
const SETTLING_TIME: Duration = Duration::from_secs(10);
const RETRY_INTERVAL: Duration = Duration::from_secs(5 * 60);
const MIN_FREE_SPACE_TO_RETURN: u64 = 16 << 20;
/// The disk counts as nearly full when it has less free space than this plus a second
/// copy of the data.
const WARNING_MARGIN: u64 = 256 << 20;
/// No copy is begun that would leave less than this. A full disk stops the member.
const COPY_MARGIN: u64 = 64 << 20;

/// Whether the disk is close to having no space for a defragmented copy or a peer's snapshot of
/// `data` bytes, or for the log.
pub(super) fn is_disk_nearly_full(disk: &DiskUse, data: u64) -> bool {
    disk.backend.free.is_some_and(|free| free < data + WARNING_MARGIN)
        || disk.log.free.is_some_and(|free| free < WARNING_MARGIN)
}

/// Watches the member's disk use, and defragments its backend.
pub struct Space {
    pub(super) config: Arc<Config>,
    pub(super) store: Arc<Store>,
    pub(super) footprint: Arc<Footprint>,
    /// A snapshot that is arriving counts towards the backend's directory, but is not free space.
    pub(super) snapshots: Arc<SnapshotReceiver>,
    pub(super) applier: Sender<applier::Job>,
}

impl Space {
    /// Rewrites the backend without its free space, while the member goes on serving.
    pub async fn defragment(&self) -> Result<()> {
        let (responder, response) = oneshot::channel();
        let _ = self.applier.send(applier::Job::Defragment(responder));
        response.await.map_err(|_| Error::Stopped)?
    }

    /// Measures the disk, and defragments when that is worthwhile. Never returns.
    pub async fn run(&self) {
        tokio::join!(self.measure_regularly(), self.return_free_space());
    }

    async fn measure_regularly(&self) {
        let mut was_nearly_full = false;
        loop {
            let (footprint, began) = (self.footprint.clone(), Instant::now());
            if let Ok(disk) = tokio::task::spawn_blocking(move || footprint.measure()).await {
                let is_nearly_full = is_disk_nearly_full(&disk, self.store.view().retained_bytes);
                if is_nearly_full && !was_nearly_full {
                    warn!(
                        free_bytes = disk.free(),
                        used_bytes = disk.used(),
                        "the disk is nearly full"
                    );
                }
                was_nearly_full = is_nearly_full;
            }
            tokio::time::sleep(
                (began.elapsed() * PAUSE_FACTOR).clamp(MEASURE_INTERVAL, SETTLING_TIME),
            )
            .await;
        }
    }

    async fn return_free_space(&self) {
        if !self.config.auto_defragment {
            return;
        }
        let (mut estimate, mut mostly_free_since) = (Estimate::default(), None);
        loop {
            tokio::time::sleep(MEASURE_INTERVAL).await;
            let (backend, data) =
                (self.footprint.last_measured().backend, self.store.view().retained_bytes);
            let needed = estimate.bytes_for(data);
            let copy_fits =
                backend.free.is_none_or(|free| free >= needed + needed / 2 + COPY_MARGIN);
            if !is_mostly_free(backend.used, needed) || !copy_fits || self.snapshots.is_busy() {
                mostly_free_since = None;
                continue;
            }
            if mostly_free_since.get_or_insert_with(Instant::now).elapsed() < SETTLING_TIME {
                continue;
            }
            mostly_free_since = None;
            info!(
                backend_bytes = backend.used,
                data_bytes = data,
                "most of the backend is free space"
            );
            // The flusher logs a failure.
            if self.defragment().await.is_err() {
                tokio::time::sleep(RETRY_INTERVAL).await;
                continue;
            }
            let data = data.max(self.store.view().retained_bytes);
            // It takes a moment for the old files to be removed, and for a measurement to show that.
            tokio::time::sleep(SETTLING_TIME).await;
            if !self.snapshots.is_busy() {
                estimate.learn(data, backend.used, self.footprint.last_measured().backend.used);
            }
        }
    }
}

fn is_mostly_free(used: u64, needed: u64) -> bool {
    used.saturating_sub(needed) >= needed.max(MIN_FREE_SPACE_TO_RETURN)
}

/// Estimates the size of a backend that has no free space. It assumes the size of the data until a
/// copy turns out larger, as it may with another engine or with very many users.
#[derive(Default)]
struct Estimate {
    overhead: u64,
    /// The size of the data when that overhead was measured.
    data: u64,
}

impl Estimate {
    fn bytes_for(&self, data: u64) -> u64 {
        let share = if data < self.data { data as f64 / self.data as f64 } else { 1.0 };
        data + (self.overhead as f64 * share) as u64
    }

    /// Learns from the backend's size before and after a copy of `data` bytes.
    fn learn(&mut self, data: u64, before: u64, after: u64) {
        if after > before / 4 * 3 {
            *self = Self { overhead: after.saturating_sub(data), data };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    #[test]
    fn a_copy_is_worth_making_for_most_of_the_file_and_at_least_16_mib() {
        assert!(is_mostly_free(200 * MIB, 100 * MIB) && !is_mostly_free(199 * MIB, 100 * MIB));
        assert!(is_mostly_free(17 * MIB, MIB) && !is_mostly_free(16 * MIB, MIB));
        assert!(!is_mostly_free(0, 100 * MIB));
    }

    #[test]
    fn a_copy_that_gave_nothing_back_is_not_repeated_until_the_data_shrinks() {
        let mut estimate = Estimate::default();
        estimate.learn(100 * MIB, 900 * MIB, 300 * MIB);
        assert!(is_mostly_free(300 * MIB, estimate.bytes_for(100 * MIB)));
        estimate.learn(100 * MIB, 300 * MIB, 300 * MIB);
        assert!(!is_mostly_free(300 * MIB, estimate.bytes_for(100 * MIB)));
        assert!(is_mostly_free(300 * MIB, estimate.bytes_for(50 * MIB)));
    }

    #[test]
    fn only_the_backends_disk_needs_space_for_a_copy() {
        let is_nearly_full = |backend: u64, log: u64| {
            let mut disk = DiskUse::default();
            (disk.backend.free, disk.log.free) = (Some(backend * MIB), Some(log * MIB));
            is_disk_nearly_full(&disk, 1000 * MIB)
        };
        assert!(
            !is_nearly_full(1256, 256) && is_nearly_full(1255, 256) && is_nearly_full(1256, 255)
        );
        assert!(!is_disk_nearly_full(&DiskUse::default(), 1000 * MIB));
    }
}
