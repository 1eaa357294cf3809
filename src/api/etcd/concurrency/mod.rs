//! The Lock and Election services.
//!
//! Both run the recipe of etcd's client libraries on the server, with the caller's permissions, so
//! a client that uses a service and one that uses the library can contend for the same name. Each
//! contender writes the key `<name>/<lease id in hex>` under its lease. The key that was created
//! first holds the lock, or leads the election.

mod election;
mod lock;
mod queue;

pub use self::election::ElectionService;
pub use self::lock::LockService;
pub use self::queue::Queues;
