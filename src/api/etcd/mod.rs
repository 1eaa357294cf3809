//! etcd's gRPC services, with one struct for each.
//!
//! Each handler makes etcd's checks in etcd's order, and fails with etcd's codes and texts. A
//! handler that names keys works within its caller's tenant, which etcd does not have. The handlers
//! keep no state of their own between requests, and leave the meaning of each operation to
//! [`crate::store`].

mod auth;
mod cluster;
mod concurrency;
mod downgrade;
mod kv;
mod lease;
mod maintenance;
mod pages;
mod snapshot;
mod validate;
mod watch;

pub use self::auth::AuthService;
pub use self::cluster::ClusterService;
pub use self::concurrency::{ElectionService, LockService, Queues};
pub use self::kv::KvService;
pub use self::lease::LeaseService;
pub use self::maintenance::MaintenanceService;
pub use self::watch::WatchService;
