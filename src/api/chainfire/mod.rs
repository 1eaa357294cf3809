//! The gRPC services of `chainfire.v1`, with one struct for each.
//!
//! These handlers identify the caller, wait for the consistency that it asks for, and add the
//! response's header. What each request means is left to [`crate::services`]. Their requests name
//! no client's keys, so they resolve no tenant.

mod fsmeta;
mod header;
mod inspection;
mod journal;
mod migration;
mod records;
mod regions;
mod settings;
mod tenants;
mod tso;

pub use self::fsmeta::FsMetaService;
pub use self::inspection::InspectionService;
pub use self::migration::MigrationService;
pub use self::regions::RegionsService;
pub use self::settings::SettingsService;
pub use self::tenants::TenantsService;
pub use self::tso::TsoService;
