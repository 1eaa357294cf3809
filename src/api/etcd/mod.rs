//! etcd's services.

pub mod auth;
pub mod cluster;
pub mod concurrency;
pub mod downgrade;
pub mod kv;
pub mod lease;
pub mod maintenance;
pub mod pages;
pub mod snapshot;
pub mod validate;
pub mod watch;
