//! The places outside its data directory to which a member writes.

use std::sync::Arc;

use super::error::Error;
use crate::archive::{Archive, Bucket};
use crate::audit::AuditLog;
use crate::config::Config;

/// They are opened before the member touches its data, so that a bad flag stops the start. No object
/// store is contacted, since a member must start while one is down.
pub struct Destinations {
    pub archive: Option<Archive>,
    pub backups: Option<Bucket>,
    pub audit_log: Option<Arc<AuditLog>>,
}

impl Destinations {
    pub fn open(config: &Config) -> Result<Self, Error> {
        let of_flag = |flag| move |error| Error::Halted(format!("--{flag}: {error}"));
        let archive = (!config.archive_url.is_empty())
            .then(|| Archive::open(&config.archive_url, config.archive_key_file.as_deref()));
        let backups = (!config.backup_url.is_empty()).then(|| Bucket::open(&config.backup_url));
        Ok(Self {
            archive: archive.transpose().map_err(of_flag("archive-url"))?,
            backups: backups.transpose().map_err(of_flag("backup-url"))?,
            audit_log: AuditLog::open(config)?,
        })
    }
}
