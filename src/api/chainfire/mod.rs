//! The gRPC services of `chainfire.v1`, with one struct for each.
//!
//! These handlers identify the caller, wait for the consistency that it asks for, and add the
//! response's header. What each request means is left to [`crate::services`]. Only the history
//! names a client's keys, so the others resolve no tenant.

mod fsmeta;
mod header;
mod history;
mod inspection;
mod journal;
mod migration;
mod records;
mod regions;
mod settings;
mod tenants;
mod tso;

pub use self::fsmeta::FsMetaService;
pub use self::history::HistoryService;
pub use self::inspection::InspectionService;
pub use self::migration::MigrationService;
pub use self::regions::RegionsService;
pub use self::settings::SettingsService;
pub use self::tenants::TenantsService;
pub use self::tso::TsoService;
