//! Watches: from the changes that the state machine makes to each client's stream.
//!
//! The [`Hub`] finds the watchers of each change by key and interval, and puts one shared batch
//! in the inbox of each of their streams. It never waits for a stream: one that falls behind has
//! its queue replaced by cursors, and a [`WatchStream`] reads on from those in history. The
//! hub never reads the disk either: a stream fetches the previous values that its batches lack.
//!
//! A watcher gets every event in order, or is cancelled as compacted. A progress notice travels
//! through the same inbox as the events that it vouches for, so it cannot overtake them.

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
