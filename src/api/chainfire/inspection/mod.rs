//! The Inspection service, which `chainfire status` and the status page use.
//!
//! It works without a quorum, changes nothing, and never shows a value.

mod activity;
mod migration;
mod problems;
mod service;

pub use self::service::InspectionService;
