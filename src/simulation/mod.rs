//! Whole clusters on one thread, with a clock, a network and disks that a seed determines.
//!
//! Each member is the shipping code: recovery, the log, the driver, the applier, the flusher, the
//! lease and membership logic, and the watch hub. Only its threads, sockets and files are replaced.
//! [`workload`] and [`watchers`] use the cluster while [`faults`] and [`operator`] disturb it, and
//! the [`oracle`] checks everything that a member applies or returns. A failed check panics with
//! its own name. Some runs begin in the mixed mode, and end with a [`migration`] from etcd.
//!
//! `docs/internals/reliability.md` says how to run many seeds, and how to replay one.

mod backend;
pub mod clock;
mod executor;
mod faults;
mod host;
mod migration;
mod mode;
mod model;
mod network;
mod numbers;
mod operator;
mod oracle;
mod random;
mod random_run;
mod scenarios;
mod seeds;
mod trace;
mod watchers;
mod workload;
mod world;
