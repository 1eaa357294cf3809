//! etcd's own formats, and moving data to and from them: snapshots that etcd can restore, the
//! import of etcd's snapshots, and the adoption of an etcd member's data directory. [`mixed`]
//! shares a running cluster with etcd.
//!
//! Reading never changes etcd's files, and a damaged file gives an error that names it. An import
//! keeps revisions, history, leases, users and alarms, so HashKV returns the same hash as in etcd.
//! The v2 store's keys, simple tokens and lease checkpoints are not carried over.
//!
//! `files` reads and writes bbolt databases, WAL files and snap files. The modules `schema` and
//! `key_row` describe what is in them.

mod adopt;
mod download;
mod export;
pub mod files;
mod import;
mod key_row;
mod membership;
pub mod mixed;
mod releases;
mod replay_check;
mod schema;
mod status;
#[cfg(test)]
mod tests;
mod translate;
mod v2_keys;

pub use self::adopt::Adoption;
pub use self::download::Download;
pub use self::export::{Export, ExportError, save};
pub use self::import::{Advance, Imported, KeyRewrite, Source};
#[cfg(any(test, fuzzing))]
pub use self::membership::members_in;
pub use self::releases::{Minor, UnmatchedRelease, Version};
pub use self::status::{Status, status};
#[cfg(any(test, fuzzing))]
pub use self::translate::translate;
