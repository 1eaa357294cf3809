//! The recent request rates and latencies of the KV service, for the status page.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use chainfire_proto::v1::{Sample, Traffic};
use parking_lot::Mutex;

use crate::clock;

const INTERVAL: Duration = Duration::from_secs(2);
/// The samples cover ten minutes.
const SAMPLES: usize = 300;
/// The histogram has four buckets for each doubling, from 4 µs to over a minute.
const BUCKETS: usize = 100;

/// The latencies of the current interval, and the samples of the earlier ones.
#[derive(Default)]
pub struct TrafficStats {
    reads: Arc<Latencies>,
    writes: Arc<Latencies>,
    samples: Mutex<VecDeque<Sample>>,
}

/// A histogram of the latencies of the requests that have finished since the last sample.
pub struct Latencies([AtomicU32; BUCKETS]);

impl TrafficStats {
    /// The histogram that a method's requests count towards, if any.
    pub fn latencies_of(&self, method: &str) -> Option<Arc<Latencies>> {
        match method.strip_prefix("etcdserverpb.KV.")? {
            "Range" => Some(self.reads.clone()),
            "Put" | "DeleteRange" | "Txn" => Some(self.writes.clone()),
            _ => None,
        }
    }

    pub fn samples(&self) -> Vec<Sample> {
        self.samples.lock().iter().copied().collect()
    }

    /// Takes a sample at each interval. It never returns.
    pub async fn keep(&self) {
        loop {
            let began = Instant::now();
            tokio::time::sleep(INTERVAL).await;
            let [reads, writes] =
                [&self.reads, &self.writes].map(|latencies| Some(latencies.drain(began.elapsed())));
            let mut samples = self.samples.lock();
            if samples.len() == SAMPLES {
                samples.pop_front();
            }
            samples.push_back(Sample { time: clock::unix_time().as_secs(), reads, writes });
        }
    }
}

impl Latencies {
    pub fn record(&self, latency: Duration) {
        let micros = latency.as_micros().max(4);
        let doublings = micros.ilog2() - 2;
        let bucket = 4 * doublings as usize + (micros >> doublings) as usize - 4;
        self.0[bucket.min(BUCKETS - 1)].fetch_add(1, Relaxed);
    }

    /// Summarises the histogram, and empties it.
    fn drain(&self, period: Duration) -> Traffic {
        let mut total = 0.0;
        let cumulative = self.0.each_ref().map(|count| {
            total += f64::from(count.swap(0, Relaxed));
            total
        });
        let quantile = |fraction: f64| match cumulative
            .partition_point(|&requests| requests < fraction * total)
        {
            _ if total == 0.0 => 0.0,
            bucket => ((5 + bucket % 4) << (bucket / 4)) as f64 / 1e6,
        };
        Traffic {
            per_second: total / period.as_secs_f64(),
            median_seconds: quantile(0.5),
            p99_seconds: quantile(0.99),
        }
    }
}

impl Default for Latencies {
    fn default() -> Self {
        Self([const { AtomicU32::new(0) }; BUCKETS])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quantile_is_the_top_of_its_bucket() {
        let latencies = Latencies::default();
        (1..=100).for_each(|millis| latencies.record(Duration::from_millis(millis)));
        let expected =
            Traffic { per_second: 50.0, median_seconds: 0.057_344, p99_seconds: 0.114_688 };
        assert_eq!(latencies.drain(INTERVAL), expected);
        assert_eq!(latencies.drain(INTERVAL), Traffic::default());
    }
}
