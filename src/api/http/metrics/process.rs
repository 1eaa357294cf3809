//! The `process_*` metrics, with the meanings that Go's Prometheus client gives them.
//!
//! The `prometheus` crate's collector is not used, since it rounds CPU time down to whole seconds.

use prometheus::proto::MetricFamily;

#[cfg(not(target_os = "linux"))]
pub fn gather() -> Vec<MetricFamily> {
    Vec::new()
}

/// Returns no metrics if `/proc` cannot be read.
#[cfg(target_os = "linux")]
pub fn gather() -> Vec<MetricFamily> {
    read().unwrap_or_default()
}

#[cfg(target_os = "linux")]
#[rustfmt::skip]
fn read() -> procfs::ProcResult<Vec<MetricFamily>> {
    use prometheus::{Counter, Gauge};
    use rustix::process::{Resource, getrlimit};

    use crate::metrics::Registry;

    let process = procfs::process::Process::myself()?;
    let (stat, open_files) = (process.stat()?, process.fd_count()? as f64);
    let seconds = |ticks: u64| ticks as f64 / procfs::ticks_per_second() as f64;
    let limit = |resource| getrlimit(resource).current.unwrap_or(u64::MAX) as f64;
    let started = procfs::boot_time_secs()? as f64 + seconds(stat.starttime);

    let registry = Registry::default();
    registry.add(Counter::new("process_cpu_seconds_total", "User and system CPU time."))
        .inc_by(seconds(stat.utime + stat.stime));
    for (name, help, value) in [
        ("process_start_time_seconds", "When the process started.", started),
        ("process_threads", "Threads.", stat.num_threads as f64),
        ("process_resident_memory_bytes", "Resident memory.", (stat.rss * procfs::page_size()) as f64),
        ("process_virtual_memory_bytes", "Virtual memory.", stat.vsize as f64),
        ("process_virtual_memory_max_bytes", "The limit on virtual memory.", limit(Resource::As)),
        ("process_open_fds", "Open files.", open_files),
        ("process_max_fds", "The limit on open files.", limit(Resource::Nofile)),
        ("os_fd_used", "Open files.", open_files),
        ("os_fd_limit", "The limit on open files.", limit(Resource::Nofile)),
    ] {
        registry.add(Gauge::new(name, help)).set(value);
    }
    Ok(registry.gather())
}
