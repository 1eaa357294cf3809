//! A client of Chainfire. Its calls on keys, leases, locks and members work with etcd v3 too.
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
//! A call moves among the endpoints until its deadline, but is repeated only when that is safe. A
//! write that may or may not have happened gives [`Error::UnknownOutcome`]; any other error means
//! that it did not. Everything here needs a Tokio runtime.

#![warn(missing_docs)]

mod call;
mod client;
mod cluster;
mod consistency;
mod election;
mod endpoints;
mod error;
mod feed;
pub mod fs;
mod keys;
mod kv;
mod lease;
mod lock;
mod quota;
pub mod regions;
mod scan;
mod tenants;
mod tls;
mod tso;
mod txn;
mod watch;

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
