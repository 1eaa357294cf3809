//! Delivering the store's changes to each client's watch stream.
//!
//! A watcher gets every event from its start revision on, in order and once, or it is cancelled as
//! compacted. A progress notification passes through the same queue as the events that it covers,
//! so it cannot overtake them.
//!
//! The [`Hub`] finds the watchers of each change by key range, and puts one shared batch in the
//! inbox of each of their streams. It never waits for a stream. When an inbox overflows, its events
//! are dropped and their watchers become unsynced, as in etcd: the [`WatchStream`] reads their
//! events from the history until they have caught up. The hub never reads the disk either, so the
//! stream itself loads any `prev_kv` that is not in memory.
//!
//! Permissions, sockets and timers are left to the API, which drives each stream.

mod batch;
mod hub;
mod inbox;
mod ranges;
mod read;
mod response;
mod slices;
mod stream;
#[cfg(test)]
mod tests;

pub use hub::Hub;
pub use response::Response;
pub use stream::{Next, WatchStream};
