//! Who changed a key, and when.
//!
//! Each command records its time and its client, and each stored version records the index of the
//! entry that made it. So the author of a change is known for as long as both the version and the
//! entry are retained. None of this affects applying.
//!
//! Members' clocks differ, so a time is never trusted to order two entries. The store at a time is
//! the store just before the first entry with a later time.

mod author;
mod retained;

pub use self::author::{Origin, format_time, provenance_of, text, time_of};
pub use self::retained::RetainedHistory;
