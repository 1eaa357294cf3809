//! Copies of the store in other places: scheduled [`backups`], and the continuous archive.
//!
//! An archive holds bases, which are whole states, and the committed entries after them. Replaying
//! those gives the state at any entry in between.
//!
//! ```text
//! archiver ──► segments, bases ──► objects ──► bucket      on a member
//! window, replay, verify ────────► objects ──► bucket      in a subcommand
//! ```
//!
//! This module guarantees that:
//!
//! - no write waits for the archive, and what it keeps on the member's disk is bounded;
//! - each history has a timeline of its own, and only that timeline's objects are ever deleted;
//! - pruning leaves no hole after the oldest base that remains;
//! - a replay never skips an entry, and fails on an object that is damaged, misplaced or encrypted
//!   with another key.
//!
//! `docs/internals/storage-format.md` describes the format.

mod archiver;
pub mod backups;
mod bases;
mod bucket;
mod codec;
mod error;
mod objects;
mod reader;
mod remote_backups;
mod replay;
mod segments;
mod window;

pub use self::archiver::Archiver;
pub use self::bucket::Bucket;
pub use self::error::Error;
pub use self::objects::{Archive, TimelineId};
pub use self::reader::{ArchiveReader, Restored};
pub use self::window::{Moment, Window};
