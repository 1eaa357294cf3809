//! Moving data out to etcd and in from it: snapshots in etcd's format, and the adoption of an
//! etcd member's data directory.

mod adopt;
mod doubt;
mod export;
mod import;
mod membership;
mod schema;
mod status;
#[cfg(test)]
mod tests;
mod translate;

pub use adopt::Adoption;
pub use export::{Export, ExportError, save};
pub use import::{Advance, Imported, Source};
#[cfg(any(test, fuzzing))]
pub use membership::members_in;
pub use status::{Status, status};
#[cfg(any(test, fuzzing))]
pub use translate::translate;
