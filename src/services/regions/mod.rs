//! A placement driver, which records which stores of a sharded data plane serve which keys.
//!
//! No two regions ever overlap, and a region's epoch never falls. Every change to the routes is
//! journalled in the same revision, for watchers.
//!
//! The service suggests leadership transfers, but moves no data and places no replicas. In this
//! module, a "store" is a node of the data plane, as in TiKV.

mod balance;
mod changes;
mod layout;
mod liveness;
mod routes;
mod service;

pub use self::layout::{JOURNAL, allow};
pub use self::liveness::{get_store, list_stores};
pub use self::routes::{get_region, list_regions};
pub use self::service::Regions;
