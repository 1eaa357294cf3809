//! The Lock and Election services.
//!
//! Both are the recipe of etcd's client libraries, run here with the caller's rights, so the two
//! can contend for one name. Each contender writes `<name>/<lease id in hex>` under its lease, and
//! the key that was created first holds the lock, or leads.

mod election;
mod lock;
mod queue;

use tonic::{Code, Status};

/// etcd's recipes keep the text of an error, but not its code. Clients need the code only to
/// know that another member may do better.
fn flatten(error: Status) -> Status {
    if error.code() == Code::Unavailable { error } else { Status::unknown(error.message()) }
}
