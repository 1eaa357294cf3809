//! What the applier counts and times, and its warning about a slow command.

use std::sync::Arc;
use std::time::{Duration, Instant};

use chainfire_proto::internal::Entry;
use prometheus::Histogram;
use tracing::warn;

use super::metrics::Metrics;
use crate::clock;
use crate::store::{Effects, describe_command};

pub struct ApplyMetrics {
    metrics: Arc<Metrics>,
    slow_after: Duration,
    /// The histogram for each operation and outcome. Searching these few is cheaper
    /// than resolving labels.
    durations: Vec<((&'static str, bool), Histogram)>,
    /// When the pruning of the compaction in progress began.
    pruning_since: Option<Instant>,
}

impl ApplyMetrics {
    pub fn new(metrics: Arc<Metrics>, slow_after: Duration) -> Self {
        Self { metrics, slow_after, durations: Vec::new(), pruning_since: None }
    }

    pub fn applied(
        &mut self,
        entry: &Entry,
        operation: &'static str,
        success: bool,
        took: Duration,
    ) {
        self.duration_of(operation, success).observe(took.as_secs_f64());
        if took > self.slow_after {
            self.metrics.slow_applies.inc();
            warn!(
                ?took,
                expected_duration = ?self.slow_after,
                operation,
                request = describe_command(entry.command.clone()),
                index = entry.index,
                bytes = entry.command.len(),
                "apply request took too long"
            );
        }
    }

    pub fn count(&self, effects: &Effects) {
        let puts = effects.changes.iter().filter(|change| !change.is_deletion());
        let (puts, bytes) = puts.fold((0, 0), |(puts, bytes), change| {
            (puts + 1, bytes + change.kv.key.len() + change.kv.value.len())
        });
        self.metrics.puts.inc_by(puts as u64);
        self.metrics.put_bytes.add(bytes as i64);
        self.metrics.deletes.inc_by((effects.changes.len() - puts) as u64);

        let granted = effects.granted_ttls.len();
        self.metrics.leases_granted.inc_by(granted as u64);
        self.metrics.leases_revoked.inc_by((effects.leases.len() - granted) as u64);
        effects.granted_ttls.iter().for_each(|&ttl| self.metrics.lease_ttls.observe(ttl as f64));
    }

    /// Records a slice of pruning that started at `began` and removed this many versions.
    pub fn pruned(&mut self, began: Instant, versions: usize, is_last: bool) {
        let (metrics, now) = (&self.metrics, clock::now());
        let millis_since = |then: Instant| (now - then).as_secs_f64() * 1e3;
        metrics.compacted_versions.inc_by(versions as u64);
        metrics.compaction_pause.observe(millis_since(began));
        let since = *self.pruning_since.get_or_insert(began);
        if is_last {
            self.pruning_since = None;
            metrics.compaction.observe(millis_since(since));
            metrics.last_compaction.set(clock::unix_time().as_secs() as i64);
        }
    }

    pub fn set_installing(&self, is_installing: bool) {
        self.metrics.installing_snapshot.set(is_installing.into());
    }

    fn duration_of(&mut self, operation: &'static str, success: bool) -> &Histogram {
        let known = self.durations.iter().position(|(labels, _)| *labels == (operation, success));
        let position = known.unwrap_or_else(|| {
            let labels = ["v3", operation, &success.to_string()];
            self.durations
                .push(((operation, success), self.metrics.apply.with_label_values(&labels)));
            self.durations.len() - 1
        });
        &self.durations[position].1
    }
}
