//! Moving data out to etcd and in from it: snapshots in etcd's format, and the adoption of an
//! etcd member's data directory.

mod adopt;
mod export;
pub mod files;
mod import;
mod key_row;
mod membership;
mod replay_check;
mod schema;
mod status;
#[cfg(test)]
mod tests;
mod translate;

pub use self::adopt::Adoption;
pub use self::export::{Export, ExportError, save};
pub use self::import::{Advance, Imported, KeyRewrite, Source};
#[cfg(any(test, fuzzing))]
pub use self::membership::members_in;
pub use self::status::{Status, status};
#[cfg(any(test, fuzzing))]
pub use self::translate::translate;
