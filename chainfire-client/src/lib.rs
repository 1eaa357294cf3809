//! A client of Chainfire. Its methods for keys, leases, locks and members also work with etcd v3.
//!
//! ```no_run
//! # async fn example() -> chainfire_client::Result<()> {
//! let client = chainfire_client::Client::connect("localhost:2379").await?;
//! client.put("greeting", "hello").await?;
//! assert_eq!(client.get_str("greeting").await?.as_deref(), Some("hello"));
//! # Ok(())
//! # }
//! ```
//!
//! A request fails over from one endpoint to the next until its timeout, but it is retried only
//! when that is safe. A write that may or may not have taken effect returns
//! [`Error::UnknownOutcome`]. Any other error means that the write had no effect. The client needs
//! a Tokio runtime.

#![warn(missing_docs)]

mod client;
mod cluster;
mod consistency;
mod election;
mod endpoints;
mod error;
mod feed;
pub mod fs;
mod history;
mod keys;
mod kv;
mod lease;
mod lock;
mod login;
mod maintenance;
mod quota;
pub mod regions;
mod request;
mod scan;
mod tenants;
mod tls;
mod tso;
mod txn;
mod watch;

/// The type of keys and values, from the `bytes` crate.
pub use bytes::Bytes;
/// The trait of watches, scans and feeds, from the `futures` crates.
pub use futures_util::Stream;

pub use self::client::{Client, ClientBuilder};
pub use self::cluster::{Member, Status};
pub use self::consistency::{ReadConsistency, WriteConsistency};
pub use self::election::Leadership;
pub use self::endpoints::IntoEndpoints;
pub use self::error::{Error, Reason, Result};
pub use self::feed::{Changes, Feed};
pub use self::keys::{KeyValue, Keys};
pub use self::lease::Lease;
pub use self::lock::Lock;
pub use self::quota::{Quota, Usage};
pub use self::scan::Scan;
pub use self::tenants::Tenant;
pub use self::tls::Tls;
pub use self::txn::{Compare, Field, Op, OpResult, Txn, TxnResult};
pub use self::watch::{Event, EventKind, Watch};
